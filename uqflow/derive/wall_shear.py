"""Wall shear stress, with its time mean and its oscillatory index.

The fluid pulls on the wall with τ = μ·∂u/∂d, where d is the depth into the fluid and u the velocity
along the wall. The slope is that of the no-slip profile of `uqflow.fields.wall.profile`.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Label, Result
from uqflow.derive.curves import add_curve
from uqflow.derive.flow import Flow
from uqflow.derive.output import write_axes, write_field, write_frame_axis
from uqflow.derive.settings import DeriveSettings
from uqflow.derive.vessel import RESOLUTION, Lumen, frame_weights, is_scan, property_errors
from uqflow.fields.wall.patches import Patches
from uqflow.fields.wall.profile import Profile
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.excess import excess_variance
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import Uncertain

SMOOTHING = Source("smoothing", "Smoothing along the wall")
NOISE_BIAS = Source("noise_bias", "What noise adds to a magnitude")
_PROPERTIES = ("density", "kinematic_viscosity")
_UNRESOLVED = 0.25
"""If a thinner layer changes the mean by more than this share, the profile is not resolved."""
_MOSTLY = 0.75  # a short vessel's two ends alone take up to a quarter of its wall
_BYTES_PER_NODE = 3000


def derive(flow: Flow, settings: DeriveSettings, runner: Runner, result: Result) -> None:
    """Write the group ``wall``, and the mean and peak of the stress's magnitude over the wall."""
    viscosity = float(np.prod([flow.fluid_property(name, "wall shear") for name in _PROPERTIES]))
    lumen, weights = Lumen.of(flow, result), frame_weights(flow)
    write_axes(flow.axes, result)
    mesh, lead = _Mesh.of(lumen), write_frame_axis(flow, result)
    mesh.write(lumen, result)
    stated, omitted = property_errors(flow, _PROPERTIES)
    work, memory = (
        partial(_frame, lumen, viscosity, stated),
        _BYTES_PER_NODE * lumen.vessel.trust.size,
    )
    label = Label((*lead, "node", "component"), "Pa", "shear stress on the wall, along x, y, z")
    curve, total = [], None
    for index, frame in enumerate(runner.map("Wall shear", work, len(weights), memory)):
        at = (index, len(weights)) if lead else None
        write_field(result, "wall/shear_stress", label, mesh.at_nodes(frame.local[:, :3]), at)
        curve.append(frame.mean)
        total = _added(total, frame.local, weights[index])
    assert total is not None
    for name, unit, text, quantity in (
        ("mean_shear_stress", "Pa", "time mean of the shear stress's magnitude", total[:, 3]),
        ("osi", "1", "oscillatory shear index", total.apply(_oscillation)),
    ):
        write_field(result, f"wall/{name}", Label(("node",), unit, text), mesh.at_nodes(quantity))
    omitted += _omitted(flow, result)
    fitted = result.findings["wall_fitted_share"] = float(mesh.patches.mean(mesh.is_fitted))
    if fitted < _MOSTLY:
        omitted.append("the part of the mask's edge that has no fit")
        result.warn(
            f"The wall shear stress is that of {fitted:.0%} of the mask's edge. Elsewhere the flow "
            "goes on beyond it, or too few velocities lie beside it."
        )
    text = "wall shear stress's magnitude, as a mean over the wall"
    names = ("wall_shear_stress", "mean_wall_shear_stress", "peak_wall_shear_stress")
    mean = add_curve(flow, result, names, Label(lead, "Pa", text), curve, omitted)
    if mean.std_of(RESOLUTION.key) > _UNRESOLVED * mean.value:
        result.warn(
            "The boundary layer is too thin for these nodes: a thinner one fits too, and changes "
            f"the wall shear stress by {mean.std_of(RESOLUTION.key) / mean.value:.0%}. The true "
            "stress may lie above the interval; measure with a finer grid.",
            "serious",
        )


def _omitted(flow: Flow, result: Result) -> list[str]:
    omitted = ["a boundary layer much thinner than half a node's spacing, as in turbulent flow"]
    if absent := [
        axis for axis, name in zip("xyz", "uvw", strict=True) if name not in flow.components
    ]:
        omitted.append(f"the stress along {' and '.join(absent)}, which was not measured")
        if flow.grid.ndim == 3:
            result.warn(f"No velocity along {' and '.join(absent)} was measured; it counts as 0.")
    if flow.grid.ndim == 2:
        omitted.append("the tilt of a wall that does not cross the plane at right angles")
    if not is_scan(flow):
        omitted.append("the bias of interrogation windows that overlap the wall")
    return omitted


