"""A source's vessel: its wall, and in each frame the fluid velocity beside it, with its errors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.core.type_b import unset
from uqflow.derive.flow import Flow, Region
from uqflow.fields.lumen import segment
from uqflow.fields.wall.edges import Picture
from uqflow.fields.wall.finding import DRAWN, GUESSED
from uqflow.fields.wall.point_spread import PointSpread
from uqflow.fields.wall.profile import NUDGE, Fitted, Phases, Profile
from uqflow.fields.wall.surface import NoWallError, box_around
from uqflow.fields.wall.vessel import Snapshot, Vessel
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.field_error import FieldError, Part
from uqflow.uncertainty.source import Source

WALL = Source("wall", "Position of the wall")
WALL_NOISE = replace(WALL, type="A", is_noise=True)
RESOLUTION = Source("resolution", "Resolution of the profile at the wall")
SAMPLES = 16
"""Realisations of each random source. Their scatter is pooled along the wall."""

_MARGIN = 6  # voxels around the mask: the fits' reach, and room for the wall to move
_PROPERTIES = {"density": "kg m-3", "kinematic_viscosity": "m2 s-1"}


@dataclass(frozen=True)
class Beside:
    """One frame at the wall: the ``profile``, and the fluid velocity as it is ``fitted`` with the
    wall where it is, and ``widened`` with the wall a little further out."""

    snapshot: Snapshot
    profile: Profile
    fitted: Fitted
    widened: Fitted

    def wall_effects(self, change: Array, is_summed: bool = False) -> list[Effect]:
        """What the wall's errors do to a quantity ``(patch, …)`` that `widened` gives a ``change``;
        or, if it ``is_summed``, to its sum over the patches."""
        wall = self.profile.wall
        slope = change / (NUDGE * wall.surface.cell)
        path = "rp,p...->r..." if is_summed else "rp,p...->rp..."
        return [
            Effect.of(WALL_NOISE, np.einsum(path, wall.noise, slope), sampled=True),
            Effect.of_modes(WALL, np.einsum(path, wall.doubts, slope)),
        ]


@dataclass(frozen=True, eq=False)
class Lumen:
    """The ``vessel`` of a ``flow``, within the ``region`` of its nodes.

    ``masks`` names the source's field that marks the fluid, if that differs between frames.
    """

    flow: Flow
    region: Region
    vessel: Vessel
    masks: str | None

    @classmethod
    def of(cls, flow: Flow, result: Result) -> "Lumen":
        """Find the wall, once for all quantities. Raises `InputError` if the source has none."""
        if result not in _FOUND:
            _FOUND[result] = cls._find(flow, result)
        return _FOUND[result]

    @classmethod
    def _find(cls, flow: Flow, result: Result) -> Self:
        if min(flow.grid.shape) < 4:
            raise InputError("a wall needs at least four nodes along each axis of the field.")
        lumen, guess_std, name = _rough_lumen(flow, result)
        region, spacing = box_around(lumen, _MARGIN), np.abs(flow.grid.spacing)
        read = partial(_snapshot, flow, region, name)
        spread = _spread(flow, region, lumen[region])
        try:
            vessel = Vessel.find(read, flow.frames, lumen[region], spacing, guess_std, spread)
        except NoWallError:
            raise InputError(
                "the fluid has no wall within the field, or is under three voxels wide; give the "
                "source a mask that marks the fluid."
            ) from None
        duration = _duration(flow)
        stated = flow.source.settings.get("kinematic_viscosity")
        viscosity = flow.settings.kinematic_viscosity or stated
        if vessel.harmonic and duration and viscosity:
            omega = 2 * math.pi * vessel.harmonic / duration
            vessel = replace(vessel, stokes=math.sqrt(2 * viscosity / omega))
        elif vessel.harmonic and viscosity and is_scan(flow):
            result.warn(
                "The flow pulses, but its frames have no times, so the thickness of its boundary "
                "layer is not known; give --period."
            )
        _describe(vessel, result)
        return cls(flow, region, vessel, name)

    def beside(self, frame: int) -> Beside:
        snapshot = _snapshot(self.flow, self.region, self.masks, frame)
        profile = self.vessel.profile(snapshot, frame)
        fits = (each.fit(snapshot.velocity, snapshot.phases) for each in (profile, profile.widened))
        return Beside(snapshot, profile, *fits)

    def errors(self, frame: int) -> Iterator[tuple[FieldError, Array]]:
        """Each source, with its realisations ``(realisation, component, *voxels)``. The scan's
        own line for partial volume is left out, since the fit models that."""
        for error in self.flow.errors:
            if error.source.key != "partial_volume":
                batches = self.flow.batches(error, frame, SAMPLES, self.region)
                yield error, np.nan_to_num(np.concatenate(list(batches)), copy=False)


_FOUND = WeakKeyDictionary[Result, Lumen]()


def is_scan(flow: Flow) -> bool:
    return "velocity" in flow.source


def mask_name(flow: Flow) -> str | None:
    """The source's field that tells fluid from solid. A mask in a scan's volume is only a plane."""
    names = ["fluid", *["mask"] * (not is_scan(flow) or flow.grid.ndim == 2)]
    return next((name for name in names if name in flow.source), None)


def marked_fluid(flow: Flow, name: str, part: Part) -> Array:
    """A scan's mask marks the fluid, and that of PIV the solid."""
    return np.asarray((part.read(flow.source, name) != 0) == (name == "fluid" or is_scan(flow)))


