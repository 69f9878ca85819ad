"""Stage 4: from the noise of the samples to the uncertainty of phase, image and flow.

In: a measurement's slice. Out: for each frame a `Frame`, which holds its image, a `Spread` (the
variances that noise causes) and an `OwnError` (the error that the reconstruction makes even without
noise). This covers the paper's steps U3 (place sigma points about the data), U4 (reconstruct each)
and U5 (take the moments of the results). Start reading at ``frames.py``.
"""
