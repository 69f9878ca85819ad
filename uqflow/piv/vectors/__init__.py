"""Stage 1: the measured vectors and their noise.

In: the `Measurement`. Out: one `Frame` at a time on a grid with rising axes, without outliers, and
the covariance R of its errors.
"""
