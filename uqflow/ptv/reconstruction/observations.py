"""Where each camera saw each particle, and how well: what the uncertainty is built from."""

from dataclasses import dataclass, fields

import numpy as np

from uqflow.ptv.arrays import Booleans, Floats, Integers, apply, invert_2x2, invert_3x3, sandwich
from uqflow.ptv.imaging.frames import Frame
from uqflow.ptv.imaging.spot_errors import SpotFits, examine, overlapping, position_information
from uqflow.ptv.imaging.spots import FITTED, GROWTH, LIGHT, SIGMA
from uqflow.ptv.reconstruction.matching import Matches
from uqflow.ptv.reconstruction.particles import Particles, Rig, relative_light

VAGUE = 1.0  # px; all that is known of a spot's centre without looking at the image
# The priors on light and width come from the particle's other spots, which are uncertain too and
# share its neighbours. This factor allows for that; it was set on simulations at 0.1 ppp.
LOOSER = 1.4


@dataclass(frozen=True)
class Observations:
    """One row per particle, with an entry for each of the N cameras where ``used``.

    Attributes
    ----------
    position : ``(n, 3)``, as reconstructed or given.
    pixel, fit_covariance : ``(n, N, 2)`` and ``(n, N, 2, 2)``, the spot's centre from that image.
    misfit : ``(n, N)``, the fit's residual variance over that of the noise.
    light : ``(n, N)``, in counts.
    log_sigma, log_sigma_variance : ``(n, N, 2)`` and ``(n, N)``, the width that the image shows.
    elongation, elongation_weight : ``(n, N, 2)``, as in `SpotFits`.
    overlap : ``(n, N)``, the share of what its pixels say of its centre that is lost to neighbours.
    """

    position: Floats
    used: Booleans
    pixel: Floats
    fit_covariance: Floats
    misfit: Floats
    light: Floats
    log_sigma: Floats
    log_sigma_variance: Floats
    elongation: Floats
    elongation_weight: Floats
    overlap: Floats

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, rows: Integers | Booleans | slice) -> "Observations":
        return Observations(*(getattr(self, item.name)[rows] for item in fields(self)))

    def log_light(self, rig: Rig) -> Floats:
        """Each spot's light ``(n, N)`` over the typical, as a logarithm; 0 where it has none."""
        return np.log(np.where(self.used, self.light / rig.optics.light, 1.0))

    def log_width(self, rig: Rig) -> Floats:
        """Likewise, each spot's width over the OTF's."""
        expected = np.log(rig.optics.sigma(rig.cameras, self.position))
        return np.mean(self.log_sigma - expected, axis=-1) * self.used

    @staticmethod
    def join(parts: list["Observations"]) -> "Observations":
        names = [item.name for item in fields(Observations)]
        return Observations(*(np.concatenate([getattr(p, name) for p in parts]) for name in names))


def observe_particles(rig: Rig, frame: Frame, particles: Particles) -> Observations:
    """Observe particles that were fitted to all images at once.

    A spot's centre is where its own image alone would put it. Overlapping spots are held only as
    firmly as the other cameras know them.
    """
    count = len(rig.cameras)
    rows = [np.flatnonzero(seen) for seen in particles.seen.T]
    spots = [particles.spots[rows[c], c] for c in range(count)]
    fits = [examine(frame.residual[c], frame.weight[c], spots[c]) for c in range(count)]
    neighbours = [overlapping(own) for own in spots]
    independence = [
        _independence(rig, particles.position[own], near)
        for own, near in zip(rows, neighbours, strict=True)
    ]
    gradient = rig.cameras.gradient(particles.position) * rig.cameras.pixel_size
    light_std = LOOSER * rig.optics.light_spread * np.maximum(relative_light(rig, particles), 0.5)
    information = np.zeros((len(particles), count, 2, 2))
    for c in range(count):
        information[rows[c], c] = fits[c].system[:, :2, :2] / 2
    for _ in range(2):
        world = sandwich(gradient.mT, information)
        total = world.sum(axis=1) + np.eye(3) / VAGUE**2
        for c, own in enumerate(rows):
            crowded = neighbours[c][:, 0] < len(own)
            others = invert_3x3(total[own[crowded]] - world[own[crowded], c])
            prior = _prior(light_std[own] * rig.optics.light[c], LOOSER * rig.optics.size_spread)
            prior[crowded, :2, :2] = invert_2x2(sandwich(gradient[own[crowded], c], others))
            information[own, c] = position_information(
                frame.weight[c], spots[c], fits[c], neighbours[c], prior, independence[c]
            )
    views = []
    for c, own in enumerate(rows):
        view = _view(spots[c], fits[c], information[own, c])
        view["pixel"] = view["pixel"] + apply(view["fit_covariance"], fits[c].system[:, :2, FITTED])
        views.append(view)
    members = np.where(particles.seen, np.cumsum(particles.seen, axis=0) - 1, -1)
    return _gather(particles.position, members, views)


