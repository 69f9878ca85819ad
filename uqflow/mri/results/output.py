"""Filling the result's fields, a frame at a time.

They hold the moments of the image (the paper's step U5a) and of velocity and flow rate (U5b). A
frame's maps are written as measured, and read back for the corrections, so that a long scan never
sits in memory.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.result import Label, Result
from uqflow.mri.corrections.background import Background
from uqflow.mri.corrections.frames import Corrected, Maps
from uqflow.mri.flow.components import Components
from uqflow.mri.flow.regions import Region, chosen_pixels
from uqflow.mri.flow.velocity import scalar_indices
from uqflow.mri.measurement import Measurement
from uqflow.mri.propagation.frames import MeasuredFrame
from uqflow.mri.quantities.curve import UNITS, RegionCurve
from uqflow.mri.quantities.measurands import Quantities
from uqflow.mri.quantities.sources import BLUR
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.measurand import Measurand
from uqflow.uncertainty.source import Source

_SPEED = "m s-1"
_MAPS = {
    "velocity": (_SPEED, "velocity of the measured data"),
    "velocity_std": (_SPEED, "combined standard uncertainty of velocity"),
    "velocity_noise_std": (_SPEED, "std of velocity from noise alone"),
    "velocity_own_error_std": (_SPEED, "RMS of the reconstruction error of velocity"),
    "velocity_blur_std": (_SPEED, "RMS error of velocity from partial volume and ringing"),
    "background_velocity": (_SPEED, "background, already removed"),
    "background_velocity_std": (_SPEED, "RMS of the background that is left in every frame"),
    "magnitude": ("1", "geometric mean of two encodings"),
    "magnitude_std": ("1", "std of magnitude from noise"),
    "velocity_point_mean": (_SPEED, "mean velocity over the points"),
    "velocity_min": (_SPEED, "least velocity over the points"),
    "velocity_max": (_SPEED, "greatest velocity over the points"),
    "velocity_range": (_SPEED, "range of velocity over the points"),
    "image_real": ("1", "image of the measured data, real part"),
    "image_imag": ("1", "image of the measured data, imaginary part"),
    "image_mean_real": ("1", "mean image (eq. 33), real part"),
    "image_mean_imag": ("1", "mean image (eq. 33), imaginary part"),
    "image_variance": ("1", "variance of the complex image (eq. 34)"),
}
_DOUBLE = ("velocity", "image_variance")
"""These are kept in double precision. The other maps have that of the scan's data."""
_COMPACT = 2**18
"""From this many values of velocity on, a volume's result is stored compactly."""
_BITS_OF_A_STD, _BITS_OF_A_REALISATION = 10, 4
"""The mantissa that is then kept: it rounds by 0.05% and by 3%, less than either is known to."""
_ROUNDED = ("image_variance", "velocity_own_error_std", "velocity_blur_std", "background_velocity")
_ROUNDED_IF_SAMPLED = ("velocity_std", "velocity_noise_std", "magnitude_std")


