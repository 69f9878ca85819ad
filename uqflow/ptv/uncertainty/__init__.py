"""Stage 6: the error sources of the positions (sections 2.2 to 2.4).

In: the survey's particles, whose disparities set the level of the image errors. Out: a `Locator`,
which gives any frame's `Observations` their positions and covariances, and an `ErrorModel`, which
says how each source ties particles and frames together.
"""