def view_spots(rig: Rig, frame: Frame, camera: int, spots: Floats) -> dict[str, np.ndarray]:
    """Observe spots that were fitted in one image, for `observe_matches`."""
    fits = examine(frame.residual[camera], frame.weight[camera], spots)
    neighbours = overlapping(spots)
    light_std = np.full(len(spots), rig.optics.light[camera])
    prior = _prior(light_std, rig.optics.plane_size_spread(camera))
    information = position_information(
        frame.weight[camera], spots, fits, neighbours, prior, np.ones(neighbours.shape)
    )
    return _view(spots, fits, information)


def observe_matches(matches: Matches, views: list[dict[str, np.ndarray]]) -> Observations:
    """Observe triangulated particles."""
    return _gather(matches.position, matches.members, views)


def _independence(rig: Rig, position: Floats, neighbours: Integers) -> Floats:
    """Particles close in space overlap in every camera, so no other camera can tell them apart."""
    own, rank = np.nonzero(neighbours < len(position))
    distance = np.linalg.norm(position[neighbours[own, rank]] - position[own], axis=1)
    blur = 3.5 * rig.optics.typical_sigma.mean() * rig.cameras.pixel_size
    independence = np.ones(neighbours.shape)
    independence[own, rank] = np.minimum((distance / blur) ** 6, 1)
    return independence


def _prior(light_std: Floats, size_spread: float) -> Floats:
    prior = np.zeros((len(light_std), FITTED, FITTED))
    prior[:, :2, :2] = np.eye(2) / VAGUE**2
    prior[:, LIGHT, LIGHT], prior[:, GROWTH, GROWTH] = 1 / light_std**2, 1 / size_spread**2
    return prior


def _view(spots: Floats, fits: SpotFits, information: Floats) -> dict[str, np.ndarray]:
    system = fits.system
    # The step in growth that the image alone asks for, with the light free to follow.
    follows = system[:, LIGHT, GROWTH] / (system[:, LIGHT, LIGHT] + 1e-30)
    variance = 1 / np.maximum(system[:, GROWTH, GROWTH] - follows * system[:, LIGHT, GROWTH], 1e-3)
    step = variance * (system[:, GROWTH, FITTED] - follows * system[:, LIGHT, FITTED])
    alone = system[:, :2, :2]
    sigma = spots[:, SIGMA:] * np.exp(spots[:, GROWTH, None])
    stretch = fits.elongation[:, :1] / (4 * sigma**2) * np.array([1, -1])
    return {
        "pixel": spots[:, :2],
        "fit_covariance": invert_2x2(information + np.eye(2) / VAGUE**2),
        "misfit": fits.misfit,
        "light": spots[:, LIGHT],
        "log_sigma": np.log(sigma) + np.clip(step[:, None] + stretch, -0.5, 0.5),
        "log_sigma_variance": variance,
        "elongation": fits.elongation,
        "elongation_weight": fits.elongation_weight,
        "overlap": np.clip(1 - _determinant(information) / _determinant(alone), 0, 1),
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
    return Observations(position=position, used=used, **columns)
