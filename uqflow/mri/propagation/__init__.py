"""Stage 4: from the noise of the samples to the uncertainty of phase, image and flow.

In: a measurement's slice. Out: for each frame a `MeasuredFrame`, which holds its image, and what
noise and the reconstruction error do to its phases and scalars. This covers the paper's steps U3
(place sigma points about the data), U4 (reconstruct each) and U5 (take the moments of the results).
Start reading at ``frames.py``.
"""
