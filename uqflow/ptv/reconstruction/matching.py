"""Matching spots between cameras, and triangulating them."""

from dataclasses import dataclass

import numpy as np

from uqflow.ptv.arrays import Booleans, Floats, Integers
from uqflow.ptv.cameras.soloff import DEGREE, Cameras, basis
from uqflow.ptv.imaging.spots import LIGHT
from uqflow.ptv.reconstruction.epipolar import MAX_SEGMENTS, collect, trace_rays

CHORD_ERROR = 0.1  # px by which a straight segment may leave a line of sight
RAYS_AT_ONCE = 4096


@dataclass(frozen=True)
class Search:
    """One pass of matching.

    Rays start in camera ``order[0]`` and need a partner in ``order[1]``. A match has ``fewest``
    spots or more, lacks one in at most ``absences`` cameras that see it, and has no disparity
    above ``tolerance`` pixels. Each ray keeps its ``kept`` best candidates.
    """

    order: tuple[int, ...]
    tolerance: float
    fewest: int
    absences: int = 0
    kept: int = 3
    disparity_counts: bool = True


@dataclass(frozen=True)
class Matches:
    """Sets of spots that could be the images of one particle.

    ``position`` ``(n, 3)`` is their triangulation in metres. ``members`` ``(n, N)`` are rows of
    each camera's spots, negative where there is none. ``cost`` ``(n,)`` is about −2 log likelihood,
    from the disparities and the likeness of the spots' light.
    """

    position: Floats
    members: Integers
    cost: Floats

    def __len__(self) -> int:
        return len(self.cost)

    def __getitem__(self, rows: Integers | Booleans) -> "Matches":
        return Matches(self.position[rows], self.members[rows], self.cost[rows])

    @staticmethod
    def join(parts: list["Matches"]) -> "Matches":
        return Matches(
            np.concatenate([part.position for part in parts]),
            np.concatenate([part.members for part in parts]),
            np.concatenate([part.cost for part in parts]),
        )


def camera_orders(cameras: Cameras) -> list[tuple[int, ...]]:
    """Orders that start with each pair of cameras once, and vary the first as much as possible.

    Two cameras that face each other share their lines of sight, so they never start together.
    """
    count = len(cameras)
    gradient = cameras.gradient(cameras.centre[None])[0]
    sight = np.cross(gradient[:, 0], gradient[:, 1])
    sight /= np.linalg.norm(sight, axis=1, keepdims=True)
    sine = np.linalg.norm(np.cross(sight[:, None], sight), axis=-1)
    orders: dict[frozenset[int], tuple[int, ...]] = {}
    firsts = [*range(0, count, 2), *range(1, count, 2)]
    for gap in range(1, count):
        for first in firsts:
            pair = (first, (first + gap) % count)
            if sine[pair] > 0.3 * sine.max():
                rest = (camera for camera in range(count) if camera not in pair)
                orders.setdefault(frozenset(pair), (*pair, *rest))
    return list(orders.values())


def candidates(
    cameras: Cameras,
    box: Floats,
    spots: list[Floats],
    visible: Booleans,
    search: Search,
    brightness: Floats,
) -> Matches:
    """Find the sets of spots, one from each camera, that could be images of one particle.

    Each spot of the first camera defines a ray, followed within ``box`` ``(3, 2)``, in metres.
    ``spots`` holds each camera's ``(m, ≥3)`` column, row and light; ``visible`` ``(N, rows,
    columns)`` is where a spot could show; ``brightness`` ``(N, 2)`` is each camera's typical light
    and the spread of its logarithm. Returns every ray's best candidates. They may share spots;
    `exclusive` chooses among them.
    """
    cell = float(np.clip(np.sqrt(visible[0].size / max(1, *map(len, spots))), 3, 64))
    indexed, starts, original = _grid_index(spots, visible.shape[1:], cell, brightness)
    table = cameras.table.copy()
    table[:, :, 1:] *= cameras.half_size[:, None]
    reach = np.ascontiguousarray(cameras.to_unit(box.T))
    first, nodes_per_ray = search.order[0], _segments(cameras, reach) + 1
    begin, count = int(starts[first, 0, 0]), len(spots[first])
    members = np.zeros((count, search.kept, len(cameras)), np.int64)
    points, costs = np.zeros((count, search.kept, 3)), np.full((count, search.kept), np.inf)
    for start in range(0, count, RAYS_AT_ONCE):
        part = slice(start, min(start + RAYS_AT_ONCE, count))
        rays = indexed[begin:][part]
        nodes = np.full((len(rays), nodes_per_ray, 3), np.nan)
        images = np.empty((len(rays), nodes_per_ray, len(cameras), 2))
        trace_rays(table, first, rays, reach, nodes, images)
        collect(
            *(table, indexed, starts, cell, visible, np.array(search.order), begin + start),
            *(nodes, images, search.tolerance, search.absences, search.fewest),
            float(search.disparity_counts),
            *(members[part], points[part], costs[part]),
        )
    found = np.isfinite(costs) & np.all((points >= reach[0]) & (points <= reach[1]), axis=-1)
    rows = np.where(members[found] >= 0, original[np.maximum(members[found], 0)], members[found])
    return Matches(cameras.centre + points[found] * cameras.half_size, rows, costs[found])


