"""Ghosts: particles made of spots that do not belong together.

Small disparity does not prove a match right, but two other things tell. A ghost borrows its light
from real particles, so the images hardly need it; and it does not follow the flow, so it is seldom
linked. How much oftener weakly supported particles lack links thus counts the ghosts among them.

Without links, chance matches from cameras that were moved on purpose compete with the real
candidates for the same spots. Each that wins stands for a wrong match among the real winners.
"""

from dataclasses import dataclass

import numpy as np

from uqflow.ptv.arrays import Booleans, Floats, Integers
from uqflow.ptv.reconstruction.matching import Matches, Search, camera_orders, candidates, exclusive
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.reconstruction.particles import Rig

FEWEST_TRIALS = 2000
CLASSES = np.array([0.01, 0.02, 0.04, 0.08, 0.16, 0.3, 0.5])  # quantiles of the support
FEWEST_IN_CLASS = 15
GHOST_LINKING = 0.25  # ghosts' share of the links that real particles get


@dataclass(frozen=True)
class GhostModel:
    """The probability that a particle is a ghost, by Bayes' rule from its support and its links.

    Each class of `Observations.support` between ``edges`` has its ``prior`` share of ghosts. A real
    particle is linked to a neighbouring frame with the probability ``linking``, and a ghost
    `GHOST_LINKING` times as often.
    """

    edges: Floats
    prior: Floats
    linking: float

    def __call__(self, observed: Observations, linked: Integers, possible: Integers) -> Floats:
        """The probability ``(n,)`` of being a ghost, with ``linked`` of ``possible`` links."""
        if not self.linking:
            return np.full(len(observed), self.prior[0])
        return self._posterior(np.searchsorted(self.edges, observed.support), linked, possible)

    def _posterior(self, class_: Integers, linked: Integers, possible: Integers) -> Floats:
        ghost, real = (
            share * rate**linked * (1 - rate) ** (possible - linked)
            for share, rate in (
                (self.prior[class_], GHOST_LINKING * self.linking),
                (1 - self.prior[class_], self.linking),
            )
        )
        return ghost / (ghost + real + 1e-300)


def fit_ghosts(observed: Observations, linked: Integers, possible: Integers) -> GhostModel | None:
    """Fit the mixture of ghosts and real particles by expectation-maximisation.

    The best supported half sets how often real particles are linked. Returns None if they mostly
    are not, since links then say little.
    """
    values = observed.support
    edges = np.quantile(values, CLASSES[CLASSES * len(values) >= FEWEST_IN_CLASS])
    class_ = np.searchsorted(edges, values)
    best = class_ == len(edges)
    if possible[best].sum() < FEWEST_IN_CLASS or 2 * linked[best].sum() < possible[best].sum():
        return None
    linking = (linked[best].sum() + 0.5) / (possible[best].sum() + 1)
    model = GhostModel(edges, np.append(np.full(len(edges), 0.1), 0.0), float(linking))
    sizes = np.maximum(np.bincount(class_, minlength=len(edges) + 1), 1)
    for _ in range(50):
        ghosts = np.bincount(class_, model._posterior(class_, linked, possible), len(sizes))
        model = GhostModel(edges, ghosts / sizes, model.linking)
    return model


def alike(share: float) -> GhostModel:
    """The model in which every particle is a ghost with that probability, linked or not."""
    return GhostModel(np.empty(0), np.array([share]), 0.0)


def decoy_share(rig: Rig, frames: list[list[Floats]], visible: Booleans) -> float:
    """Estimate the share of ghosts among matches, from each frame's spots ``(m, ≥3)`` by camera.

    Candidates of the real rig and of its decoy compete for the same spots. A decoy's candidate is
    wrong for certain, and wins as often as a wrong real one, so the share is twice the decoy's
    share of the winners.
    """
    search = Search(camera_orders(rig.cameras)[0], rig.tolerance, min(len(rig.cameras), 3))
    wrong = matched = 0
    for spots in frames:
        real, chance = (
            candidates(cameras, rig.lit, spots, visible, search, rig.brightness)
            for cameras in (rig.cameras, rig.decoy().cameras)
        )
        winners = exclusive(Matches.join([real, chance]))
        # With no rivals from the decoys, wrong real candidates would take their places too.
        wrong, matched = wrong + 2 * int(np.sum(winners >= len(real))), matched + len(winners)
        if matched >= FEWEST_TRIALS:
            break
    return min(1.0, wrong / max(matched, 1))


def spots_of(observed: Observations) -> list[Floats]:
    """The spots of reconstructed particles, where their own images put them."""
    spots = np.concatenate([observed.pixel, observed.light[..., None]], axis=-1)
    return [spots[used, camera] for camera, used in enumerate(observed.used.T)]
