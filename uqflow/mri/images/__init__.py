"""Scans that come as a scanner's images, in place of the stages from k-space to images.

In: a measurement with ``image``. Out: the same frames, with the same uncertainties, that
`propagation` gives for k-space. A scanner interpolates and filters its images, so their `noise` is
correlated between pixels. It is measured in static tissue, and propagated in closed form.
"""