def frame_weights(flow: Flow) -> Array:
    """Each chosen frame's share of a time mean. In a whole cycle it stands for half the time to
    either neighbour; otherwise all count alike."""
    count, times = len(flow.frames), flow.times
    if not flow.cycle or times is None or count != len(times):
        return np.full(count, 1 / count)
    steps = np.diff(times, append=times[0] + flow.cycle)
    return np.asarray((steps + np.roll(steps, 1)) / (2 * flow.cycle))


def property_errors(
    flow: Flow, names: tuple[str, ...]
) -> tuple[list[tuple[Source, float]], list[str]]:
    """For a quantity that is proportional to these properties of the fluid, each stated source
    with its relative std, and the entries of ``not_covered`` for the others."""
    stated, missing = [], []
    for name in names:
        label = name.replace("_", " ").capitalize()
        if (term := getattr(flow.settings.type_b, name)) is None:
            missing.append(unset(label, name))
        else:
            value = flow.fluid_property(name, "its Type B term")
            source = term.source(name, label, value, _PROPERTIES[name])
            stated.append((source, (source.input_std or 0) / value))
    return stated, missing


def _duration(flow: Flow) -> float | None:
    """The time that the chosen frames stand for."""
    count, period = len(flow.frames), flow.cycle or flow.settings.period
    if flow.times is not None and count > 1:
        return float(abs(np.diff(flow.times[flow.frames]).mean()) * count)
    return period


