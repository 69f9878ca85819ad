"""Stage 1: from the file's k-space to data with unit noise.

In: a `Measurement`, a frame and a slice. Out: a `Scan`, which holds the measured samples, the
operator that predicts them from an image, and their noise. This covers the paper's steps U1
(estimate the noise of the raw data) and U2 (average the repetitions).
"""
