"""How particles and noise look in each camera: the optical transfer function (OTF)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from uqflow.ptv.arrays import Floats, apply
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.imaging.fields import FIELD_TERMS, field_terms
from uqflow.ptv.imaging.spots import (
    NARROWEST,
    PIXEL,
    SHAPE,
    SIZE_SPREAD,
    STREAK,
    STRETCH_SPREAD,
    TYPICAL,
    spot_area,
    streak_moments,
)

FAINT = 0.15  # of the typical light, if all particles are alike; less is a neighbour's misfit


@dataclass(frozen=True)
class SpotFields:
    """The expected spot as a function of a particle's place, in the basis of `field_terms`.

    Attributes
    ----------
    box : ``(3, 2)``, in metres, where the fields were measured.
    log_light : ``(N, 31)``, of the typical light in counts.
    shape : ``(2, N, 3, 31)``, the moments in px². The first is for particles whose motion is not
        known, and holds the mean streak; the second is that at rest.
    spreads : ``(2, 2)``, the spreads of growth and stretch for those two cases.
    exposure : a streak's length over the displacement per frame.
    streak_spread : the stretch that a streak's unknown part adds, over the streak's own moment.
    """

    box: Floats
    log_light: Floats
    shape: Floats
    spreads: Floats
    exposure: float
    streak_spread: float


@dataclass(frozen=True)
class Optics:
    """Everything here is measured on the recording itself.

    Attributes
    ----------
    plane : ``(N, 14)``, the spot to expect in each image when its particle's place is unknown.
    noise : ``(N, 3)``; a pixel at ``I`` counts above background has variance ``a + b I + c I²``.
        The last term takes up the misfit of the spots' model.
    brightness_spread : the standard deviation of log light between particles at one place.
    light_spread : the same between the views of one particle.
    size_correlation : between the growths of one particle's views: the share of their variance that
        is the particle's own size.
    dimmest : the typical light where the illumination is weakest, over that of ``plane``.
    fields : None until particles have been reconstructed.
    """

    plane: Floats
    noise: Floats
    brightness_spread: float
    light_spread: float = 0.3
    size_correlation: float = 0.0
    dimmest: float = 1.0
    fields: SpotFields | None = None

    @property
    def light(self) -> Floats:
        """The median light ``(N,)`` of a particle, in counts."""
        return self.plane[:, TYPICAL]

    @cached_property
    def area(self) -> Floats:
        """The usual spot's light over its peak brightness ``(N,)``, in px²."""
        return spot_area(self.plane[:, SHAPE:STREAK])

    @cached_property
    def sigma(self) -> Floats:
        """The standard deviation ``(N,)`` in px of a round spot of that area."""
        return np.sqrt(self.area / (2 * np.pi) - PIXEL)

    @property
    def peak_variance(self) -> Floats:
        """The noise variance ``(N,)`` of the usual spot's brightest pixel, in counts²."""
        return np.sum(self.noise * (self.light / self.area)[:, None] ** np.arange(3), axis=1)

    @property
    def faint(self) -> float:
        """The share of the typical light below which a spot is taken for no particle's."""
        return min(FAINT, float(np.exp(-4 * self.brightness_spread)))

    @property
    def sizes_differ(self) -> bool:
        """Whether one wide particle can look like several usual ones side by side."""
        return bool(self.plane[:, SIZE_SPREAD].mean() * np.sqrt(self.size_correlation) > 0.2)

    @property
    def exposure(self) -> float:
        return self.fields.exposure if self.fields else 0.0

    def spots(self, cameras: Cameras, points: Floats, steps: Floats | None = None) -> Floats:
        """Return the spots ``(n, N, 14)`` to expect of particles at ``points`` ``(n, 3)``, in
        metres.

        Each has its centre from ``cameras``, and its shape and typical light from the fields; its
        own light is still 0. ``steps`` ``(n, 3)`` are displacements per frame in metres, if known.
        A spot's streak is then its projected step times the exposure.
        """
        spots = np.tile(self.plane, (len(points), 1, 1))
        spots[..., :2] = cameras.project(points)
        if (fields := self.fields) is None:
            return spots
        terms, moving = field_terms(fields.box, points), int(steps is not None)
        shape = terms @ fields.shape[moving].reshape(-1, FIELD_TERMS).T
        shape = shape.reshape(len(points), len(cameras), 3)
        least = np.hypot(shape[..., 1], shape[..., 2]) + NARROWEST
        shape[..., 0] = np.maximum(shape[..., 0], least)
        spots[..., SHAPE:STREAK], spots[..., SIZE_SPREAD:] = shape, fields.spreads[moving]
        spots[..., TYPICAL] = np.exp(terms @ fields.log_light.T)
        if steps is not None:
            spots[..., STREAK:TYPICAL] = apply(
                cameras.gradient(points), fields.exposure * steps[:, None]
            )
            doubt = fields.streak_spread * streak_moments(spots[..., STREAK:TYPICAL])[..., 0]
            spots[..., STRETCH_SPREAD] = np.hypot(spots[..., STRETCH_SPREAD], doubt)
        return spots
