"""Where each camera saw each particle, and how well: what the uncertainty is built from."""

from dataclasses import dataclass, fields, replace

import numpy as np

from uqflow.ptv.arrays import Booleans, Floats, Integers, apply, invert_2x2, invert_3x3, sandwich
from uqflow.ptv.imaging.frames import FrameImages
from uqflow.ptv.imaging.spot_errors import SpotFits, examine, marginalise, overlapping
from uqflow.ptv.imaging.spots import (
    FITTED,
    GROWTH,
    LIGHT,
    SHAPE,
    SIZE_SPREAD,
    STRETCH,
    TYPICAL,
    moments,
    stretch_spread,
)
from uqflow.ptv.reconstruction.matching import Matches
from uqflow.ptv.reconstruction.particles import Particles, Rig, relative_light

VAGUE = 1.0  # px; all that is known of a spot's centre without looking at the image
# The priors on light and shape come from the particle's other spots, which are uncertain too and
# share its neighbours. This factor allows for that; it was set on simulations at 0.1 ppp.
LOOSER = 1.4


@dataclass(frozen=True)
class Observations:
    """One row per particle, with an entry for each of the N cameras where ``used``.

    Attributes
    ----------
    position : ``(n, 3)``, as reconstructed or given.
    pixel, fit_covariance : ``(n, N, 2)`` and ``(n, N, 2, 2)``, the spot's centre from that image.
    spots : ``(n, N, 14)``, as fitted; without light where not used.
    misfit, deviation, deviation_variance : as in `SpotFits`, for each camera.
    overlap : ``(n, N)``, the share of what its pixels say of its centre that is lost to neighbours.
    evidence : ``(n, N)``, the spot's light over its standard deviation, with the neighbours free.
    """

    position: Floats
    used: Booleans
    pixel: Floats
    fit_covariance: Floats
    spots: Floats
    misfit: Floats
    deviation: Floats
    deviation_variance: Floats
    overlap: Floats
    evidence: Floats

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, rows: Integers | Booleans | slice) -> "Observations":
        return Observations(*(getattr(self, item.name)[rows] for item in fields(self)))

    @property
    def light(self) -> Floats:
        """``(n, N)``, in counts."""
        return self.spots[..., LIGHT]

    @property
    def log_light(self) -> Floats:
        """Each spot's light ``(n, N)`` over the typical, as a logarithm; 0 where it has none."""
        return np.log(np.where(self.used, self.light / self.spots[..., TYPICAL], 1.0))

    @property
    def brightness(self) -> Floats:
        """Each particle's mean light ``(n,)`` in counts, over the cameras that show it."""
        return self._mean(self.light)

    @property
    def diameter(self) -> Floats:
        """The mean e⁻² diameter ``(n,)`` in px of each particle's spots, without their streaks."""
        return self._mean(4 * np.sqrt(self.spots[..., SHAPE]) * np.exp(self.spots[..., GROWTH]))

    def _mean(self, values: Floats) -> Floats:
        views = self.used.sum(axis=1)
        return np.sum(values, axis=1, where=self.used) / np.where(views, views, np.nan)

    @property
    def support(self) -> Floats:
        """How much the images need each particle ``(n,)``: its evidence in all cameras together."""
        return np.linalg.norm(self.evidence, axis=1)

    @property
    def log_width(self) -> Floats:
        """Each spot's width ``(n, N)`` over the expected one, as a logarithm."""
        return self.deviation[..., 0]

    @property
    def elongation(self) -> tuple[Floats, Floats]:
        """The unexpected moments ``xx − yy`` and ``2 xy`` ``(n, N, 2)``, and inverse variances."""
        variance = self.deviation_variance[..., 1:] + stretch_spread(self.spots)[..., None] ** 2
        return 2 * self.deviation[..., 1:], self.used[..., None] / (4 * variance)

    @staticmethod
    def join(parts: list["Observations"]) -> "Observations":
        names = [item.name for item in fields(Observations)]
        return Observations(*(np.concatenate([getattr(p, name) for p in parts]) for name in names))


def observe_particles(rig: Rig, frame: FrameImages, particles: Particles) -> Observations:
    """Say where each camera alone puts particles that were fitted to all images at once.

    The covariance of a spot's centre is eq. 8, for a fit together with the spots that it overlaps.
    Those are held only as firmly as the other cameras know them.
    """
    count = len(rig.cameras)
    rows = [np.flatnonzero(seen) for seen in particles.seen.T]
    spots = [particles.spots[rows[c], c] for c in range(count)]
    fits = [examine(frame.residual[c], frame.weight[c], spots[c]) for c in range(count)]
    gradient = rig.cameras.gradient(particles.position) * rig.cameras.pixel_size
    light_std = LOOSER * rig.optics.light_spread * np.maximum(relative_light(particles), 0.5)
    alike = rig.optics.size_correlation
    size_left = np.sqrt(1 - (count - 1) * alike**2 / (1 + (count - 2) * alike))
    neighbours = [overlapping(own) for own in spots]
    information = np.zeros((len(particles), count, 2, 2))
    for c, own in enumerate(rows):
        # A first guess: half of a crowded spot's information is lost to its neighbours.
        share = np.where(neighbours[c][:, 0] < len(own), 0.5, 1.0)[:, None, None]
        information[own, c] = share * _symmetric(fits[c].system)
    world = sandwich(gradient.mT, information)
    total, views = world.sum(axis=1) + np.eye(3) / VAGUE**2, []
    for c, own in enumerate(rows):
        prior = _prior(spots[c], light_std[own] * spots[c][:, TYPICAL], LOOSER * size_left)
        others = invert_3x3(total[own] - world[own, c])
        prior[:, :2, :2] = invert_2x2(sandwich(gradient[own, c], others))
        independence = _independence(rig, particles.position[own], neighbours[c])
        view = _view(frame, c, spots[c], fits[c], neighbours[c], prior, independence)
        view["pixel"] = view["pixel"] + apply(view["fit_covariance"], fits[c].system[:, :2, FITTED])
        views.append(view)
    members = np.where(particles.seen, np.cumsum(particles.seen, axis=0) - 1, -1)
    return replace(_gather(particles.position, members, views), spots=particles.spots)