@dataclass(frozen=True)
class _Frame:
    """One frame's stress: ``local`` is ``(patch, 4)``, its components and then its magnitude, on
    the typical wall's patches. ``mean`` is the magnitude's over the wall."""

    local: Uncertain
    mean: Uncertain


def _frame(
    lumen: Lumen, viscosity: float, stated: list[tuple[Source, float]], index: int
) -> _Frame:
    """The stress and its budget in the ``index``-th chosen frame.

    τ is linear in the fluid velocity, so each source's realisations go through the same fit.
    ``viscosity`` is μ in Pa·s, and ``stated`` holds Type B sources with their relative stds.
    """
    flow = lumen.flow
    beside = lumen.beside(flow.frames[index])
    profile, patches = beside.profile, beside.profile.wall.patches
    stresses = partial(_stresses, flow, viscosity)
    (value,), (thinner,) = stresses(profile, beside.fitted.values[None])
    (widened,), (widened_thinner,) = stresses(profile.widened, beside.widened.values[None])
    effects = beside.wall_effects(widened - value)
    chance = {RESOLUTION: np.zeros(value.shape), SMOOTHING: np.zeros(value.shape)}
    for error, errors in lumen.errors(flow.frames[index]):
        near = errors.reshape(*errors.shape[:2], -1)[..., profile.voxels].mT
        plain, rich = stresses(profile, near * beside.fitted.gains[:, None])
        plain -= flow.stretch(error.source) * value
        effects.append(Effect.of(error.source, plain, sampled=flow.count(error) is None))
        if error.source.is_noise:
            chance[RESOLUTION] += np.mean((rich - plain) ** 2, axis=0)
            chance[SMOOTHING] += np.mean(_detail(profile, plain.swapaxes(0, 1)) ** 2, axis=1)

    # What the thinner layer changes in the mean counts as far as the wall's own error does not
    # explain it. What it or a finer fit changes locally counts as far as it is more than noise.
    shares, along = profile.is_fitted, _unit(value)
    gain, with_wall = (
        patches.mean(np.sum(change * along, axis=1), shares)
        for change in (thinner - value, widened_thinner - widened - thinner + value)
    )
    explained = beside.wall_effects(np.full(len(patches), with_wall / len(patches)), is_summed=True)
    common = along * gain
    left = np.sqrt(excess_variance(gain, explained[-1].variance)) * np.sign(gain)
    pool = partial(_pooled, patches)
    effects.append(Effect.of(RESOLUTION, [along * left]))
    for source, change in (
        (RESOLUTION, thinner - value - common),
        (SMOOTHING, _detail(profile, value)),
    ):
        size = np.sqrt(excess_variance(change, chance[source], pool) / (pool(change**2) + 1e-100))
        effects.append(Effect.of(source, [size * change]))
    effects += [Effect.of(source, [share * value]) for source, share in stated]

    local = _with_magnitude(Uncertain(value, tuple(effects)))
    mean = local[:, 3].apply(lambda each: patches.mean(each.T, shares))
    if patches is not (typical := lumen.vessel.wall.patches):
        local = local[patches.nearest_to(typical)]
    return _Frame(local, mean)


def _stresses(flow: Flow, viscosity: float, profile: Profile, values: Array) -> list[Array]:
    """τ ``(realisation, patch, 3)`` in Pa from fluid velocities ``(realisation, voxel,
    component)``, without the thinner layer and with it."""
    patches, count = profile.wall.patches, len(values)
    normals = _along_xyz(
        flow, patches.surface.normals[patches.centres] * np.sign(flow.grid.spacing)
    )
    columns = values.swapaxes(0, 1).reshape(values.shape[1], -1)
    placed = np.eye(3)[["uvw".index(name) for name in flow.components]]
    found = []
    for coefficients in profile.coefficients(columns):
        slopes = (profile.slopes @ coefficients).reshape(len(patches), count, -1) @ placed
        across = np.einsum("pra,pa->pr", slopes, normals)
        tangential = slopes - across[..., None] * normals[:, None]
        found.append(viscosity * tangential.swapaxes(0, 1) * profile.is_fitted[:, None])
    return found


def _along_xyz(flow: Flow, vectors: Array) -> Array:
    """``(…, 3)`` from vectors along the arrays' axes."""
    return np.asarray(vectors @ np.eye(3)[["xyz".index(name) for name in flow.axes]])


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-100))


def _pooled(patches: Patches, values: Array) -> Array:
    return np.asarray(patches.wide @ values)


def _detail(profile: Profile, values: Array) -> Array:
    """What smoothing takes from a field ``(patch, …)``, judged by smoothing it once more."""
    detail = values - profile.wall.patches.smoothed(values, profile.is_fitted)
    return np.asarray((detail.T * profile.is_fitted).T)


