"""Join a magnitude and the components' phases into the complex images of a measurement."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.units import conversion_factor
from uqflow.formats.disk import lazy
from uqflow.formats.importers.mri.settings import MriImport
from uqflow.formats.importers.notes import Notes
from uqflow.mri.measurement import Measurement

Frames = Callable[[int], Array]
"""Gives one frame of real images, as ``(repetition, slice, z, y, x)``."""

_ORDER = ("frame", "encoding", "repetition", "slice", "z", "y", "x")
_ROUNDING, _IMPLAUSIBLE = 1.1, 4.0
"""Multiples of the venc. Values up to the first are taken as rounded or offset-corrected, and
values beyond the second as being in another unit. Those in between have been unwrapped."""
_AIR = 0.05
VELOCITY_UNITS = {"cm/s": "cm/s", "cm/sec": "cm/s", "mm/s": "mm/s", "mm/sec": "mm/s", "m/s": "m/s"}
"""By their spellings in headers."""


@dataclass(frozen=True)
class Scale:
    """What an image's values mean: ``(value − zero) · factor`` is a velocity in m/s if
    ``is_velocity``, and otherwise a phase in rad. ``words`` say so to the user."""

    factor: float
    zero: float
    is_velocity: bool
    words: str

    @classmethod
    def of_phase(cls, low: float, high: float) -> "Scale":
        """For the values ``low`` at −π and ``high`` at π."""
        words = f"phase, {low:g} to {high:g} is −π to π"
        return cls(2 * np.pi / (high - low), (low + high) / 2, False, words)

    @classmethod
    def of_velocity(cls, unit: str) -> "Scale":
        known = {"m/s": 1.0, "cm/s": 1e-2, "mm/s": 1e-3}
        factor = known.get(unit) or conversion_factor(unit, "m s-1")
        return cls(factor, 0.0, True, f"velocity in {unit}")

    @classmethod
    def from_flags(cls, settings: MriImport) -> "Scale | None":
        if settings.phase_range is not None and settings.velocity_unit is not None:
            raise InputError(
                "Images hold phase or velocity; drop --phase-range or --velocity-unit."
            )
        if settings.velocity_unit is not None:
            return cls.of_velocity(settings.velocity_unit)
        return None if settings.phase_range is None else cls.of_phase(*settings.phase_range)


@dataclass(frozen=True)
class Component:
    """The images of one velocity component. ``venc`` (m/s) and ``direction`` (an image axis such
    as ``-z``) are the header's. ``name`` tells the user where the images came from.
    ``magnitude`` is the encoding's own, which turbulence darkens; None for the reference's."""

    name: str
    frames: Frames
    scale: Scale
    venc: float | None = None
    direction: str | None = None
    magnitude: Frames | None = None


@dataclass(frozen=True)
class FlowImages:
    """What the readers of images hand on.

    Attributes
    ----------
    shape : ``(frame, repetition, slice, z, y, x)``.
    pixel_size : in m, as ``(z, y, x)``; z is ignored where there is one plane.
    t, period : in s.
    affine : ``(4, 4)``, from the indices (x, y, z or slice, 1) to NIfTI's coordinates in mm, which
        rise toward the patient's right, front and head.
    fluid : ``([frame,] z, y, x)``, where the source marks it.
    scratch : whatever must live for as long as the frames can be read.
    """

    shape: tuple[int, ...]
    components: list[Component]
    magnitude: Frames | None
    pixel_size: tuple[float, ...] | None = None
    t: Array | None = None
    period: float | None = None
    affine: Array | None = None
    fluid: Array | None = None
    scratch: object = None


def to_measurement(images: FlowImages, settings: MriImport, notes: Notes) -> Measurement:
    """The images as a measurement, read a frame at a time. ``--venc`` is applied here, because
    it is needed to turn a velocity into a phase."""
    count = len(images.components)
    if settings.venc is not None and len(settings.venc) not in (1, count):
        raise InputError(f"--venc has {len(settings.venc)} values for {count} components.")
    components = []
    for number, component in enumerate(images.components):
        if settings.venc is not None:
            component = _with_venc(component, settings.venc[number % len(settings.venc)], notes)
        components.append(_checked(component, images.shape[0], notes))
        venc = "not stated" if component.venc is None else f"{100 * component.venc:g} cm/s"
        notes.facts[f"Component {number + 1}"] = (
            f"{component.name}: {component.scale.words}; venc {venc}; "
            f"direction {component.direction or 'not stated'}"
        )
    if images.magnitude is None:
        notes.warn(
            "There is no magnitude image. Signal was told from air by how smooth the phase is, and "
            "taken to be equally strong everywhere, so the noise is not known pixel by pixel."
        )

    @lru_cache(maxsize=1)
    def frame(number: int) -> Array:
        phases = [_phase(component, number) for component in components]
        magnitude = images.magnitude(number) if images.magnitude else _signal(np.stack(phases))
        image = _complex(magnitude, phases)
        for encoding, (component, phase) in enumerate(zip(components, phases, strict=True), 1):
            if component.magnitude is not None:
                image[encoding] = _complex(component.magnitude(number), [phase])[1]
        if not image[0].any():
            raise InputError(f"Frame {number} has no signal in any pixel; export the scan again.")
        return image

    shape = (images.shape[0], count + 1, *images.shape[1:])
    image = lazy.along(0, shape, np.complex64, lambda number, rest: frame(number)[rest])
    unused = [axis for axis, size in enumerate(shape[:-2]) if size == 1]
    vencs = tuple(component.venc for component in components if component.venc)
    directions = tuple(component.direction for component in components if component.direction)
    pixel_size = images.pixel_size and images.pixel_size[shape[-3] == 1 :]
    return Measurement(
        axes=tuple(name for axis, name in enumerate(_ORDER) if axis not in unused),
        image=lazy.without_axes(image, unused),
        venc=vencs if len(vencs) == count else None,
        pixel_size=pixel_size if pixel_size and all(0 < e < np.inf for e in pixel_size) else None,
        directions=directions if len(directions) == count else None,
        t=images.t,
        period=images.period,
        fluid=images.fluid if shape[-3] > 1 else None,
    )


def _with_venc(component: Component, venc: float, notes: Notes) -> Component:
    if component.venc is not None and not np.isclose(venc, component.venc):
        notes.warn(f"The venc given, {venc:g} m/s, replaces the header's {component.venc:g} m/s.")
    return replace(component, venc=venc)


def _phase(component: Component, frame: int) -> Array:
    """One frame of a component in rad. A velocity v becomes π v / venc."""
    scale = component.scale
    factor = scale.factor * (np.pi / (component.venc or np.nan) if scale.is_velocity else 1)
    return np.asarray((component.frames(frame) - scale.zero) * factor, np.float32)


def _checked(component: Component, frames: int, notes: Notes) -> Component:
    """Compare the component's values with its venc, which shows a wrong unit or scale.

    A complex image holds phases within ±π only. Velocities that were already unwrapped get a venc
    that holds them all, since they would be wrapped again otherwise.
    """
    scale = component.scale
    if scale.is_velocity and component.venc is None:
        raise InputError(
            f"{component.name} holds {scale.words}, but its venc is not stated; give --venc, such "
            "as '150 cm/s'."
        )
    sizes = (np.abs(_phase(component, frame)) for frame in range(frames))
    reach = max(float(size[np.isfinite(size)].max(initial=0)) for size in sizes) / np.pi
    cure = "check --phase-range, or --velocity-unit and --venc"
    read = f"Read as {scale.words}, {component.name} reaches {reach:.3g} times the venc"
    if reach > (_IMPLAUSIBLE if scale.is_velocity else _ROUNDING):
        unwrapped = "" if scale.is_velocity else ". Give unwrapped images as velocity"
        raise InputError(f"{read}; {cure}{unwrapped}.")
    if reach < 0.05:
        notes.warn(f"{read} at most, which is very little; {cure}.")
    if reach <= _ROUNDING or component.venc is None:
        return component
    wider = 1.25 * reach * component.venc
    notes.warn(
        f"{read}, so it has been unwrapped or filtered. It is stored with a venc of {wider:.3g} "
        "m/s, which keeps its velocities; do not give --venc to mri-ut."
    )
    return replace(component, venc=wider)


def _complex(magnitude: Array, phases: list[Array]) -> Array:
    """``(encoding, …)``. A pixel that is NaN in any image has no signal."""
    is_known = np.isfinite(magnitude) & np.isfinite(phases).all(axis=0)
    level = np.where(is_known, magnitude, 0).astype(np.float32)
    if level.min() < -0.05 * level.max():
        raise InputError("the magnitude has negative values; check which image is the magnitude.")
    level = np.maximum(level, 0)
    image = np.empty((len(phases) + 1, *level.shape), np.complex64)
    image[0] = level
    for encoding, phase in zip(image[1:], np.where(is_known, phases, 0), strict=True):
        encoding.real, encoding.imag = level * np.cos(phase), level * np.sin(phase)
    return image


def _signal(phases: Array) -> Array:
    """A stand-in for the magnitude: 1 in tissue and fluid, and `_AIR` where the phase is random.

    The phase's second difference is small wherever there is signal, even across a velocity
    gradient. The mean of its cosine over 5 × 5 pixels is near 1 there, and near 0 in air. Patches
    that signal encloses count as signal, since they may be narrow vessels.
    """
    from scipy import ndimage

    phases = np.nan_to_num(phases)
    bends = [np.roll(phases, 1, axis) + np.roll(phases, -1, axis) - 2 * phases for axis in (-2, -1)]
    smoothness = ndimage.uniform_filter(np.cos(bends).mean(axis=(0, 1)), 5, axes=(-2, -1))
    planes = smoothness.reshape(-1, *smoothness.shape[-2:]) > 0.5
    inside = np.reshape([ndimage.binary_fill_holes(plane) for plane in planes], smoothness.shape)
    return np.where(inside, 1.0, _AIR)
