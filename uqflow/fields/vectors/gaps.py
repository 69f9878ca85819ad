"""Missing vectors: which are bridged, which are filled, and how far the filling is trusted."""

import numpy as np
from scipy import ndimage

from uqflow.fields.grid import Flags, Floats, Grid, Indices
from uqflow.fields.vectors.frame import Frame
from uqflow.fields.vectors.local_fit import fit_locally

MOST_BODIES = 16
# A gap at the edge that is deeper than this many nodes lies outside the field of view.
_DEEPEST_EDGE_GAP = 4
_RING = 2  # nodes round a gap that tell how lively the flow is there


def small_gaps(grid: Grid, frame: Frame) -> Flags:
    """Flag the nodes of gaps that a local fit can bridge: up to 9 vectors, or 27 in a volume."""
    labels = _labels(grid, frame)
    return (labels > 0) & (np.bincount(labels) <= 3**grid.ndim)[labels]


def out_of_view(grid: Grid, frame: Frame) -> Flags:
    """Flag deep gaps that touch the grid's edge. A prior could only extrapolate into them."""
    labels = _labels(grid, frame)
    depth = ndimage.distance_transform_cdt(~frame.valid.reshape(grid.shape)).ravel()
    edge = ~ndimage.binary_erosion(np.ones(grid.shape, bool)).ravel()
    outside = np.intersect1d(labels[depth > _DEEPEST_EDGE_GAP], labels[edge])
    return np.isin(labels, outside) & (labels > 0)


def without_islands(grid: Grid, fluid: Flags) -> Flags:
    """Without the few vectors that gaps cut off from the rest: their pressure has no level."""
    labels = ndimage.label(fluid.reshape(grid.shape))[0].ravel()
    sizes = np.bincount(labels, fluid)
    return fluid & (sizes >= min(5**grid.ndim, sizes.max() / 10))[labels]


def liveliness(grid: Grid, frame: Frame, smoothed: Floats, wide: Flags) -> Floats:
    """The factor, 1 or more at each node, by which the posterior std is raised in ``wide`` gaps.

    It is the RMS curvature of ``smoothed``, ``(component, node)``, round the gap over that of the
    whole field. The prior has one variance everywhere, but seeding tends to be lost where the flow
    varies most, so the prior alone would be too sure there.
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


def label_bodies(grid: Grid, body: Flags) -> Indices:
    """1, 2, … for the largest bodies in the order of their lowest x, and 0 elsewhere."""
    labels, count = ndimage.label(body.reshape(grid.shape), np.ones((3,) * grid.ndim))
    sizes = np.bincount(labels.ravel(), minlength=1)[1:]
    largest = np.sort(np.argsort(-sizes, kind="stable")[:MOST_BODIES])
    renumbered = np.zeros(count + 1, int)
    renumbered[largest + 1] = np.arange(1, len(largest) + 1)
    return renumbered[labels.ravel()]


def filled(grid: Grid, fields: Floats, frame: Frame) -> Floats:
    """``(field, node)`` with a value wherever the frame has no vector.

    Small gaps are bridged by a local fit, and the rest takes the value of the nearest vector.
    """
    missing = ~frame.valid.reshape(grid.shape)
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    fields = fields[:, np.ravel_multi_index(tuple(nearest), grid.shape).ravel()]
    if len(gaps := np.flatnonzero(small_gaps(grid, frame))):
        fit = fit_locally(grid, fields, frame.valid, gaps)
        fields[:, gaps[fit.reliable]] = (fields @ fit.weights.T)[:, fit.reliable]
    return fields
