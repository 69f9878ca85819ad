"""From a predictor within a pixel or so to the displacement itself, and its random error.

The deformed images are reduced to a few sums over cells, a quarter of a window wide. Every window
is then a Gaussian filter over the cells, and no further step touches a pixel.
"""