def _rough_lumen(flow: Flow, result: Result) -> tuple[Array, float, str | None]:
    """A mask of the fluid, the std of its outline, and its field if that has one for each frame."""
    if name := mask_name(flow):
        count = sum(marked_fluid(flow, name, Part(frame)) * 1 for frame in flow.frames)
        if not np.any(count):
            raise InputError(f"'{name}' marks no fluid.")
        differs = np.any((count > 0) & (count < len(flow.frames)))
        return np.asarray(2 * count >= np.max(count)), DRAWN, name if differs else None
    if not is_scan(flow):
        raise InputError(
            "wall shear needs a wall, and this source marks none; derive it from a PIV measurement "
            "with a 'mask' of the solid. A gap, or the edge of the particles' cloud, is no wall."
        )
    square, noise, shine = np.zeros((3, *flow.grid.shape))
    for frame in flow.frames:
        square += np.sum(np.nan_to_num(_raw(flow, frame, (), "velocity")) ** 2, axis=0)
        noise += np.sum(np.nan_to_num(_raw(flow, frame, (), "velocity_noise_std")) ** 2, axis=0)
        shine += np.abs(_raw(flow, frame, (), "magnitude")).mean(axis=0)
    chance = 4 * math.sqrt(2 / (len(flow.frames) * len(flow.components)))
    lumen = segment(shine * np.sqrt(np.maximum(square - noise, 0)), square > noise * (1 + chance))
    if not lumen.any():
        raise InputError("no flow stands out from the noise; give the scan a 'fluid'.")
    result.warn(
        "The scan has no 'fluid', so the vessel was found from its magnitude and speed. Check its "
        "wall in the report.",
        "note",
    )
    return lumen, GUESSED, None


def _raw(flow: Flow, frame: int, region: Region, name: str) -> Array:
    """A scan's field by component, outside the fluid too."""
    values = Part(frame, region).read(flow.source, name)
    return np.array([each.of(values) for each in flow.components.values()], float)


def _snapshot(flow: Flow, region: Region, mask: str | None, frame: int) -> Snapshot:
    source, part = flow.source, Part(frame, region)
    lumen = None if mask is None else marked_fluid(flow, mask, part)
    if not is_scan(flow):
        return Snapshot(flow.velocity(frame, region), lumen=lumen)
    images = np.hypot(part.read(source, "image_real"), part.read(source, "image_imag"))
    variance = part.read(source, "image_variance")
    if "encoding" in source.dims("image_real"):
        # No encoding of a balanced scheme is free of velocity.
        is_balanced = source.settings.get("scheme") == "balanced"
        images, variance = images.mean(axis=0) if is_balanced else images[0], variance[0]
    noise = math.sqrt(np.median(np.nan_to_num(variance[::2, ::2])) / 2)
    velocity, vencs = _raw(flow, frame, region, "velocity"), source.settings.get("venc")
    vencs = np.ravel(vencs or np.nanmax(np.abs(velocity)))
    venc = np.array([vencs[min(c.index or 0, len(vencs) - 1)] for c in flow.components.values()])
    magnitude = Picture(np.nan_to_num(images).astype(float), noise)
    return Snapshot(velocity, Phases(magnitude, np.pi / venc), lumen)


def _spread(flow: Flow, region: Region, lumen: Array) -> PointSpread:
    """A vector of PIV is a point. Correlated noise shows that a scan was interpolated."""
    if not is_scan(flow):
        return PointSpread("point")
    noise = next((each for each in flow.errors if each.source.key == "noise"), None)
    if noise is None:
        return PointSpread()
    errors = np.concatenate(list(flow.batches(noise, flow.frames[0], SAMPLES, region))) * lumen
    neighbours = []
    for axis in range(2, errors.ndim):
        first, second = np.delete(errors, 0, axis), np.delete(errors, -1, axis)
        both = np.sum((first**2 + second**2) * (first * second != 0)) / 2
        correlation = float(np.sum(first * second) / both) if both else 0.0
        # White noise must not pass for interpolation, so it takes three stds of the sample's.
        neighbours.append(correlation * (correlation**2 * np.count_nonzero(first * second) > 9))
    return PointSpread.of_noise(neighbours)


def _describe(vessel: Vessel, result: Result) -> None:
    wall = vessel.wall
    walled, spread = ~wall.is_open, wall.spread
    result.findings |= {
        "wall_position_std": float(np.sqrt(wall.patches.mean(wall.std**2, walled))),
        "wall_seen_share": float(wall.patches.mean(wall.seen, walled)),
        "wall_motion": vessel.motion * wall.surface.cell,
        "stokes_layer": vessel.stokes,
        "point_spread": spread.kind + ", filtered" * (spread.taper > 0),
    }
