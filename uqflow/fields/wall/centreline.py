"""The line along the middle of a vessel in a volume."""

import numpy as np
import scipy  # loads ndimage on first use
from skimage import graph

from uqflow.core.arrays import Array


def centreline(lumen: Array, spacing: Array) -> tuple[Array, Array]:
    """Points ``(point, 3)`` in voxel indices, and their unit tangents, along a connected ``lumen``.

    It is the path between the two far ends of the lumen's core that keeps furthest from the wall;
    of a branching vessel, the longest route. Points are left out at the ends, and wherever the
    cross-section would leave the image. There may be none.
    """
    depth = scipy.ndimage.distance_transform_edt(lumen, spacing)
    core, sampling = depth >= depth.max() / 2, tuple(spacing)

    def furthest(start: tuple[int, ...]) -> tuple[int, ...]:
        lengths = graph.MCP_Geometric(np.where(lumen, 1.0, -1.0), sampling=sampling)
        distances = np.where(core, lengths.find_costs([start])[0], -1)
        return _index(np.where(np.isfinite(distances), distances, -1))

    first = furthest(_index(depth))
    last = furthest(first)
    costs = np.where(lumen, (depth.max() / np.maximum(depth, spacing.min())) ** 4, -1.0)
    routes = graph.MCP_Geometric(costs, sampling=sampling)
    routes.find_costs([first], [last])
    path = np.array(routes.traceback(last), float)
    radius = depth[tuple(path.astype(int).T)]
    # The path starts off the middle, and its steps are whole voxels. A radius evens both out.
    width = float(np.median(radius) / np.mean(spacing))
    trim = int(np.ceil(width))
    if len(path) <= 2 * trim + 1:
        return np.zeros((0, 3)), np.zeros((0, 3))
    padded = np.pad(path, ((4 * trim, 4 * trim), (0, 0)), "reflect", reflect_type="odd")
    points, steps = (
        scipy.ndimage.gaussian_filter1d(padded, max(width / 2, 1.5), 0, order)[5 * trim : -5 * trim]
        for order in (0, 1)
    )
    tangents = steps * spacing / np.linalg.norm(steps * spacing, axis=1, keepdims=True)
    reach = radius[trim:-trim, None] * np.sqrt(1 - np.minimum(tangents**2, 1)) / spacing
    fits = ((points >= reach) & (points + reach <= np.array(lumen.shape) - 1)).all(axis=1)
    fits &= lumen[tuple(np.rint(points).astype(int).clip(0, np.array(lumen.shape) - 1).T)]
    return points[fits], tangents[fits]


def _index(values: Array) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(values.argmax(), values.shape)))
