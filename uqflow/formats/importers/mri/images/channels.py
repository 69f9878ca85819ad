"""Sort real arrays into a magnitude and velocity components."""

import re
from dataclasses import dataclass, replace

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.formats.disk import lazy
from uqflow.formats.importers.mri.images.flow_images import Component, FlowImages, Frames, Scale
from uqflow.formats.importers.mri.settings import MriImport
from uqflow.formats.importers.notes import Notes

_ORDER = ("frame", "repetition", "slice", "kz", "ky", "kx")
_USUAL_RANGES = ((-np.pi, np.pi), (-4096, 4096))


@dataclass(frozen=True)
class Channel:
    """Real images with named ``axes``, and what a sidecar or a name says about them.

    ``venc`` is in m/s, and ``direction`` is an image axis such as ``-z``.
    """

    name: str
    array: Sliceable
    axes: tuple[str, ...]
    is_magnitude: bool | None = None
    scale: Scale | None = None
    venc: float | None = None
    direction: str | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """As `FlowImages` orders it."""
        sizes = dict(zip(self.axes, self.array.shape, strict=True))
        return tuple(sizes.get(axis, 1) for axis in _ORDER)

    def frames(self) -> Frames:
        kept = [axis for axis in self.axes if axis != "frame"]
        order = [kept.index(axis) for axis in _ORDER if axis in kept]

        def read(frame: int) -> Array:
            index = tuple(frame if axis == "frame" else slice(None) for axis in self.axes)
            values = np.asarray(self.array[index], np.float32)
            return values.transpose(order).reshape(self.shape[1:])

        return read

    def extremes(self) -> tuple[float, float]:
        """The lowest and the highest finite value of the first frame."""
        values = self.frames()(0)
        finite = values[np.isfinite(values)]
        if not finite.size:
            raise InputError(f"{self.name} holds only NaN or infinity; check it.")
        return float(finite.min()), float(finite.max())

    def by_encoding(self) -> list["Channel"]:
        """One channel for each entry of the encoding axis."""
        if "coil" in self.axes:
            raise InputError(f"{self.name} is real, so its coils cannot be combined; check --axes.")
        if "encoding" not in self.axes:
            return [self]
        axis = self.axes.index("encoding")
        return [
            replace(
                self,
                name=f"{self.name}, encoding {entry}",
                array=lazy.without_axes(lazy.taken(self.array, axis, [entry]), [axis]),
                axes=self.axes[:axis] + self.axes[axis + 1 :],
            )
            for entry in range(self.array.shape[axis])
        ]


def is_named_magnitude(name: str) -> bool | None:
    """True for a name like ``mag``, False for one like ``ph`` or ``vx``, and None if unclear."""
    words = set(re.split(r"[^a-z]+", name.lower()))
    magnitude = bool(words & {"mag", "magn", "magnitude", "modulus"})
    phase = bool(words & {"ph", "pha", "phase", "vel", "velocity", "vx", "vy", "vz"})
    return None if magnitude == phase else magnitude


def to_images(channels: list[Channel], settings: MriImport, notes: Notes) -> FlowImages:
    """Pick the magnitude among ``channels``, and take the others as components in their order.

    With ``--stack`` along another axis than the encodings', channels of one kind are joined.
    """
    channels = _with_roles(channels)
    magnitudes = [channel for channel in channels if channel.is_magnitude]
    phases = [channel for channel in channels if not channel.is_magnitude]
    if not phases:
        raise InputError("The source holds only a magnitude; give its phase or velocity as well.")
    if settings.stack not in (None, "encoding"):
        magnitudes, phases = (_joined(kind, settings.stack) for kind in (magnitudes, phases))
    if len(magnitudes) not in (0, 1, len(phases) + 1):
        raise InputError(
            f"There are {len(magnitudes)} magnitudes ({'; '.join(m.name for m in magnitudes)}); "
            "give one, or the reference's and then each component's. If each encoding has its own "
            "phase, not yet less the reference's, save magnitude · exp(i · phase) as one array."
        )
    for other in (*phases, *magnitudes):
        if other.shape != phases[0].shape:
            raise InputError(
                f"{other.name} has the shape {other.array.shape}, but {phases[0].name} has "
                f"{phases[0].array.shape}; give all images of one scan the same frames and size."
            )
    own: list[Frames | None] = [None] * len(phases)
    if magnitudes:
        notes.facts["Magnitude"] = "; then ".join(magnitude.name for magnitude in magnitudes)
    if len(magnitudes) > 1:
        own = [magnitude.frames() for magnitude in magnitudes[1:]]
        notes.warn(
            "The first magnitude was taken for the reference's, and the rest for the components', "
            "in their order."
        )
    components = [
        Component(c.name, c.frames(), _scale(c, settings, notes), c.venc, c.direction, magnitude)
        for c, magnitude in zip(phases, own, strict=True)
    ]
    return FlowImages(phases[0].shape, components, magnitudes[0].frames() if magnitudes else None)


def _with_roles(channels: list[Channel]) -> list[Channel]:
    """Where nothing names a magnitude, it is what has no negative values, while the phases do."""
    if len(channels) == 1 or any(channel.is_magnitude for channel in channels):
        return channels
    positive = [c.is_magnitude is None and c.extremes()[0] >= 0 for c in channels]
    if all(positive):
        raise InputError(
            "None of the images has negative values, so the magnitude cannot be told from the "
            "phase; give the phase as the source, and the magnitude with --magnitude."
        )
    return [replace(c, is_magnitude=found) for c, found in zip(channels, positive, strict=True)]


def _joined(channels: list[Channel], axis: str | None) -> list[Channel]:
    if len(channels) < 2 or axis is None:
        return channels
    first = channels[0]
    if axis in first.axes or len({(c.axes, c.array.shape, c.direction) for c in channels}) > 1:
        raise InputError(
            f"--stack {axis} joins images of one shape and component that have no such axis yet; "
            "check the sources."
        )
    array = lazy.stacked([channel.array for channel in channels])
    name = f"{first.name} and {len(channels) - 1} more"
    return [replace(first, name=name, array=array, axes=(axis, *first.axes))]


def _scale(channel: Channel, settings: MriImport, notes: Notes) -> Scale:
    """From a flag or a sidecar. Failing both, a phase shows its range where air makes it random."""
    if stated := Scale.from_flags(settings) or channel.scale:
        return stated
    low, high = channel.extremes()
    for ends in _USUAL_RANGES:
        if np.allclose((low, high), ends, rtol=0.03) and max(-low, high) <= ends[1] + 1e-3:
            scale = Scale.of_phase(*ends)
            notes.warn(
                f"Nothing states what the images' values are. From their range they were taken as "
                f"{scale.words}; --phase-range or --velocity-unit settles it."
            )
            return scale
    raise InputError(
        f"Nothing states what the values of {channel.name}, {low:.4g} to {high:.4g}, stand for. "
        "Give --phase-range (pi, 4096, or LOW,HIGH) for a phase, or --velocity-unit."
    )
