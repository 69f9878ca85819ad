"""The error of counting each voxel at a vessel's wall as all fluid or as none.

A voxel with the fluid share f, of magnitude m and phase φ, has the complex difference
D = x₁ − x₀ = f · m · (e^{iφ} − 1), whatever static tissue fills the rest. D is linear in the
signal, so blur and ringing only move it between voxels. With m from the vessel's core, D gives
each wall voxel's true part f · φ of the flow, inside the mask or outside. The flow rate of eq. 36
less their sum is the error.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # loads ndimage on first use

from uqflow.core.arrays import Array
from uqflow.mri.flow.regions import Region

_IN_PLANE = np.array([[[0, 1, 0], [1, 1, 1], [0, 1, 0]]], bool)
_CORE_SHARE = 0.25
"""Of the peak phase. The core of the vessel flows faster, and is a voxel clear of slower ones."""
_SHADING = 0.05
"""By this share the coils' shading may make a whole wall voxel differ from the core beside it."""
_FAINTEST = 2.5
"""In noise stds. A voxel of less signal is air, where the noise would only add a bias."""


@dataclass(frozen=True)
class WallError:
    """The partial-volume error of one region's mean phase in one frame, in radians.

    Attributes
    ----------
    error, noise : the estimate, and its std from noise.
    dephasing : its std, signed like the flow, because phase varies within a wall voxel. Spread
        evenly from 0 to φ, it weakens D as if the share φ²/48 of the flow were missing.
    doubt : its error, signed like the flow, from not knowing the fluid's magnitude at the wall.
    chi_square, count : the wall voxels' squared departures from whole ones over their noise
        variances, and their number. Without partial volume the two are about equal.
    departure, band : the sum of those departures, and of those voxels' flow, like ``error``.
    inner, outer : the median size of D / m, less its noise, in the core and three voxels outside
        the mask. At a wall the second is far smaller.
    """

    error: float = 0.0
    noise: float = 0.0
    dephasing: float = 0.0
    doubt: float = 0.0
    chi_square: float = 0.0
    count: int = 0
    departure: float = 0.0
    band: float = 0.0
    inner: float = 0.0
    outer: float = 0.0


def wall_error(region: Region, phase: Array, encoded: Array, reference: Array) -> WallError:
    """For one component, from arrays that are shaped like the region's sheets.

    ``phase`` is corrected and unwrapped. ``encoded`` is the modulus of its image, and
    ``reference`` the complex image without velocity encoding, both in noise stds.
    """
    inside, level = region.inside, np.abs(reference)
    bright = inside & (level > 0.5 * np.quantile(level[inside], 0.75))
    if not bright.any():
        return WallError()
    flowing = bright & (np.abs(phase) > _CORE_SHARE * np.quantile(np.abs(phase[bright]), 0.95))
    core = scipy.ndimage.binary_erosion(flowing, _IN_PLANE, border_value=1)
    core = core if core.sum() >= 3 else flowing
    if not core.any():
        return WallError()
    fluid, unevenness = _fluid_magnitude(np.sqrt(level * encoded), core)
    distance, nearest = _nearest(bright)
    # Ringing lobes have the opposite sign, which shows against the vessel's smooth own phase.
    smooth = scipy.ndimage.gaussian_filter(reference * bright, (0, 1.5, 1.5))
    turn = np.exp(1j * (np.angle(reference) - np.angle(smooth)))
    seen = np.maximum(level, encoded) > _FAINTEST
    difference = (encoded * np.exp(1j * phase) - level) * turn * seen / fluid
    # D is projected on the direction that the phase of the nearest fluid voxel gives it.
    half = phase[tuple(nearest)] / 2
    gain = 1 / np.sinc(half.clip(-2.5, 2.5) / np.pi)
    flow = (difference * np.exp(-1j * half)).imag * gain
    band = (inside | (distance < 2.1)) & ~core & (np.abs(half) < 2.5)
    errors = (phase * inside - flow)[band]
    # In a voxel full of fluid, the noise of phase is common to both terms and cancels.
    share = level / fluid
    own = np.minimum(2 / np.maximum(level, 1e-3) ** 2, np.pi**2 / 3) * (1 - share) ** 2
    variances = np.where(inside, own + 2 * (half / fluid) ** 2, 2 * (gain / fluid) ** 2 * seen)[
        band
    ]
    # Against its nearest core voxel, a whole wall voxel differs little, whatever the shading.
    beside = tuple(_nearest(core)[1])
    shaded = phase * inside * (1 - (np.sqrt(level * encoded) / fluid)[beside])
    departures = errors - shaded[band]
    floor = 0.5 * (1 + phase[band] ** 2) / fluid[band] ** 2 + (_SHADING * flow[band]) ** 2
    beyond = (distance >= 2.1) & (distance < 3.5) & ~inside
    sizes = np.abs(difference) - 2 / fluid
    # With one magnitude for both encodings, as from a scanner, tissue hides the fluid's own phase.
    spread = np.abs(2 * half * (phase[beside] if np.allclose(level, encoded, 1e-3) else 2 * half))
    within, count = scipy.ndimage.binary_erosion(bright, _IN_PLANE, border_value=1), inside.sum()
    return WallError(
        error=float(errors.sum() / count),
        noise=float(
            np.sqrt(variances.sum() + flow[band].sum() ** 2 * _mean_noise(fluid, core)) / count
        ),
        dephasing=float(np.sum((flow * spread)[band & ~within]) / (48 * count)),
        doubt=float(flow[band].sum() * unevenness / count),
        chi_square=float(np.sum(departures**2 / (variances + floor))),
        count=int(np.count_nonzero(variances)),
        departure=float(departures.sum() / count),
        band=float(flow[band].sum() / count),
        inner=max(float(np.median(sizes[core])), 0.0),
        outer=max(float(np.median(sizes[beyond])), 0.0) if beyond.any() else np.inf,
    )


