"""The error of counting each voxel at a vessel's wall as all fluid or as none.

A voxel with the fluid share f, of magnitude m and phase φ, has the complex difference
D = x₁ − x₀ = f · m · (e^{iφ} − 1), whatever static tissue fills the rest. D is linear in the
signal, so blur and ringing only move it between voxels. With m from the vessel's core, D gives
each wall voxel's true part f · φ of the flow, inside the mask or outside. The flow rate of eq. 36
less their sum is the error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy  # loads ndimage on first use

from uqflow.core.arrays import Array
from uqflow.mri.flow.regions import Region

_IN_PLANE = np.array([[[0, 1, 0], [1, 1, 1], [0, 1, 0]]], bool)
_CORE_SHARE = 0.25
"""Of the peak phase. The core of the vessel flows faster, and is a voxel clear of slower ones."""
_SHADING = 0.05
"""By this share the coils' shading may make a whole wall voxel differ from the core beside it."""
_GOES_ON = 0.25
"""Of the core's complex difference. Three voxels from a wall, ringing leaves far less."""
_FASTEST = 5.0
"""In radians. Towards 2π, D vanishes and no longer tells the fluid's share."""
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
    inner, outer, far : the median size of D / m, less its noise: in the core, in the first voxels
        outside the mask, and three voxels out.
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
    far: float = 0.0

    def times(self, factor: float) -> Self:
        """That of a component whose phase is ``factor`` times as large."""
        signed = ("error", "dephasing", "doubt", "departure", "band")
        scaled = {name: factor * getattr(self, name) for name in signed}
        return replace(self, noise=abs(factor) * self.noise, **scaled)


def wall_error(
    region: Region, phase: Array, encoded: Array, reference: Array, taken: Array
) -> WallError:
    """The partial-volume error of one component in one frame.

    All arrays are shaped like the region's sheets. ``phase`` is corrected and unwrapped, in
    radians. ``encoded`` is the modulus of its image, and ``reference`` the complex image without
    velocity encoding, both in noise stds. ``taken`` is true where any region lies.

    In a band of two voxels about the wall, a voxel's true flow is

        f · φ = Im(D / m · e^(−iφ/2)) / sinc(φ/2),

    with φ from the nearest voxel of fluid. The error is the sum of the mask's phases in that band
    less the sum of these, over the number of the region's voxels.
    """
    inside, level = region.inside, np.abs(reference)
    bright, core = _bright_and_core(inside, level, phase)
    if not core.any():
        return WallError()
    magnitude, count = np.sqrt(level * encoded), inside.sum()
    fluid, unevenness = _fluid_magnitude(magnitude, core)
    (distance, nearest), (_, beside) = _nearest(bright), _nearest(core)

    # D / m. A ringing lobe's sign shows against the vessel's smooth own phase.
    smooth = scipy.ndimage.gaussian_filter(reference * bright, (0, 1.5, 1.5))
    turn = np.exp(1j * (np.angle(reference) - np.angle(smooth)))
    seen = np.maximum(level, encoded) > _FAINTEST
    difference = (encoded * np.exp(1j * phase) - level) * turn * seen / fluid
    # f · φ, from D's part along the direction that the nearest fluid voxel's phase gives it.
    near_phase = phase[tuple(nearest)]
    sizes, far = np.abs(difference) - 2 / fluid, (distance >= 2.1) & (distance < 3.5) & ~inside
    # Where the mask cuts through the fluid, or another vessel lies beside it, the flow outside is
    # not this wall's.
    goes_on = far & (sizes > np.maximum(_GOES_ON * np.median(sizes[core]), 3 / fluid))
    foreign = taken | scipy.ndimage.binary_dilation(goes_on, np.ones((1, 5, 5), bool))
    band = (inside | (distance < 2.1) & ~foreign) & ~core & (np.abs(near_phase) < _FASTEST)
    gain = band / np.sinc(near_phase.clip(-_FASTEST, _FASTEST) / (2 * np.pi))
    flow = (difference * np.exp(-0.5j * near_phase)).imag * gain
    errors = phase * inside * band - flow

    # In a voxel full of fluid, the noise of phase is common to both terms and cancels.
    of_phase = np.minimum(2 / np.maximum(level, 1e-3) ** 2, np.pi**2 / 3) * (1 - level / fluid) ** 2
    variances = np.where(
        inside, of_phase + (phase / fluid) ** 2 / 2, 2 * (gain / fluid) ** 2 * seen
    )
    variances *= band
    # Against its nearest core voxel, a whole wall voxel differs little, whatever the shading.
    departures = errors - phase * inside * band * (1 - (magnitude / fluid)[tuple(beside)])
    allowed = variances + (1 + phase**2) / (2 * fluid**2) + (_SHADING * flow) ** 2
    # With one magnitude for both encodings, as from a scanner, tissue hides the fluid's own phase.
    own_phase = phase[tuple(beside)] if np.allclose(level, encoded, 1e-3) else near_phase
    within = scipy.ndimage.binary_erosion(bright, _IN_PLANE, border_value=1)

    def typical(where: Array, otherwise: float = 0.0) -> float:
        return max(float(np.median(sizes[where])), 0.0) if where.any() else otherwise

    return WallError(
        error=float(errors.sum() / count),
        noise=float(np.sqrt(variances.sum() + flow.sum() ** 2 * _mean_noise(fluid, core)) / count),
        dephasing=float(np.sum(flow * np.abs(near_phase * own_phase) * ~within) / (48 * count)),
        doubt=float(flow.sum() * unevenness / count),
        chi_square=float(np.sum(departures**2 / allowed)),
        count=int(np.count_nonzero(variances)),
        departure=float(departures.sum() / count),
        band=float(flow.sum() / count),
        inner=typical(core),
        outer=typical((distance == 1) & ~inside & ~foreign),
        far=typical(far, np.inf),
    )


