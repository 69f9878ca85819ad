"""A phase-contrast scan from the images that a reader has listed."""

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.mri.images.cycle import check_count, cycle_length
from uqflow.formats.importers.mri.images.directions import image_axes
from uqflow.formats.importers.mri.images.flow_images import Component, FlowImages, Frames, Scale
from uqflow.formats.importers.mri.images.image_type import ONLY_ANGIOGRAM
from uqflow.formats.importers.mri.images.planes.plane import Planes
from uqflow.formats.importers.mri.images.planes.stacks import (
    Stack,
    axes_of,
    choose,
    listing,
    stacks_of,
)
from uqflow.formats.importers.mri.settings import MriImport
from uqflow.formats.importers.notes import Notes


def to_images(source: Planes, settings: MriImport, notes: Notes) -> FlowImages:
    """Find one scan's magnitude and phase series among the images of a source.

    They are sorted into stacks of one kind, geometry and encoding. Each phase stack becomes a
    velocity component with its venc, direction and scale. Pixels are read only when a frame is
    asked for. What was taken goes into ``notes``.
    """
    stacks = stacks_of(source)
    phases, magnitude = choose(stacks, settings.series)
    used = [*phases, *([magnitude] if magnitude else [])]
    _check_complete(used)
    first, planes = phases[0].first, len(phases[0].slices)
    notes.facts["Format"] = (
        f"{source.format}; {len(used)} of its {len(stacks)} sets of images were taken"
    )
    if magnitude is not None:
        notes.facts["Magnitude"] = f"series {magnitude.first.series}"
        if magnitude.first.kind == "angiogram":
            notes.warn(ONLY_ANGIOGRAM)
    is_volume = planes > 1 and (first.is_volume or (len(phases) >= 3 and _is_even(phases[0])))
    if is_volume and not _is_even(phases[0]):
        raise InputError(f"Slices of series {first.series} are missing; export all of it.")
    shape = (1, *((1, planes) if is_volume else (planes, 1)), *first.shape)
    t = _times(used, settings, notes)
    check_count(len(phases[0].slices[0]), first.frames, t, settings)
    directions = [None if settings.directions else stack.first.direction for stack in phases]
    names = image_axes(directions, axes_of(first), notes)
    gap = np.linalg.norm(np.ptp(phases[0].positions, axis=0)) / max(1, planes - 1)
    return FlowImages(
        shape=(len(phases[0].slices[0]), *shape),
        components=[
            _component(source, stack, magnitude, shape, name, settings)
            for stack, name in zip(phases, names, strict=True)
        ],
        magnitude=_frames(source, magnitude, shape) if magnitude else None,
        pixel_size=tuple(float(e) / 1e3 for e in (gap, *first.spacing)) if first.spacing else None,
        t=t,
        period=None
        if t is None
        else cycle_length(t, first.interval, first.heart_rate, first.frames, settings, notes),
        affine=_affine(phases[0]),
    )


def _check_complete(stacks: list[Stack]) -> None:
    """Every slice of every stack must have the same frames, and have each of them once."""
    counts = {len(planes) for stack in stacks for planes in stack.slices}
    same_slices = len({len(stack.slices) for stack in stacks}) == 1 and all(
        np.allclose(stack.positions, stacks[0].positions, atol=0.1) for stack in stacks
    )
    if len(counts) > 1 or not same_slices:
        raise InputError(
            "Images are missing, since the series differ in their frames or slices; export them "
            f"whole, or name others with --series. They are:{listing(stacks)}"
        )
    for stack in stacks:
        if not all(plane.slope for planes in stack.slices for plane in planes):
            raise InputError(
                f"Images of series {stack.first.series} have a Rescale Slope of 0, which gives "
                "every pixel the same value; export the series again."
            )
        times = [plane.time for plane in stack.slices[0]]
        if any(times) and len(set(times)) < len(times):
            raise InputError(
                f"Series {stack.first.series} holds several images of one slice and trigger time, "
                "which its tags do not tell apart; export each echo, direction or repeat as a "
                "series of its own, and name them with --series."
            )


def _is_even(stack: Stack) -> bool:
    """Whether the slices are evenly spaced, as the planes of a volume are."""
    steps = np.diff(stack.positions, axis=0)
    return bool(np.abs(steps - steps[0]).max() < 0.02 * np.linalg.norm(steps[0]))


def _times(stacks: list[Stack], settings: MriImport, notes: Notes) -> Array | None:
    """The frames' trigger times in s, as their mean over the slices of the first stack."""
    times = np.array([[[p.time or 0 for p in planes] for planes in s.slices] for s in stacks])
    if times.shape[-1] == 1:
        return None
    if not times[0].any():
        cure = " For a stroke volume, give --period." * (settings.period is None)
        notes.warn(
            f"The images have no trigger times, and were put in the order of their numbers.{cure}"
        )
        return None
    t = times[0].mean(axis=0)
    offsets = np.abs(times - times[0])[times.any(axis=(1, 2))]
    if offsets.max() >= 0.75 * np.median(np.diff(t)):
        notes.warn(
            f"The series' trigger times differ by up to {1e3 * offsets.max():.0f} ms; check that "
            "they are of one scan, or name others with --series."
        )
    return np.asarray(t)


def _frames(source: Planes, stack: Stack, shape: tuple[int, ...]) -> Frames:
    return lambda frame: np.reshape(
        [source.values(planes[frame]) for planes in stack.slices], shape
    )


def _component(
    source: Planes,
    stack: Stack,
    magnitude: Stack | None,
    shape: tuple[int, ...],
    direction: str | None,
    settings: MriImport,
) -> Component:
    """One velocity component from a stack of phase images. ``shape`` is a frame's, and
    ``direction`` its image axis.

    GE may store the phase multiplied by the magnitude, which is divided out here.
    """
    first, frames = stack.first, _frames(source, stack, shape)
    name = f"series {first.series}" + f" ({first.direction})" * bool(first.direction)
    scale = Scale.from_flags(settings) or first.scale
    if scale is None:
        values = frames(0)
        raise InputError(
            f"The tags of {name} do not say what its values, {values.min():g} to {values.max():g}, "
            "stand for; give --phase-range (the values at −π and π) or --velocity-unit."
        )
    if not first.is_weighted:
        return Component(name, frames, scale, first.venc, direction)
    if magnitude is None:
        raise InputError(f"The phase of {name} is weighted by its magnitude; export that too.")
    weights = _frames(source, magnitude, shape)

    def unweighted(frame: int) -> Array:
        # Both are whole numbers, so in the darkest pixels their ratio is mostly rounding.
        limit = np.pi / scale.factor
        return np.asarray(np.clip(frames(frame) / np.maximum(weights(frame), 1), -limit, limit))

    return Component(name, unweighted, scale, first.venc, direction)


def _affine(stack: Stack) -> Array | None:
    """The matrix that `FlowImages` describes. DICOM's first two coordinates run against NIfTI's."""
    axes, spacing, positions = axes_of(stack.first), stack.first.spacing, stack.positions
    if axes is None or len(spacing) != 2:
        return None
    step = (positions[-1] - positions[0]) / (len(positions) - 1) if len(positions) > 1 else axes[2]
    columns = np.column_stack([axes[0] * spacing[1], axes[1] * spacing[0], step, positions[0]])
    return np.vstack([columns * [[-1], [-1], [1]], [0, 0, 0, 1]])
