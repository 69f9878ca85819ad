"""Linking the particles of two frames.

Neighbours move alike. So the displacement that most of a particle's neighbours could share is
probably right, even where another particle lies nearer. Such links seed a local linear predictor,
which then finds the rest.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from uqflow.compute.kernels import kernel
from uqflow.ptv.arrays import Floats, Integers
from uqflow.ptv.linking.predictor import PREDICTORS, predict

SEEDS = 1500
VOTERS = 10
MOST_CHOICES = 150
PASSES = 4
GATE = 5.0  # times the neighbours' typical miss of the prediction
WIDEST_GATE = 0.45  # of the particle spacing
CHANCE_MISS = 0.22  # likewise


@dataclass(frozen=True)
class Links:
    """Rows of the first frame, and those of the same particles in the second."""

    start: Integers
    end: Integers


def spacing_of(points: Floats) -> float:
    """The edge of the cube that one particle has to itself, where the particles are."""
    rank = min(4, len(points) - 1)
    sample = points[:: len(points) // 2000 + 1]
    distance = np.median(cKDTree(points).query(sample, k=[rank + 1])[0])
    return float(distance * np.cbrt(4 * np.pi / 3 / (rank - 1 / 3)))


def link(
    first: Floats,
    second: Floats,
    noise: Floats,
    reach: float | None = None,
    previous: Floats | None = None,
) -> Links:
    """Link positions ``(n, 3)`` and ``(m, 3)``, no farther apart than ``reach``.

    ``noise`` ``(n,)`` is the length of a typical position error. ``previous`` ``(n, 3)`` is each
    particle's last displacement, NaN where it has none.
    """
    if len(first) == 0 or len(second) == 0:
        return Links(np.empty(0, np.int64), np.empty(0, np.int64))
    if len(first) == 1:
        distance = np.linalg.norm(second - first, axis=1)
        close = np.flatnonzero(distance == distance.min())[: int(distance.min() < (reach or 0))]
        return Links(np.zeros(len(close), np.int64), close)
    spacing, tree = spacing_of(first), cKDTree(second)
    links = _vote(first, second, tree, spacing, reach or 2 * spacing)
    for _ in range(PASSES):
        if len(links.start) < 2:
            links = links if len(first) < 4 else Links(links.start[:0], links.end[:0])
            break
        step = second[links.end] - first[links.start]
        predicted, miss = predict(first, links.start, step, spacing)
        if previous is not None:
            predicted, miss = _prefer_history(
                first, links.start, step, previous, predicted, miss, spacing
            )
        gate = np.minimum(GATE * np.hypot(miss, noise), WIDEST_GATE * spacing)
        # Where even the neighbours' links are all over the place, a link is a matter of chance.
        gate = np.where(miss < CHANCE_MISS * spacing, gate, -1.0)
        earlier, links = links, _nearest(first + predicted, tree, gate)
        if np.array_equal(links.start, earlier.start) and np.array_equal(links.end, earlier.end):
            break
    within = np.linalg.norm(second[links.end] - first[links.start], axis=1) <= (reach or np.inf)
    return Links(links.start[within], links.end[within])


def _vote(first: Floats, second: Floats, tree: cKDTree, spacing: float, reach: float) -> Links:
    """For a sample of particles, the partner whose displacement its neighbours support best."""
    seeds = np.arange(len(first))[:: len(first) // SEEDS + 1]
    voters = cKDTree(first).query(first[seeds], k=range(1, min(VOTERS + 1, len(first)) + 1))[1]
    asked, voters = np.unique(voters, return_inverse=True)
    choices = int(np.clip(5 * (reach / spacing) ** 3, 8, MOST_CHOICES))
    distance, partner = tree.query(first[asked], k=choices, distance_upper_bound=reach)
    steps = (second[np.minimum(partner, len(second) - 1)] - first[asked, None]) / spacing
    support = np.zeros((len(seeds), choices))
    _count_votes(steps, np.isfinite(distance).sum(axis=1), voters, support)
    own = voters[:, 0]
    # Between equals, the shorter step is the likelier.
    best = np.argmax(support - 0.5 * np.minimum(distance[own] / spacing, 1e3), axis=1)
    score, end = support[np.arange(len(seeds)), best], partner[own, best]
    sure = (end < len(second)) & (score >= np.quantile(score, 0.25))
    return Links(asked[own][sure], end[sure])


@kernel
def _count_votes(steps: Floats, counts: Integers, voters: Integers, support: Floats) -> None:
    """Each neighbour gives a step up to one vote, by how near its own most similar step comes."""
    for seed in range(len(voters)):
        own = voters[seed, 0]
        for choice in range(counts[own]):
            x, y, z = steps[own, choice, 0], steps[own, choice, 1], steps[own, choice, 2]
            for rank in range(1, voters.shape[1]):
                voter, nearest = voters[seed, rank], 1e6
                for other in range(counts[voter]):
                    dx, dy = steps[voter, other, 0] - x, steps[voter, other, 1] - y
                    nearest = min(nearest, dx * dx + dy * dy + (steps[voter, other, 2] - z) ** 2)
                support[seed, choice] += 1 / (1 + nearest / 0.2**2)


def _prefer_history(
    points: Floats,
    linked: Integers,
    step: Floats,
    previous: Floats,
    predicted: Floats,
    miss: Floats,
    spacing: float,
) -> tuple[Floats, Floats]:
    """Predict from a particle's own last step wherever that works better than its neighbours'."""
    has_history = np.isfinite(previous[:, 0])
    both = has_history[linked]
    if both.sum() < PREDICTORS:
        return predicted, miss
    change, own_miss = predict(points, linked[both], (step - previous[linked])[both], spacing)
    better = has_history & (own_miss < miss)
    return np.where(better[:, None], previous + change, predicted), np.where(better, own_miss, miss)


def _nearest(expected: Floats, tree: cKDTree, gate: Floats) -> Links:
    """Link each prediction to the nearest particle in its gate; the closest claim wins."""
    distance, end = tree.query(expected)
    start = np.flatnonzero(distance <= gate)
    start = start[np.argsort(distance[start], kind="stable")]
    start = np.sort(start[np.unique(end[start], return_index=True)[1]])
    return Links(start, end[start])