def view_spots(frame: FrameImages, camera: int, spots: Floats) -> dict[str, np.ndarray]:
    """Evaluate spots ``(n, 14)`` that were fitted in one image, for `observe_matches`."""
    fits = examine(frame.residual[camera], frame.weight[camera], spots)
    neighbours, prior = overlapping(spots), _prior(spots, spots[:, TYPICAL], 1.0)
    return _view(frame, camera, spots, fits, neighbours, prior, np.ones(neighbours.shape))


def observe_matches(rig: Rig, matches: Matches, views: list[dict[str, np.ndarray]]) -> Observations:
    """Gather the spots of triangulated particles, and compare them with those expected there."""
    observed, spots = _gather(matches.position, matches.members, views), rig.spots(matches.position)
    used = observed.used[..., None]
    expected = moments(spots)
    shown = np.where(used, moments(observed.spots, observed.deviation), expected)
    factor = shown[..., :1] / expected[..., :1]
    deviation = np.concatenate([np.log(factor) / 2, (shown - factor * expected)[..., 1:]], axis=-1)
    spots[..., :GROWTH] = observed.spots[..., :GROWTH]
    spots[..., GROWTH:SHAPE] = deviation
    return replace(observed, spots=spots, deviation=deviation)


def _independence(rig: Rig, position: Floats, neighbours: Integers) -> Floats:
    """Particles close in space overlap in every camera, so no other camera can tell them apart."""
    own, rank = np.nonzero(neighbours < len(position))
    distance = np.linalg.norm(position[neighbours[own, rank]] - position[own], axis=1)
    blur = 3.5 * rig.optics.sigma.mean() * rig.cameras.pixel_size
    independence = np.ones(neighbours.shape)
    independence[own, rank] = np.clip((distance / blur) ** 6, 1e-3, 1)
    return independence


def _prior(spots: Floats, light_std: Floats, looser: float) -> Floats:
    prior = np.zeros((len(spots), FITTED, FITTED))
    prior[:, 0, 0] = prior[:, 1, 1] = 1 / VAGUE**2
    prior[:, LIGHT, LIGHT] = 1 / light_std**2
    prior[:, GROWTH, GROWTH] = 1 / (looser * spots[:, SIZE_SPREAD]) ** 2
    for line in (STRETCH, STRETCH + 1):
        prior[:, line, line] = 1 / stretch_spread(spots) ** 2
    return prior


def _symmetric(system: Floats) -> Floats:
    """The centre's block ``(n, 2, 2)`` of normal equations that are stored as a lower triangle."""
    return system[:, [[0, 1], [1, 1]], [[0, 0], [0, 1]]]


def _view(
    frame: FrameImages,
    camera: int,
    spots: Floats,
    fits: SpotFits,
    neighbours: Integers,
    prior: Floats,
    independence: Floats,
) -> dict[str, np.ndarray]:
    joint = np.zeros((len(spots), 3, 3))
    marginalise(
        frame.residual[camera],
        frame.weight[camera],
        np.ascontiguousarray(spots),
        fits.system,
        neighbours,
        prior,
        independence,
        joint,
    )
    joint[:, :2, :2] += np.eye(2) / VAGUE**2
    light_variance = invert_3x3(joint + np.diag([0, 0, 1e-30]))[:, LIGHT, LIGHT]
    joint[:, LIGHT, LIGHT] += prior[:, LIGHT, LIGHT]
    covariance = invert_3x3(joint)[:, :2, :2]
    # Where neighbours could take a spot's place, rounding can leave no valid covariance.
    valid = (covariance[:, 0, 0] > 0) & (_determinant(covariance) > 1e-30) & (light_variance > 0)
    covariance[~valid], light_variance[~valid] = np.eye(2) * VAGUE**2, np.inf
    alone = _symmetric(fits.system) + np.eye(2) / VAGUE**2
    return {
        "pixel": spots[:, :2],
        "fit_covariance": covariance,
        "spots": spots,
        "misfit": fits.misfit,
        "deviation": fits.deviation,
        "deviation_variance": fits.deviation_variance,
        "overlap": np.clip(1 - 1 / (_determinant(covariance) * _determinant(alone)), 0, 1),
        "evidence": spots[:, LIGHT] / np.sqrt(light_variance),
    }


def _determinant(matrices: Floats) -> Floats:
    return np.maximum(matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] ** 2, 1e-30)


def _gather(
    position: Floats, members: Integers, views: list[dict[str, np.ndarray]]
) -> Observations:
    used = members >= 0
    columns = {}
    for name, first in views[0].items():
        columns[name] = np.zeros((*members.shape, *first.shape[1:]), first.dtype)
        for camera, view in enumerate(views):
            columns[name][used[:, camera], camera] = view[name][members[used[:, camera], camera]]
    columns["fit_covariance"][~used] = np.eye(2) * VAGUE**2
    columns["deviation_variance"][~used] = 1.0
    return Observations(position=position, used=used, **columns)