@dataclass
class Output:
    """The fields under ``prefix``. ``outer`` holds the values of the axes that come first, and
    ``at`` the present value of each of them but the frame."""

    result: Result
    scan: Measurement
    settings: MriSettings
    outer: dict[str, list[Any]]
    prefix: str = ""
    at: dict[str, Any] = field(default_factory=dict)
    _scales: dict[int, float] = field(default_factory=dict)
    _with_reconstruction_error: set[int] = field(default_factory=set)

    def __post_init__(self) -> None:
        scan = self.scan
        self.components = Components.of(scan)
        size = math.prod(map(len, self.outer.values())) * scan.components * math.prod(scan.volume)
        self.is_compact = scan.volume[0] > 1 and size >= _COMPACT
        self._rounded = (
            *_ROUNDED,
            *_ROUNDED_IF_SAMPLED * (scan.sampling is not None),
        ) * self.is_compact
        self.labels = list(range(1, len(self.settings.plane) + 1))
        if scan.mask is not None:
            self.labels = [int(label) for label in np.unique(scan.mask) if label]
        for name, values in self.outer.items():
            self._coordinate(name, values, "percent" if name == "percent" else "1")
        if scan.components > 1:
            self._coordinate("component", range(1, scan.components + 1), "1")
        if len(self.labels) > 1:
            self._coordinate("region", self.labels, "1")
        if scan.pixel_size is not None:
            sizes = np.broadcast_to(scan.pixel_size, len(scan.image_shape))
            for (name, count), size in zip(self._space.items(), sizes, strict=True):
                self._coordinate(name, (np.arange(count) - count // 2) * size, "m")
        if not self.prefix:
            self._write_inputs()

    @property
    def _space(self) -> dict[str, int]:
        shape = self.scan.image_shape
        return dict(zip("zyx"[-len(shape) :], shape, strict=True))

    @property
    def _per_radian(self) -> Array:
        return self.components.per_radian[:, None, None, None]

    def _coordinate(self, name: str, values: Any, units: str) -> None:
        self.result.put(self.prefix + name, Label((name,), units, name), np.array(values))

    def _write_inputs(self) -> None:
        scan = self.scan
        if "frame" in self.outer and (times := scan.times) is not None:
            self.result.put("t", Label(("frame",), "s", "time"), times[self.outer["frame"]])
        for name, text in (("mask", "labels of the regions"), ("fluid", "where the fluid is")):
            if (values := getattr(scan, name)) is None:
                continue
            axes = scan.region_axes(name)
            values = values[self.outer.get("frame", [0])] if "frame" in axes else values
            dims = (*(axis for axis in axes if axis in self.outer), *self._space)
            shape = [len(self.outer[dim]) for dim in dims if dim in self.outer]
            values = values.astype(np.int32) if name == "mask" else values != 0
            self.result.put(name, Label(dims, "1", text), values.reshape(*shape, *scan.image_shape))

    def _slot(
        self,
        name: str,
        frame: int | None,
        inner: dict[str, int],
        units: str,
        text: str,
        dtype: Any = np.float64,
    ) -> tuple[Any, tuple[int, ...]]:
        """The field, made on first use, and the present index on its outer axes. Without a
        ``frame`` it has no such axis."""
        name, at = self.prefix + name, self.at | {"frame": frame}
        outer = {axis: values for axis, values in self.outer.items() if at[axis] is not None}
        if name not in self.result:
            sizes = {axis: len(values) for axis, values in outer.items()} | inner
            label = Label(tuple(sizes), units, text)
            leaf = name.removeprefix(self.prefix)
            packed = leaf in self._rounded or (self.is_compact and leaf.startswith("errors/"))
            self.result.allocate(name, label, tuple(sizes.values()), dtype, packed)
        return self.result.lazy(name), tuple(
            values.index(at[axis]) for axis, values in outer.items()
        )

    def _write(self, name: str, frame: int | None, values: Any, *label: Any) -> None:
        """``label`` is the rest of `_slot`'s arguments."""
        slot, index = self._slot(name, frame, *label)
        values = np.reshape(values, tuple(label[0].values())).astype(slot.dtype)
        slot[(*index, ...)] = _rounded(values, _BITS_OF_A_STD) if name in self._rounded else values

    def _map_label(self, name: str) -> tuple[Any, ...]:
        axis = "encoding" if name.startswith("image") else "component"
        count = self.scan.size(axis) if axis == "encoding" else self.scan.components
        double = name in _DOUBLE and not (name == "velocity" and self.is_compact)
        dtype = np.float64 if double else np.finfo(self.scan.data.dtype).dtype
        return _if_several(axis, count) | self._space, *_MAPS[name], dtype

    def _write_maps(self, frame: int | None, **maps: Any) -> None:
        for name, values in maps.items():
            self._write(name, frame, values, *self._map_label(name))

    def read_map(self, name: str, frame: int) -> Array:
        slot, index = self._slot(name, frame, *self._map_label(name))
        return np.array(slot[(*index, ...)]).reshape(-1, *self.scan.volume)

    def write_error(
        self, name: str, frame: int | None, phase: Array, text: str, axis: str = ""
    ) -> None:
        """Store an error ``([realisation,] component, …)`` in radians, as a velocity.

        ``axis`` names the realisations' axis, if there is one. A frame that has fewer than the
        first repeats them.
        """
        name, inner = f"errors/{name}", self._map_label("velocity")[0]
        if axis and self.is_compact:  # the stored sources make more of them on demand
            phase = phase[:1]
        velocity = phase.reshape(-1, len(self.components), *self.scan.volume) * self._per_radian
        if axis:
            inner = {axis: len(phase)} | inner
        slot, index = self._slot(name, frame, inner, _SPEED, text, np.float32)
        values = np.resize(velocity.astype(np.float32), slot.shape[len(index) :])
        bits = _BITS_OF_A_REALISATION if axis else _BITS_OF_A_STD
        slot[(*index, ...)] = _rounded(values, bits) if self.is_compact else values

    def write_planes(self, regions: list[Region]) -> None:
        """Regions that were cut as planes have no mask, so one is made of their nearest voxels."""
        if self.scan.mask is None and regions and not self.prefix:
            mask = np.zeros(self.scan.image_shape, np.int32)
            for region in regions:
                mask.flat[region.sheets[region.inside]] = region.label
            self.result.put("mask", Label(tuple(self._space), "1", "labels of the regions"), mask)

    def write_measured(self, frame: MeasuredFrame, phase: Array, regions: int) -> None:
        """A frame as it comes from the reconstruction, with its ``phase`` ``(component, z, y, x)``
        and the number of its ``regions``."""
        number, moments, scale = frame.frame, frame.moments, frame.scale
        self._scales[number] = scale
        per_radian = self.components.per_radian[:, None]
        image = frame.image.reshape(len(frame.image), -1) * scale
        velocity, modulus = phase.reshape(len(phase), -1) * per_radian, np.abs(image)
        encoded = modulus[1 : 1 + len(phase)] if len(image) > 1 else modulus
        self._write_maps(
            number,
            velocity=velocity,
            velocity_noise_std=np.sqrt(moments.phase) * per_radian,
            magnitude=np.sqrt(encoded) * np.sqrt(modulus[:1]),
            magnitude_std=np.sqrt(moments.magnitude) * scale,
            image_real=image.real,
            image_imag=image.imag,
            image_variance=moments.image.astype(float) * scale**2,
        )
        if moments.cloud is None and self.is_compact and not self.prefix:
            for part in ("real", "imag"):
                if f"image_mean_{part}" not in self.result:
                    self.result.alias(f"image_mean_{part}", f"image_{part}")
        else:
            shift = 0 if moments.cloud is None else scale * (moments.cloud.image_mean @ [1, 1j])
            mean = image + shift
            self._write_maps(number, image_mean_real=mean.real, image_mean_imag=mean.imag)
        self._with_reconstruction_error.discard(number)
        if error := frame.phase_errors.get("reconstruction"):
            self._with_reconstruction_error.add(number)
            self._write_maps(number, velocity_own_error_std=error.std * per_radian)
        if (cloud := moments.cloud) is not None:
            self._write_maps(
                number,
                velocity_point_mean=velocity + cloud.phase_mean * per_radian,
                velocity_min=velocity + cloud.phase_min * per_radian,
                velocity_max=velocity + cloud.phase_max * per_radian,
                velocity_range=(cloud.phase_max - cloud.phase_min) * per_radian,
            )
        coils = {"part": 2} | _if_several("coil", frame.noise.coils)
        text = "noise std of one sample of one repetition: real part, imaginary part"
        self._write("noise_std", number, frame.noise.part_stds, coils, "1", text)
        self._write("sampled_share", number, frame.sampled_share, {}, "1", "share of k-space")
        if self.settings.pixel:
            self._write_covariances(frame, regions)

    def _write_covariances(self, frame: MeasuredFrame, regions: int) -> None:
        """Of the noise between the chosen pixels, within each component and each encoding."""
        count, covariance = len(self.settings.pixel), frame.moments.covariance

        def between(rows: Array, columns: Array) -> Array:
            return covariance[rows[:, :, None], columns[:, None, :]]

        _, phases, first = scalar_indices(len(self.components), regions, count)
        real, imag = np.arange(first, len(covariance)).reshape(2, -1, count)
        velocity = between(phases, phases) * self._per_radian[..., 0] ** 2
        self._write("velocity_cov", frame.frame, velocity, *self._covariance_label)
        images = _if_several("encoding", len(real)) | {"pixel": count, "other_pixel": count}
        parts = {
            "real": ("real", between(real, real) + between(imag, imag)),
            "imag": ("imaginary", between(imag, real) - between(real, imag)),
        }
        for name, (part, values) in parts.items():
            text = f"covariance of the image between the chosen pixels (eq. 34), {part} part"
            self._write(
                f"image_cov_{name}", frame.frame, frame.scale**2 * values, images, "1", text
            )

    @property
    def _covariance_label(self) -> tuple[dict[str, int], str, str]:
        count = len(self.settings.pixel)
        axes = _if_several("component", len(self.components)) | {
            "pixel": count,
            "other_pixel": count,
        }
        return axes, "m2 s-2", "covariance of velocity between the chosen pixels, from noise"

    def read_measured(self, frame: int) -> Maps:
        """What `write_measured` stored of a frame, turned back into radians and noise stds.

        The corrections need all frames' mean first. They then read each frame again from the
        result, so that no frame is kept in memory or reconstructed twice.
        """

        def variance(name: str) -> Array:
            std = self.read_map(name, frame)
            return (std / self._per_radian.astype(std.dtype)) ** 2

        image = self.read_map("image_real", frame) + 1j * self.read_map("image_imag", frame)
        return Maps(
            frame=frame,
            image=image / self._scales[frame],
            phase=self.read_map("velocity", frame) / self._per_radian,
            noise=variance("velocity_noise_std"),
            reconstruction_error=variance("velocity_own_error_std")
            if frame in self._with_reconstruction_error
            else None,
        )

    def write_background(self, background: Background) -> None:
        """What all frames of a slice share: the static tissue, and the background's error."""
        if background.tissue is not None:
            static = np.zeros(self.scan.volume, np.int8)
            static.flat[background.tissue.pixels] = 1
            text = "the static tissue that shows the background phase"
            self._write("static", None, static, self._space, "1", text, np.int8)
        if background.error_map is not None:
            std = np.sqrt(background.error_map) * self._per_radian
            self._write_maps(None, background_velocity_std=std)

    def write_corrected(
        self, corrected: Corrected, background: Background, variances: dict[Source, Array]
    ) -> None:
        """A frame's final velocity, and its uncertainty from the ``variances`` of its phase (rad²).

        The corrections shift the velocity, and the points' mean and extremes with it. The noise of
        the ``background`` fit joins ``velocity_noise_std`` and the chosen pixels' covariance.
        """
        maps, frame, per_radian = corrected.maps, corrected.maps.frame, self._per_radian
        self._write_maps(frame, velocity_std=np.sqrt(sum(variances.values())) * per_radian)
        if BLUR in variances:
            self._write_maps(frame, velocity_blur_std=np.sqrt(variances[BLUR]) * per_radian)
        if corrected.background is not None:
            self._write_maps(frame, background_velocity=corrected.background * per_radian)
        if background.noise is not None and background.noise_map is not None:
            noise = np.sqrt(maps.noise + background.noise_map) * per_radian
            self._write_maps(frame, velocity_noise_std=noise)
            if self.settings.pixel:
                chosen = chosen_pixels(self.scan, self.settings.pixel, "--pixel")
                fit = background.lattice.at(chosen) @ background.noise * per_radian[..., 0]
                slot, index = self._slot("velocity_cov", frame, *self._covariance_label)
                slot[(*index, ...)] += (fit @ fit.mT).reshape(slot.shape[len(index) :])
        if corrected.phase is not maps.phase:
            shift = (corrected.phase - maps.phase) * per_radian
            for name in ("velocity", "velocity_point_mean", "velocity_min", "velocity_max"):
                if self.prefix + name in self.result:
                    self._write_maps(frame, **{name: self.read_map(name, frame) + shift})

    def write_quantities(self, quantities: Quantities) -> None:
        """Each frame's flow rates and mean velocities, as arrays beside the maps."""
        for curve, measurands in quantities.by_frame:
            self.at["slice"] = curve.slice
            for frame, measurand in zip(curve.frames, measurands, strict=True):
                self._write_scalar(curve, int(frame), measurand)

    def _write_scalar(self, curve: RegionCurve, frame: int, total: Measurand) -> None:
        name, units, details = curve.quantity, UNITS[curve.quantity], total.details
        components = len(self.components) if name == "mean_velocity" else 1
        inner = _if_several("component", components) | _if_several("region", len(self.labels))
        place = {"component": curve.component, "region": self.labels.index(curve.label)}

        def write(suffix: str, values: Any, axes: dict[str, int], unit: str, text: str) -> None:
            slot, index = self._slot(name + suffix, frame, inner | axes, unit, text)
            slot[index + tuple(place[axis] for axis in inner)] = values

        entries = {
            "": (total.value, "of the measured data"),
            "_std": (total.std, "combined standard uncertainty"),
            "_lower": (total.interval[0], "lower end of the coverage interval"),
            "_upper": (total.interval[1], "upper end of the coverage interval"),
            "_noise_std": (details["noise_std"], "standard uncertainty from noise alone"),
            "_plain_sum": (details.get("plain_sum"), "plain sum over the mask"),
            "_point_mean": (details.get("sigma_point_mean"), "mean over the points"),
            "_min": (details.get("minimum"), "least over the points"),
            "_max": (details.get("maximum"), "greatest over the points"),
        }
        for suffix, (value, text) in entries.items():
            if value is not None:
                write(suffix, value, {}, units, f"{name.replace('_', ' ')}: {text}")
        if name == "flow_rate" and "histogram" in details:
            kind, edges, counts = details["histogram"].values()
            write("_histogram", counts, {"bin": len(counts)}, "1", kind)
            write("_bins", edges, {"edge": len(edges)}, units, "bin edges")


def _rounded(values: Array, bits: int) -> Array:
    """Floats with only the first ``bits`` of their mantissa, so that they compress well."""
    dropped, integers = np.finfo(values.dtype).nmant - bits, values.view(f"u{values.itemsize}")
    return ((integers + (1 << dropped - 1)) >> dropped << dropped).view(values.dtype)


def _if_several(axis: str, count: int) -> dict[str, int]:
    return {axis: count} if count > 1 else {}
