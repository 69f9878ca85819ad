"""Where the flow is sharper than the prior allows: vortex cores, corners, thin shear layers.

One length and variance suit most of a field, and smooth such places away with a small posterior
std. They show as a misfit that noise does not explain, and there the measured vectors are kept.
"""

from functools import partial, reduce

import numpy as np
from scipy import ndimage, sparse, special

from uqflow.fields.grid import Flags, Floats, Grid
from uqflow.fields.stencils import derivative_weights
from uqflow.fields.vectors.frame import Frame

_WIDTHS = (0.5, 1.0, 2.0)  # in nodes, of the Gaussians under which the misfit is summed
_FALSE_ALARMS = 0.01  # the chance, per frame and width, that pure noise counts as a feature
_MARGIN = 2  # nodes round a feature, which its smoothing reaches too
_LEAST_STD = 1e-4  # as a share of the largest speed


def find_sharp_features(grid: Grid, frame: Frame, smoothed: Floats) -> Flags:
    """Flag the nodes where the prior misses the vectors by more than noise explains.

    ``smoothed`` is the posterior mean at the measured nodes, ``(component, node)`` in m/s. The
    misfit over the std is averaged under Gaussians of several widths and tested against χ².
    """
    floor = _LEAST_STD * np.abs(frame.velocity).max() or 1.0
    misfit = frame.valid * (frame.velocity - smoothed) / np.maximum(frame.std, floor)
    misfit = misfit.reshape(-1, *grid.shape)
    limit = special.chdtri(len(misfit), _FALSE_ALARMS / frame.valid.sum())
    sharp = np.zeros(grid.shape, bool)
    for width in _WIDTHS:
        summed = ndimage.gaussian_filter(misfit, (0,) + (width,) * grid.ndim, mode="constant")
        # The field's own median sets the scale, whatever the noise's correlation.
        squares = summed.reshape(len(misfit), -1) ** 2
        typical = np.median(squares[:, frame.valid], axis=1, keepdims=True) / special.chdtri(1, 0.5)
        found = np.sum(squares / np.maximum(typical, 1e-6), axis=0).reshape(grid.shape) > limit
        if found.any():
            sharp |= ndimage.distance_transform_edt(~found) <= _MARGIN + width
    return sharp.ravel() & frame.valid & ~frame.unsure(grid)


def spreading(grid: Grid, nodes: Flags, refine: int) -> sparse.csr_array:
    """Cubic interpolation onto the mesh of a field that is zero but at ``nodes``."""
    if refine == 1:
        return sparse.eye_array(grid.size, format="csr")[:, nodes]
    axes = [sparse.csr_array(_interpolation(count, refine)) for count in grid.shape]
    return reduce(partial(sparse.kron, format="csr"), axes)[:, nodes]


def _interpolation(count: int, refine: int) -> Floats:
    matrix = np.zeros(((count - 1) * refine + 1, count))
    width = min(4, count)
    for node, row in enumerate(matrix):
        start = min(max(node // refine - 1, 0), count - width)
        offsets = tuple(refine * (start + k) - node for k in range(width))
        row[start : start + width] = derivative_weights(offsets, order=0, degree=3).round(9)
    return matrix