def _nearest(where: Array) -> tuple[Array, Array]:
    """Each site's distance from the nearest one ``where`` in its sheet, and that one's index."""
    return scipy.ndimage.distance_transform_edt(~where, sampling=(1e3, 1, 1), return_indices=True)


def _mean_noise(fluid: Array, core: Array) -> float:
    """The relative variance of the core's mean magnitude."""
    return float(0.5 / np.sum(fluid[core] ** 2))


def _fluid_magnitude(magnitude: Array, core: Array) -> tuple[Array, float]:
    """A smooth surface through the core's magnitude, and the relative doubt of that at the wall.

    The doubt is the trend from the core's middle to its edge, as inflow or blur would cause.
    """
    values = magnitude[core]
    places = np.indices(core.shape)[1:] - np.argwhere(core).mean(axis=0)[1:, None, None, None]
    terms = np.stack([np.ones(core.shape), *places, *places**2, places.prod(axis=0)], axis=-1)
    # A small core's curvature is ringing, and no shading.
    sites = np.count_nonzero(core.any(axis=0))
    terms = terms[..., : 6 if sites >= 40 else 3 if sites > 12 else 1]
    fluid = np.clip(
        terms @ np.linalg.lstsq(terms[core], values)[0], *values.mean() * np.array([0.5, 2])
    )
    radius = np.hypot(*places)[core]
    outer = radius > np.median(radius)
    if outer.all() or not outer.any():
        return fluid, 0.0
    relative = values / fluid[core]
    trend = (relative[outer].mean() - relative[~outer].mean()) ** 2
    return fluid, float(np.sqrt(max(trend - 9 * _mean_noise(fluid, core), 0)))


def wall_is_visible(errors: Sequence[WallError]) -> bool:
    """Whether the flow ends at the region's edge, judged by its frames together."""
    return sum(each.outer for each in errors) < 0.15 * sum(each.inner for each in errors)


def is_significant(errors: Sequence[WallError], area: float) -> bool:
    """Whether the wall's voxels differ from whole ones by more than their noise, in any frame or
    in the sum of all. ``area`` pixels share one noise value."""
    area = max(area, 1)
    voxels = any(e.chi_square > e.count + 5 * (2 * area * e.count) ** 0.5 for e in errors)
    total = sum(each.departure for each in errors)
    noise = (area * sum(each.noise**2 for each in errors)) ** 0.5
    return voxels or abs(total) > 3.5 * noise + _SHADING * abs(sum(each.band for each in errors))
