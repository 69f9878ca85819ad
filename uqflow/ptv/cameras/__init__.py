"""Stage 1: the mapping from the world to each image.

In: each camera's target points. Out: `Cameras`, which projects points in metres to pixels and holds
the covariance of its own coefficients.
"""