def exclusive(matches: Matches) -> Integers:
    """Return the rows of the matches to keep, so that no spot serves two particles.

    The choice is greedy, lowest cost first. Each pass accepts at once all matches that are the
    cheapest claim on every one of their spots.
    """
    remaining = np.argsort(matches.cost, kind="stable")
    size, taken = matches.members.max(initial=0) + 3, [remaining[:0]]
    while len(remaining):
        members = matches.members[remaining]
        wins = np.ones(len(remaining), bool)
        for column in members.T:
            claimant = np.empty(size, np.int64)
            claimant[column[::-1]] = remaining[::-1]
            wins &= (claimant[column] == remaining) | (column < 0)
        taken.append(remaining[wins])
        free = ~wins
        for column in members.T:
            used = np.zeros(size, bool)
            used[column[wins]] = True
            free &= ~used[column] | (column < 0)
        remaining = remaining[free]
    return np.sort(np.concatenate(taken))


def _grid_index(
    spots: list[Floats], shape: tuple[int, ...], cell: float, brightness: Floats
) -> tuple[Floats, Integers, Integers]:
    """All spots sorted by camera and grid cell, where each cell starts, and their former rows."""
    rows, columns = int(shape[0] / cell) + 1, int(shape[1] / cell) + 2
    camera = np.repeat(np.arange(len(spots)), [len(own) for own in spots])
    table = np.concatenate(spots)[:, : LIGHT + 1]
    table[:, LIGHT] = np.log(table[:, LIGHT] / brightness[camera, 0]) / brightness[camera, 1]
    column, row = np.clip(table[:, :2] / cell, 0, [columns - 2, rows - 1]).astype(np.int64).T
    key = (camera * rows + row) * columns + column
    order = np.argsort(key, kind="stable")
    counts = np.bincount(key, minlength=len(spots) * rows * columns)
    starts = (np.cumsum(counts) - counts).reshape(len(spots), rows, columns)
    original = np.concatenate([np.arange(len(own)) for own in spots])[order]
    return table[order], starts, np.append(original, 0)


def _segments(cameras: Cameras, reach: Floats) -> int:
    """How many straight segments follow a curved line of sight to within `CHORD_ERROR`.

    One chord across the volume is off by about the size of the curved terms, and k chords by 1/k²
    of that.
    """
    size = basis(np.diff(reach, axis=0) / 2)
    bend = np.linalg.norm((cameras.coefficients * size)[:, :, DEGREE >= 2], axis=-1).max()
    return int(np.clip(np.ceil(np.sqrt(bend / CHORD_ERROR)), 2, MAX_SEGMENTS))


def sighted_orders(cameras: Cameras, visible: Booleans) -> tuple[list[tuple[int, ...]], int]:
    """The `camera_orders` that start with two cameras that see this frame, and how many see it."""
    sighted, orders = np.asarray(visible.any(axis=(1, 2))), camera_orders(cameras)
    return [o for o in orders if sighted[list(o[:2])].all()] or orders, max(int(sighted.sum()), 2)