def _bright_and_core(inside: Array, level: Array, phase: Array) -> tuple[Array, Array]:
    """The region's voxels that hold signal, and those among them that are surely all fluid."""
    bright = inside & (level > 0.5 * np.quantile(level[inside], 0.75))
    if not bright.any():
        return bright, bright
    flowing = bright & (np.abs(phase) > _CORE_SHARE * np.quantile(np.abs(phase[bright]), 0.95))
    core = scipy.ndimage.binary_erosion(flowing, _IN_PLANE, border_value=1)
    return bright, core if core.sum() >= 3 else flowing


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


def _sums(errors: Sequence[WallError], *names: str) -> list[float]:
    return [sum(getattr(each, name) for each in errors) for name in names]


def flow_ends_nearby(errors: Sequence[WallError]) -> bool:
    """Whether a wall lies within two voxels of the region's edge, judged by all its frames."""
    inner, far = _sums(errors, "inner", "far")
    return far < 0.15 * inner


def edge_is_in_the_fluid(errors: Sequence[WallError]) -> bool:
    """Whether the voxels just outside the region are, at the median, nearly half fluid.

    Around a mask that follows the wall they are about a sixth. This one then leaves out a layer
    of the vessel, by choice or by mistake, and its flow rate is that of the inner part.
    """
    inner, outer = _sums(errors, "inner", "outer")
    return outer > 0.4 * inner


def is_significant(errors: Sequence[WallError], area: float) -> bool:
    """Whether the wall's voxels differ from whole ones by more than their noise, in any frame or
    in the sum of all. ``area`` pixels share one noise value."""
    area = max(area, 1)
    voxels = any(e.chi_square > e.count + 5 * (2 * area * e.count) ** 0.5 for e in errors)
    total = sum(each.departure for each in errors)
    noise = (area * sum(each.noise**2 for each in errors)) ** 0.5
    return voxels or abs(total) > 3.5 * noise + _SHADING * abs(sum(each.band for each in errors))
