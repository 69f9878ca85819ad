"""Smooth contours round a body: windows φ that are 1 on it, and fall to 0 within the measured flow.

A window is the mean of many contours. It is defined on the corners of the nodes' cells, so its
gradient lies on the nodes themselves, and a single row of vectors is room enough for it.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

from uqflow.fields.grid import Flags, Floats, Grid, Indices
from uqflow.fields.stencils import differentiable

# Where each window falls, as shares of the way from the body to the end of the measured flow. The
# innermost part is left out, since vectors at a wall are the least accurate.
_BANDS = ((0.12, 0.45), (0.3, 0.63), (0.47, 0.8), (0.65, 0.98))
# The windows reach this many of the body's sizes out, within these limits in nodes; by dimension.
_REACH = {2: (1.5, 24, 150), 3: (0.5, 8, 12)}
_TOUCHING = 2  # nodes: a gap this near the body is passed on its outside


class NoContour(Exception):
    """No closed contour round a body has vectors all the way; the message says why."""


@dataclass(frozen=True)
class Windows:
    """The windows round one body, on the box ``grid`` whose ``nodes`` are those of the whole field.

    Attributes
    ----------
    known : ``(node,)``, the nodes whose velocity is used.
    enclosed : the body, and the gaps that touch it.
    values : φ, ``(window, node)``. The first window is the mean of the others, and gives the load.
    slopes : ∇φ times a cell's volume, ``(window, axis, node)``; zero except at known nodes.
    clearance : ``(node,)``, the distance in metres from what is enclosed.
    """

    grid: Grid
    nodes: Indices
    known: Flags
    enclosed: Flags
    values: Floats
    slopes: Floats
    clearance: Floats


def lay_windows(whole: Grid, body: Flags, masked: Flags, known: Flags) -> Windows:
    """The windows round the nodes ``body``, one of the ``masked`` ones, through those ``known``.

    Other bodies stay outside. So does a gap, which holds only fluid and so bears no load. Raises
    `NoContour`.
    """
    (extent,) = ndimage.find_objects(body.reshape(whole.shape).astype(np.int8))
    sizes, least, most = _REACH[whole.ndim]
    reach = int(np.clip(sizes * max(each.stop - each.start for each in extent), least, most))
    box = tuple(slice(max(each.start - reach, 0), each.stop + reach) for each in extent)
    nodes = np.arange(whole.size).reshape(whole.shape)[box]
    corner = tuple(float(whole.axis(axis)[each.start]) for axis, each in enumerate(box))
    grid, every = Grid(nodes.shape, whole.spacing, corner), np.ones((3,) * whole.ndim)
    known = differentiable(grid, (known & ~masked)[nodes].ravel())

    # The field's edge is a rim of missing nodes. What is joined to it cannot be enclosed.
    own, others = np.pad(body[nodes], 1), np.pad((masked & ~body)[nodes], 1)
    parts = ndimage.label(np.pad(~known.reshape(grid.shape), 1, constant_values=True), every)[0]
    if np.any(
        ndimage.binary_dilation(own, every)
        & np.pad(np.zeros(grid.shape, bool), 1, constant_values=True)
    ):
        raise NoContour("it reaches the field's edge")
    if parts.flat[0] in parts[own]:
        raise NoContour("a shadow or a gap leads from it to the field's edge")
    if np.intersect1d(parts[own], parts[others]).size:
        raise NoContour("a gap joins it to another body")
    beside = parts[ndimage.binary_dilation(own, every, _TOUCHING)]
    inner = np.isin(parts, np.setdiff1d(beside, [0, parts.flat[0], *parts[others]]))

    inward, outward = (
        ndimage.distance_transform_edt(_between(each.astype(float)) == 0, grid.spacing)
        for each in (inner, (parts > 0) & ~inner)
    )
    way = inward / (inward + outward)
    falls = [np.clip((way - start) / (end - start), 0, 1) for start, end in _BANDS]
    windows = [1 - fall**2 * (3 - 2 * fall) for fall in falls]
    windows.insert(0, np.mean(windows, axis=0))
    volume = np.prod(grid.spacing)
    slopes = [
        [_between(phi, axis).ravel() * volume / step for axis, step in enumerate(grid.spacing)]
        for phi in windows
    ]
    values = np.array([_between(phi).ravel() for phi in windows])
    enclosed = inner[(slice(1, -1),) * grid.ndim].ravel()
    return Windows(
        grid, nodes.ravel(), known, enclosed, values, np.array(slopes), _between(inward).ravel()
    )


def _between(values: Floats, across: int | None = None) -> Floats:
    """The mean of each cell's corners or, ``across`` an axis, the mean difference along it."""
    total = np.zeros(np.subtract(values.shape, 1))
    for ends in product((0, 1), repeat=values.ndim):
        weight = 1 if across is None else 4 * ends[across] - 2
        total += weight * values[tuple(slice(1, None) if end else slice(-1) for end in ends)]
    return total / 2**values.ndim
