"""Filling the result's fields, one image at a time.

They hold the moments of the image (the paper's step U5a) and of velocity and flow rate (U5b).
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.result import Label, Result
from uqflow.mri.flow.nominal import Nominal
from uqflow.mri.measurement import Measurement
from uqflow.mri.propagation.spread import Spread
from uqflow.mri.results.budget import UNITS, Reading
from uqflow.uncertainty.measurand import Measurand

_SPEED = "m s-1"


@dataclass
class Output:
    """The fields under ``prefix``. ``outer`` holds the values of the axes that come first."""

    result: Result
    measurement: Measurement
    outer: dict[str, list[Any]]
    prefix: str = ""
    venc: Array = field(init=False)
    labels: list[int] = field(init=False)

    def __post_init__(self) -> None:
        scan = self.measurement
        self.venc = np.broadcast_to(scan.venc or math.nan, scan.components)
        self.labels = [] if scan.mask is None else [int(n) for n in np.unique(scan.mask) if n]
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
        if scan.mask is not None and not self.prefix:
            mask = scan.mask if "slice" in scan.axes else scan.mask.reshape(scan.image_shape)
            dims = ("slice", *self._space)[-mask.ndim :]
            result_label = Label(dims, "1", "labels of the regions")
            self.result.put("mask", result_label, mask.astype(np.int32))

    @property
    def _space(self) -> dict[str, int]:
        shape = self.measurement.image_shape
        return dict(zip("zyx"[-len(shape) :], shape, strict=True))

    def _coordinate(self, name: str, values: Any, units: str) -> None:
        self.result.put(self.prefix + name, Label((name,), units, name), np.array(values))

    def _slot(self, name: str, inner: dict[str, int], units: str, text: str) -> Any:
        """The field, made on first use."""
        name = self.prefix + name
        if name not in self.result:
            sizes = {axis: len(values) for axis, values in self.outer.items()} | inner
            self.result.allocate(name, Label(tuple(sizes), units, text), tuple(sizes.values()))
        return self.result.lazy(name)

    def _index(self, where: dict[str, Any]) -> tuple[int, ...]:
        return tuple(values.index(where[axis]) for axis, values in self.outer.items())

    def write_image(self, where: dict[str, Any], nominal: Nominal, spread: Spread) -> None:
        def write(name: str, values: Any, inner: dict[str, int], units: str, text: str) -> None:
            slot = self._slot(name, inner, units, text)
            slot[(*self._index(where), ...)] = np.reshape(values, tuple(inner.values()))

        maps = _if_several("component", len(self.venc)) | self._space
        for name, (values, units, text) in _maps(nominal, spread, self.venc).items():
            write(name, values, maps, units, text)
        images = _if_several("encoding", len(spread.image)) | self._space
        for name, (values, text) in _images(nominal, spread).items():
            write(name, values, images, "1", text)
        coils = {"part": 2} | _if_several("coil", nominal.scan.noise.coils)
        text = "noise std of one sample of one repetition: real part, imaginary part"
        write("noise_std", nominal.scan.noise.part_stds, coils, "1", text)
        write("sampled_share", nominal.scan.encoding.sampled.mean(), {}, "1", "share of k-space")
        for name, entry in _covariances(nominal, spread, self.venc).items():
            write(name, *entry)

    def write_reading(self, where: dict[str, Any], reading: Reading, total: Measurand) -> None:
        name, units = reading.quantity, UNITS[reading.quantity]
        components = len(self.venc) if name == "mean_velocity" else 1
        inner = _if_several("component", components) | _if_several("region", len(self.labels))
        place = {"component": reading.component, "region": self.labels.index(reading.label)}
        index = self._index(where) + tuple(place[axis] for axis in inner)
        details = reading.details
        entries = {
            "": (total.value, "of the measured data"),
            "_std": (total.std, "combined standard uncertainty"),
            "_lower": (total.interval[0], "lower end of the coverage interval"),
            "_upper": (total.interval[1], "upper end of the coverage interval"),
            "_noise_std": (details["noise_std"], "standard uncertainty from noise alone"),
            "_point_mean": (details.get("sigma_point_mean"), "mean over the points"),
            "_min": (details.get("minimum"), "least over the points"),
            "_max": (details.get("maximum"), "greatest over the points"),
        }
        for suffix, (value, text) in entries.items():
            if value is not None:
                text = f"{name.replace('_', ' ')}: {text}"
                self._slot(name + suffix, inner, units, text)[index] = value
        if name == "flow_rate" and "histogram" in details:
            kind, edges, counts = details["histogram"].values()
            self._slot("flow_rate_histogram", inner | {"bin": len(counts)}, "1", kind)[index] = (
                counts
            )
            self._slot("flow_rate_bins", inner | {"edge": len(edges)}, units, "bin edges")[
                index
            ] = edges


def _if_several(axis: str, count: int) -> dict[str, int]:
    return {axis: count} if count > 1 else {}


def _maps(nominal: Nominal, spread: Spread, venc: Array) -> dict[str, tuple[Array, str, str]]:
    per_radian, scale = venc[:, None] / np.pi, nominal.scan.scale
    velocity = nominal.phases.phase.reshape(spread.phase.shape) * per_radian
    maps = {
        "velocity": (velocity, _SPEED, "velocity of the measured data"),
        "velocity_std": (np.sqrt(spread.phase) * per_radian, _SPEED, "std of velocity from noise"),
        "magnitude": (nominal.phases.magnitude * scale, "1", "geometric mean of two encodings"),
        "magnitude_std": (np.sqrt(spread.magnitude) * scale, "1", "std of magnitude from noise"),
    }
    if (background := nominal.phases.background) is not None:
        removed = background.reshape(velocity.shape) * per_radian
        maps["background_velocity"] = (removed, _SPEED, "fitted background, already removed")
    if (cloud := spread.cloud) is not None:
        low, high = cloud.phase_min * per_radian, cloud.phase_max * per_radian
        mean = velocity + cloud.phase_mean * per_radian
        maps["velocity_point_mean"] = (mean, _SPEED, "mean velocity over the points")
        maps["velocity_min"] = (velocity + low, _SPEED, "least velocity over the points")
        maps["velocity_max"] = (velocity + high, _SPEED, "greatest velocity over the points")
        maps["velocity_range"] = (high - low, _SPEED, "greatest less least velocity")
    return maps


def _images(nominal: Nominal, spread: Spread) -> dict[str, tuple[Array, str]]:
    scale = nominal.scan.scale
    image = nominal.reconstruction.image.reshape(spread.image.shape).astype(complex) * scale
    mean = image if spread.cloud is None else image + scale * (spread.cloud.image_mean @ [1, 1j])
    return {
        "image_real": (image.real, "image of the measured data, real part"),
        "image_imag": (image.imag, "image of the measured data, imaginary part"),
        "image_mean_real": (mean.real, "mean image (eq. 33), real part"),
        "image_mean_imag": (mean.imag, "mean image (eq. 33), imaginary part"),
        "image_variance": (spread.image * scale**2, "variance of the complex image (eq. 34)"),
    }


def _covariances(
    nominal: Nominal, spread: Spread, venc: Array
) -> dict[str, tuple[Array, dict[str, int], str, str]]:
    """Between the chosen pixels, within each component and each encoding."""
    if not (count := len(nominal.readout.chosen)):
        return {}

    def between(rows: Array, columns: Array) -> Array:
        return spread.covariance[rows[:, :, None], columns[:, None, :]]

    phases, (real, imag) = nominal.pixel_scalars()
    pair, scale = {"pixel": count, "other_pixel": count}, nominal.scan.scale**2
    images = _if_several("encoding", len(real)) | pair
    return {
        "velocity_cov": (
            between(phases, phases) * (venc[:, None, None] / np.pi) ** 2,
            _if_several("component", len(venc)) | pair,
            "m2 s-2",
            "covariance of velocity between the chosen pixels",
        ),
        "image_cov_real": (
            scale * (between(real, real) + between(imag, imag)),
            images,
            "1",
            "covariance of the image between the chosen pixels (eq. 34), real part",
        ),
        "image_cov_imag": (
            scale * (between(imag, real) - between(real, imag)),
            images,
            "1",
            "covariance of the image between the chosen pixels (eq. 34), imaginary part",
        ),
    }
