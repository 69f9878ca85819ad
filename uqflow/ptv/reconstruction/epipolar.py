"""The kernel that walks along lines of sight and collects the spots that could belong together.

World coordinates here are those of the polynomial, in which the volume spans -1 to 1.
"""

import numpy as np

from uqflow.compute.kernels import kernel
from uqflow.ptv.arrays import Booleans, Floats, Integers, eliminate, substitute

ABSENT, HIDDEN = -1, -2  # in place of a spot's number: none is near, or the camera cannot see
MAX_SEGMENTS = 64


@kernel
def _map(table: Floats, camera: int, point: Floats, parts: int, terms: Floats, out: Floats) -> None:
    """Fill ``out[axis]`` with the pixel position and, if ``parts`` is 4, its gradient."""
    x, y, z = point[0], point[1], point[2]
    terms[0], terms[1], terms[2], terms[3] = 1.0, x, y, z
    terms[4], terms[5], terms[6] = x * x, x * y, y * y
    terms[7], terms[8], terms[9] = x * z, y * z, z * z
    terms[10], terms[11], terms[12], terms[13] = x * x * x, x * x * y, x * y * y, y * y * y
    terms[14], terms[15], terms[16] = x * x * z, x * y * z, y * y * z
    terms[17], terms[18] = x * z * z, y * z * z
    for axis in range(2):
        for part in range(parts):
            total = 0.0
            for term in range(10 if part else 19):
                total += table[camera, axis, part, term] * terms[term]
            out[axis, part] = total


@kernel
def _onto_ray(
    table: Floats, camera: int, spot: Floats, point: Floats, steps: int, terms: Floats, at: Floats
) -> None:
    """Move ``point`` to the nearest point that projects onto ``spot``, by Newton's method."""
    for _ in range(steps):
        _map(table, camera, point, at.shape[1], terms, at)
        aa = ab = bb = 0.0
        for k in range(1, 4):
            aa, ab, bb = aa + at[0, k] ** 2, ab + at[0, k] * at[1, k], bb + at[1, k] ** 2
        dx, dy, determinant = spot[0] - at[0, 0], spot[1] - at[1, 0], aa * bb - ab * ab
        for k in range(3):
            point[k] += (
                at[0, k + 1] * (bb * dx - ab * dy) + at[1, k + 1] * (aa * dy - ab * dx)
            ) / determinant


@kernel
def trace_rays(
    table: Floats, camera: int, spots: Floats, reach: Floats, nodes: Floats, images: Floats
) -> None:
    """Sample each spot's line of sight within the box from ``reach[0]`` to ``reach[1]``.

    Fills ``nodes`` ``(n, K, 3)`` and their projections ``images`` ``(n, K, N, 2)``. A line that
    misses the box leaves its nodes as they were.
    """
    terms, at, middle, direction = np.empty(19), np.empty((2, 4)), np.empty(3), np.empty(3)
    for p in range(len(spots)):
        middle[:] = 0.0
        _onto_ray(table, camera, spots[p], middle, len(middle), terms, at)
        enter, leave = -np.inf, np.inf
        for k in range(3):
            i, j = (k + 1) % 3 + 1, (k + 2) % 3 + 1
            direction[k] = at[0, i] * at[1, j] - at[0, j] * at[1, i] + 1e-12
            low, high = (
                (reach[0, k] - middle[k]) / direction[k],
                (reach[1, k] - middle[k]) / direction[k],
            )
            enter, leave = max(enter, min(low, high)), min(leave, max(low, high))
        if not enter < leave:
            continue
        for node in range(nodes.shape[1]):
            along = enter + (leave - enter) * node / (nodes.shape[1] - 1)
            for k in range(3):
                nodes[p, node, k] = middle[k] + along * direction[k]
            _onto_ray(table, camera, spots[p], nodes[p, node], len(at), terms, at)
            for c in range(len(table)):
                _map(table, c, nodes[p, node], len(at) - 1, terms, at)
                images[p, node, c, 0], images[p, node, c, 1] = at[0, 0], at[1, 0]


@kernel
def _triangulate(
    table: Floats, spots: Floats, chosen: Integers, point: Floats, terms: Floats, work: Floats
) -> tuple[float, float]:
    """Take a Gauss-Newton step; return the sum and the largest of the squared disparities."""
    cameras = len(chosen)
    system, step = work[cameras], work[cameras + 1, 0]
    system[:] = 0.0
    for c in range(cameras):
        if chosen[c] >= 0:
            _map(table, c, point, work.shape[2], terms, work[c])
            for axis in range(2):
                work[c, axis, 0] = spots[chosen[c], axis] - work[c, axis, 0]
                for j in range(3):
                    for i in range(j + 1):
                        system[j, i] += work[c, axis, j + 1] * work[c, axis, i + 1]
                    system[j, 3] += work[c, axis, j + 1] * work[c, axis, 0]
    eliminate(system, len(point), len(point) - 3)
    substitute(system, len(point), len(point) - 3, step)
    total = largest = 0.0
    for c in range(cameras):
        if chosen[c] >= 0:
            dx, dy = work[c, 0, 0], work[c, 1, 0]
            for j in range(3):
                dx, dy = dx - work[c, 0, j + 1] * step[j], dy - work[c, 1, j + 1] * step[j]
            total, largest = total + dx * dx + dy * dy, max(largest, dx * dx + dy * dy)
    for j in range(3):
        point[j] += step[j]
    return total, largest


