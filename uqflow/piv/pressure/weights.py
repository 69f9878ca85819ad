"""Weights for the least squares, from the vectors' uncertainty (Zhang et al. 2020)."""

import numpy as np

from uqflow.fields.grid import Floats, Grid
from uqflow.fields.vectors.frame import Frame

_WIDTH = 1.0  # in nodes: a vector's error reaches the gradients that its stencil does
_LEAST_CONTRAST = 2.0  # variances that all lie within this factor are not worth weights
_RANGE = 100.0  # no variance counts as more than this many times the median, or as less


def relative_variance(grid: Grid, frame: Frame, refine: int) -> Floats | None:
    """The noise variance round each node of the mesh over its median; None if it hardly varies."""
    variance = grid.blurred(np.mean(frame.std**2, axis=0), frame.valid, _WIDTH)
    known = variance[frame.valid]
    typical = np.median(known)
    if not typical > 0 or known.max() <= _LEAST_CONTRAST * known.min():
        return None
    relative = np.where(frame.valid, variance / typical, 1.0).clip(1 / _RANGE, _RANGE)
    return grid.refine_values(relative, refine)
