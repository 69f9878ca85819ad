"""Stage 2: what the vectors say about the true velocity (§2.3).

In: a screened `Frame` and R. Out: a Gaussian `Posterior` with a mean, a covariance and random
draws. The `survey` settles the noise and the prior once for the whole recording.
"""
