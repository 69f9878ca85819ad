"""Missing vectors: which are bridged, which are filled, and how far the filling is trusted."""

import numpy as np
from scipy import ndimage

from uqflow.piv.numerics.grid import Flags, Floats, Grid, Indices
from uqflow.piv.vectors.recording import Frame

# A gap at the edge that is deeper than this many nodes lies outside the field of view.
_DEEPEST_EDGE_GAP = 4
_RING = 2  # nodes round a gap that tell how lively the flow is there


def small_gaps(grid: Grid, frame: Frame) -> Flags:
    labels = _labels(grid, frame)
    return (labels > 0) & (np.bincount(labels) <= 3**grid.ndim)[labels]


def out_of_view(grid: Grid, frame: Frame) -> Flags:
    """Deep gaps at the edge. To fill them would be to extrapolate, at the cost of all the rest."""
    labels = _labels(grid, frame)
    depth = ndimage.distance_transform_cdt(~frame.valid.reshape(grid.shape)).ravel()
    edge = ~ndimage.binary_erosion(np.ones(grid.shape, bool)).ravel()
    outside = np.intersect1d(labels[depth > _DEEPEST_EDGE_GAP], labels[edge])
    return np.isin(labels, outside) & (labels > 0)


def liveliness(grid: Grid, frame: Frame, smoothed: Floats, wide: Flags) -> Floats:
    """In each ``wide`` gap, the RMS curvature round it over the whole field's; 1 or more.

    The prior has one variance for the whole field, but seeding is lost where the flow is liveliest.
    """
    labels = _labels(grid, frame) * wide
    inner = ndimage.binary_erosion(np.ones(grid.shape, bool)).ravel() & frame.valid
    curvature = sum(ndimage.laplace(part.reshape(grid.shape)).ravel() ** 2 for part in smoothed)
    curvature = np.asarray(curvature)[inner]
    if not curvature.any():
        return np.ones(grid.size)
    rings = ndimage.maximum_filter(labels.reshape(grid.shape), 2 * _RING + 1).ravel()[inner]
    sums, counts = (np.bincount(rings, weights, labels.max() + 1) for weights in (curvature, None))
    ratio = np.sqrt(sums / np.maximum(counts, 1) / curvature.mean())
    return np.where(wide, np.maximum(ratio[labels], 1), 1)


def _labels(grid: Grid, frame: Frame) -> Indices:
    return ndimage.label((~frame.valid & ~frame.body).reshape(grid.shape))[0].ravel()
