"""Stage 2: from measured samples to complex images.

In: a `Scan` and the settings. Out: a `Reconstruction`, which holds one image per encoding and the
solver as it stood at the end, so that the propagation can restart it on disturbed data.
"""
