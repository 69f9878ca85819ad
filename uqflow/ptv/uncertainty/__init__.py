"""Stage 6: the covariance of every position (sections 2.2 to 2.4).

In: the survey's particles, whose disparities set the level of the image errors. Out: a `Locator`,
which turns any frame's `Observations` into `Located` particles with a covariance by source.
"""
