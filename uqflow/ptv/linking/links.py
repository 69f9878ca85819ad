"""Linking the particles of two frames.

Neighbours move alike. So the displacement that most of a particle's neighbours could share is
probably right, even where another particle lies nearer. Such links seed a local linear predictor,
which then finds the rest.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from uqflow.compute.kernels import kernel
from uqflow.ptv.arrays import Booleans, Floats, Integers, robust_spread, tree_of
from uqflow.ptv.linking.predictor import PREDICTORS, predict
from uqflow.uncertainty.robust import robust_std

SEEDS = 1500
VOTERS = 10
MOST_CHOICES = 150
PASSES = 3
GATE = 5.0  # times the neighbours' typical miss of the prediction
# Of the particle spacing. A stranger lies within the narrowest gate once in 500 times.
NARROWEST_GATE, WIDEST_GATE = 0.08, 0.45
CHANCE_MISS = 0.22  # of the particle spacing; a prediction that misses by more says nothing


@dataclass(frozen=True)
class Links:
    """Rows of the first frame, and those of the same particles in the second.

    ``wrong`` is the probability that a link's end is not its start's partner, if both are real.
    """

    start: Integers
    end: Integers
    wrong: Floats

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, rows: Integers | Booleans | slice) -> "Links":
        return Links(self.start[rows], self.end[rows], self.wrong[rows])

    def reversed(self) -> "Links":
        return Links(self.end, self.start, self.wrong)

    def among(self, first: Booleans, second: Booleans) -> "Links":
        """The links between the chosen rows of the two frames, as rows among the chosen."""
        kept = self[first[self.start] & second[self.end]]
        return Links(np.cumsum(first)[kept.start] - 1, np.cumsum(second)[kept.end] - 1, kept.wrong)

    def steps(self, first: Floats, second: Floats) -> Floats:
        """The displacement ``(n, 3)`` of each of ``first``; NaN where it has no link."""
        steps = np.full(first.shape, np.nan)
        steps[self.start] = second[self.end] - first[self.start]
        return steps


NO_LINKS = Links(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def with_brightness(links: Links, first: Floats, second: Floats) -> Links:
    """Update the links' doubts by Bayes' rule, from the two frames' brightness ``(n,)``, ``(m,)``.

    A particle's log brightness changes as that of most links does, and a stranger's differs as any
    two particles do. Both follow Student's distribution with four degrees of freedom.
    """
    change = np.log(second[links.end] / first[links.start])
    if np.isfinite(change).sum() < PREDICTORS:
        return links
    change = np.nan_to_num(change - np.nanmedian(change))
    same = robust_std(change) + 0.01
    other = np.hypot(same, np.sqrt(2) * robust_spread(np.log(second[np.isfinite(second)])))
    stranger, partner = ((1 + (change / s) ** 2 / 4) ** -2.5 / s for s in (other, same))
    stranger, partner = links.wrong * stranger, (1 - links.wrong) * partner
    return Links(links.start, links.end, stranger / (stranger + partner))


def spacing_of(points: Floats) -> float:
    """The edge of the cube that one particle has to itself, where the particles are."""
    rank = min(4, len(points) - 1)
    sample = points[:: len(points) // 500 + 1]
    distance = np.median(tree_of(points).query(sample, k=[rank + 1])[0])
    return float(distance * np.cbrt(4 * np.pi / 3 / (rank - 1 / 3)))


def link(
    first: Floats,
    second: Floats,
    noise: Floats,
    reach: float | None = None,
    previous: Floats | None = None,
) -> Links:
    """Link positions ``(n, 3)`` and ``(m, 3)``, in metres, no farther apart than ``reach``.

    ``noise`` ``(n,)`` is the length of a typical position error. ``previous`` ``(n, 3)`` is each
    particle's last displacement, NaN where it has none. Where most have one, those steps give the
    first links, and no vote is needed.
    """
    if len(first) == 0 or len(second) == 0:
        return NO_LINKS
    if len(first) == 1:
        distance = np.linalg.norm(second - first, axis=1)
        close = np.flatnonzero(distance == distance.min())[: int(distance.min() < (reach or 0))]
        return Links(np.zeros(len(close), np.int64), close, np.zeros(len(close)))
    spacing, tree = spacing_of(first), tree_of(second)
    links, passes = NO_LINKS, 1
    if previous is not None:
        miss = np.where(np.isfinite(previous[:, 0]), CHANCE_MISS * spacing / GATE, -1.0)
        links = _nearest(first + np.nan_to_num(previous), tree, miss, spacing)
    if len(links) < max(len(first) / 2, PREDICTORS):
        links, passes = _vote(first, second, tree, spacing, reach or 2 * spacing), PASSES
    predicted, miss, rows = np.zeros_like(first), np.zeros(len(first)), np.arange(len(first))
    for left in range(passes, -1, -1):
        if len(links) < 2:
            links = links if len(first) < 4 else NO_LINKS
            break
        steps = links.steps(first, second)
        if not left:  # a last try for those without a link, whose previous step may be wrong
            rows, previous = np.flatnonzero(np.isnan(steps[:, 0])), None
        predicted[rows], miss[rows] = forecast(first, rows, steps, previous, spacing)
        # Where even the neighbours' links are all over the place, a link is a matter of chance.
        expected = np.where(miss < CHANCE_MISS * spacing, np.hypot(miss, noise), -1.0)
        links = _nearest(first + predicted, tree, expected, spacing)
    return links[
        np.linalg.norm(second[links.end] - first[links.start], axis=1) <= (reach or np.inf)
    ]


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
    return Links(asked[own][sure], end[sure], np.zeros(sure.sum()))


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


def forecast(
    points: Floats, rows: Integers, steps: Floats, previous: Floats | None, spacing: float
) -> tuple[Floats, Floats]:
    """Predict the step of some ``rows`` of ``points`` ``(n, 3)`` from the known ``steps``.

    A particle with a ``previous`` step keeps it, changed as its neighbours' steps have changed.
    The others move like their neighbours. Unknown steps are NaN. Returns as `predict` does.
    """
    if previous is None or np.isfinite((steps - previous)[:, 0]).sum() < PREDICTORS:
        return predict(points, rows, steps, spacing)
    predicted, miss, old = previous[rows], np.empty(len(rows)), np.isfinite(previous[rows, 0])
    change, miss[old] = predict(points, rows[old], steps - previous, spacing)
    predicted[old] += change
    predicted[~old], miss[~old] = predict(points, rows[~old], steps, spacing)
    return predicted, miss


def _nearest(expected: Floats, tree: cKDTree, miss: Floats, spacing: float) -> Links:
    """Link each prediction to the nearest particle in its gate; the closest claim wins.

    ``miss`` ``(n,)`` is the median length of a prediction's error, or negative for no link. The
    doubt weighs the nearest particle against the second nearest, and against the partner being
    lost while a stranger lies there. Errors are taken to follow Student's distribution.
    """
    distance, end = tree.query(expected, k=2)
    gate = np.clip(GATE * miss, NARROWEST_GATE * spacing, WIDEST_GATE * spacing)
    start = np.flatnonzero((distance[:, 0] <= gate) & (miss >= 0))
    start = start[np.argsort(distance[start, 0], kind="stable")]
    start = np.sort(start[np.unique(end[start, 0], return_index=True)[1]])
    # In three dimensions with three degrees of freedom, the median length is √3 times the scale.
    scale = np.maximum(miss[start, None], 1e-9 * spacing)
    density = 4 / np.pi**2 * (spacing / scale) ** 3 / (1 + (distance[start] / scale) ** 2) ** 3
    lost = (len(expected) - len(start) + 1) / (len(start) + 1)
    # A stranger that has a partner of its own would be claimed by it.
    stranger = lost * (1 - len(start) / (tree.n + 1))
    rival = density[:, 1] * np.where(
        np.isin(end[start, 1], end[start, 0]), density[:, 1] / density[:, 0], 1
    )
    return Links(start, end[start, 0], (rival + stranger) / (density[:, 0] + rival + stranger))