def _with_magnitude(stress: Uncertain) -> Uncertain:
    """``(patch, 4)`` from ``(patch, 3)``.

    Noise raises a magnitude. That is measured by adding it once more, with both signs, and taken
    off. Where the true stress is zero this finds only about half of it, so as much stays in doubt.
    """
    size = partial(np.linalg.norm, axis=-1, keepdims=True)
    value, effects = stress.value, []
    bias = np.zeros((len(value), 1))
    for effect in stress.effects:
        up, down = size(value + effect.errors), size(value - effect.errors)
        if effect.source.is_noise:
            bias += np.mean(up + down, axis=0) / 2 - size(value)
        both = np.concatenate([effect.errors, (up - down) / 2], axis=-1)
        effects.append(replace(Effect.of(effect.source, both), samples=effect.samples))
    effects.append(Effect.of(NOISE_BIAS, [np.hstack([0 * value, bias])]))
    return Uncertain(np.hstack([value, np.maximum(size(value) - bias, 0)]), tuple(effects))


def _added(total: Uncertain | None, frame: Uncertain, weight: float) -> Uncertain:
    """A running time mean. Realisations of one number belong together over the frames."""
    effects = [effect.scaled(weight) for effect in frame.effects]
    if total is None:
        return Uncertain(weight * frame.value, tuple(effects))
    pairs = zip(total.effects, effects, strict=True)
    summed = (so_far.mapped(partial(np.add, effect.errors)) for so_far, effect in pairs)
    return Uncertain(total.value + weight * frame.value, tuple(summed))


def _oscillation(means: Array) -> Array:
    """OSI = (1 − |mean τ| / mean |τ|) / 2, from time means ``(…, 4)``."""
    ratio = np.linalg.norm(means[..., :3], axis=-1) / np.maximum(means[..., 3], 1e-100)
    return np.asarray(np.clip(1 - ratio, 0, 1) / 2)


@dataclass(frozen=True)
class _Mesh:
    """The nodes of the typical wall that are ``kept``: those that the fit reaches."""

    patches: Patches
    is_fitted: Array
    kept: Array

    @classmethod
    def of(cls, lumen: Lumen) -> "_Mesh":
        profile = lumen.vessel.typical
        patches = profile.wall.patches
        kept = patches.blend @ profile.is_fitted > 0.5
        if not kept[patches.surface.faces].all(axis=1).any():
            raise InputError(
                "the flow goes on beyond the mask's edge, or too few nodes lie beside it, so it "
                "has no wall to fit; give a mask of the whole vessel."
            )
        return cls(patches, profile.is_fitted, kept)

    def at_nodes(self, quantity: Uncertain) -> list[Array]:
        """Its value, std and noise std. A sampled variance is pooled over the nearest patches."""
        blend = self.patches.blend[self.kept] * self.is_fitted
        blend = blend / blend.sum(axis=1)[:, None]
        noise = self.patches.smoothed(quantity.noise_std**2, self.is_fitted)
        whole = quantity.std**2 - quantity.noise_std**2 + noise
        return [blend @ quantity.value, np.sqrt(blend @ whole), np.sqrt(blend @ noise)]

    def write(self, lumen: Lumen, result: Result) -> None:
        flow, surface, kept = lumen.flow, self.patches.surface, self.kept
        signs, ndim = np.sign(flow.grid.spacing), flow.grid.ndim
        corner = [
            axis[part.start] for axis, part in zip(flow.axes.values(), lumen.region, strict=True)
        ]
        faces = (np.cumsum(kept) - 1)[surface.faces[kept[surface.faces].all(axis=1)]]
        vectors, nodes = ("node", "component"), ("node",)
        size = ("m2", "area") if ndim == 3 else ("m", "length")
        for name, label, values in (
            (
                "position",
                Label(vectors, "m", "x, y, z"),
                _along_xyz(flow, corner + signs * surface.points),
            ),
            (
                "position_std",
                Label(nodes, "m", "standard uncertainty along the normal"),
                self.patches.blend @ lumen.vessel.wall.std,
            ),
            (
                "normal",
                Label(vectors, "1", "unit normal, out of the fluid"),
                _along_xyz(flow, -signs * surface.normals),
            ),
            (
                "area",
                Label(nodes, size[0], f"the wall's {size[1]} that the node stands for"),
                surface.areas,
            ),
        ):
            result.put(f"wall/{name}", label, values[kept])
        label = Label(("face", "corner"), "1", "the nodes of each face, counted from 0")
        result.put("wall/faces", label, faces.astype(np.int32))