@kernel
def collect(
    table: Floats,
    spots: Floats,
    starts: Integers,
    cell: float,
    visible: Booleans,
    order: Integers,
    origin: int,
    nodes: Floats,
    images: Floats,
    tolerance: float,
    absences: int,
    fewest: int,
    disparity_weight: float,
    members: Integers,
    points: Floats,
    costs: Floats,
) -> None:
    """Keep the cheapest candidates for each ray of camera ``order[0]``.

    ``spots`` ``(m, 3)`` holds column, row and scaled log light of all cameras, sorted by grid cell;
    cell ``(c, j, i)`` begins at ``starts[c, j, i]``, and ray 0 is spot ``origin``. A candidate
    needs a spot in ``order[1]``, ``fewest`` in all, and may lack one in ``absences`` cameras that
    see it. ``members`` ``(n, k, N)``, ``points`` ``(n, k, 3)`` and ``costs`` ``(n, k)`` take them.
    """
    cameras, second = len(table), order[1]
    last_row, last_column = starts.shape[1] - 1, starts.shape[2] - 2
    band, radius = 1.5 * tolerance, 2.0 * tolerance
    chosen, point, terms = np.empty(cameras, np.int64), np.empty(3), np.empty(19)
    work = np.empty((cameras + 2, 3, 4))
    for p in range(len(nodes)):
        if np.isnan(nodes[p, 0, 0]):
            continue
        for k in range(nodes.shape[1] - 1):
            x0, y0 = images[p, k, second, 0], images[p, k, second, 1]
            dx, dy = images[p, k + 1, second, 0] - x0, images[p, k + 1, second, 1] - y0 + 1e-9
            length_squared = dx * dx + dy * dy
            top = max(int((min(y0, y0 + dy) - band) / cell), 0)
            for row in range(top, min(int((max(y0, y0 + dy) + band) / cell), last_row) + 1):
                xa = x0 + dx * min(max((row * cell - band - y0) / dy, 0.0), 1.0)
                xb = x0 + dx * min(max((row * cell + cell + band - y0) / dy, 0.0), 1.0)
                left = min(max(int((min(xa, xb) - band) / cell), 0), last_column)
                right = min(max(int((max(xa, xb) + band) / cell), 0), last_column)
                for partner in range(starts[second, row, left], starts[second, row, right + 1]):
                    ex, ey = spots[partner, 0] - x0, spots[partner, 1] - y0
                    along = (ex * dx + ey * dy) / length_squared
                    if (ex * dy - ey * dx) ** 2 > band**2 * length_squared or not 0 <= along < 1:
                        continue
                    chosen[order[0]], chosen[second] = origin + p, partner
                    absent, found = 0, 2
                    for rank in range(2, cameras):
                        c = order[rank]
                        x = images[p, k, c, 0] * (1 - along) + images[p, k + 1, c, 0] * along
                        y = images[p, k, c, 1] * (1 - along) + images[p, k + 1, c, 1] * along
                        chosen[c] = HIDDEN
                        if not (
                            0.5 < x < visible.shape[2] - 1.5 and 0.5 < y < visible.shape[1] - 1.5
                        ):
                            continue
                        chosen[c], nearest = ABSENT, radius**2
                        west = max(int((x - radius) / cell), 0)
                        east = min(int((x + radius) / cell), last_column)
                        south = min(int((y + radius) / cell), last_row)
                        for j in range(max(int((y - radius) / cell), 0), south + 1):
                            for other in range(starts[c, j, west], starts[c, j, east + 1]):
                                distance = (spots[other, 0] - x) ** 2 + (spots[other, 1] - y) ** 2
                                if distance < nearest:
                                    chosen[c], nearest = other, distance
                        if chosen[c] >= 0:
                            found += 1
                        elif not visible[c, int(y + 0.5), int(x + 0.5)]:
                            chosen[c] = HIDDEN
                        else:
                            absent += 1
                            if absent > absences:
                                break
                    if absent > absences or found < fewest:
                        continue
                    for j in range(3):
                        point[j] = nodes[p, k, j] * (1 - along) + nodes[p, k + 1, j] * along
                    squares, largest = _triangulate(table, spots, chosen, point, terms, work)
                    if largest <= tolerance**2:
                        cost = _cost(spots, chosen, disparity_weight * squares / tolerance**2)
                        _keep(cost, chosen, point, members[p], points[p], costs[p])


@kernel
def _cost(spots: Floats, chosen: Integers, squares: float) -> float:
    """Roughly −2 log likelihood: disparity, unlike brightness, and each camera without a spot."""
    found, total, total_squares = 0, 0.0, 0.0
    for spot in chosen:
        if spot >= 0:
            found += 1
            total, total_squares = total + spots[spot, 2], total_squares + spots[spot, 2] ** 2
    unlike = total_squares - total**2 / found
    return (2 * found - 3) * np.log(0.02 + squares / (2 * found - 3)) + unlike


@kernel
def _keep(
    cost: float, chosen: Integers, point: Floats, members: Integers, points: Floats, costs: Floats
) -> None:
    """Put a candidate in the place of the dearest one kept, if it is cheaper."""
    dearest = 0
    for slot in range(len(costs)):
        if costs[slot] > costs[dearest]:
            dearest = slot
    if cost < costs[dearest]:
        costs[dearest] = cost
        for c in range(len(chosen)):
            members[dearest, c] = chosen[c]
        for j in range(3):
            points[dearest, j] = point[j]
