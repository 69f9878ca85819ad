"""The linear operators that the later stages are built from.

Each acts on a batch of images ``(batch, encoding, z, y, x)`` on any device, and has an adjoint: the
scanner (coil sensitivities, DFT and sampling), first differences and the wavelet transform. Nothing
here knows about noise or velocity.
"""
