"""The maps of the stresses, their error sources, and the mean turbulent kinetic energy."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # loads a subpackage on first use

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Label, Result
from uqflow.mri.flow.components import Components
from uqflow.mri.flow.velocity import RELIABLE_SNR
from uqflow.mri.measurement import Measurement
from uqflow.mri.quantities.sources import type_b_source
from uqflow.mri.settings import MriSettings
from uqflow.mri.turbulence.attenuation import log_modulus
from uqflow.mri.turbulence.shear import shear_attenuation
from uqflow.mri.turbulence.stresses import StressFit
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.field_error import SPACE_AXES, FieldError
from uqflow.uncertainty.forms import Noise, Size, Stored
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import Uncertain

SHEAR = Source("intravoxel_shear", "Mean shear within a voxel")
_ALIKE = {SHEAR.key: 0.1, "magnitude_reconstruction": 0.2}
"""The error that all voxels share, over each one's own. Both sources ring from voxel to voxel,
but also lose fine detail of the phase, which darkens the encodings on average. The shear's share
is taken off, and is held to be as uncertain as it is large."""
_FILTER_REACH = 3  # voxels
_UNIT = "m2 s-2"
_OF_IMAGES = {
    "noise": ("magnitude_noise", "Noise of the magnitudes"),
    "reconstruction": ("magnitude_reconstruction", "Reconstruction error of the magnitudes"),
}
"""By their keys in the velocity. A modulus and a phase err independently, so these are others."""


def check_encodings(scan: Measurement) -> None:
    """Raise `InputError` if the scan cannot give a stress."""
    if scan.directions is None and scan.components > 1:
        raise InputError("--turbulence needs the components' axes; give --directions, as x,y,z.")
    if not StressFit.of(_components(scan)).names:
        raise InputError(
            "--turbulence compares the magnitudes of encodings that differ in the size of their "
            "moments, and this scan has none such."
        )
    if scan.image is not None:
        moduli = np.abs(scan.read(0, 0)[0])
        if np.allclose(moduli, moduli[:, :1], rtol=1e-4):
            raise InputError(
                "--turbulence needs each encoding's own magnitude, and these images share one; "
                "import the raw data, or a magnitude for each encoding."
            )


def _components(scan: Measurement) -> Components:
    """A single component of no stated direction is through the slice, as for the flow rate."""
    return Components.of(scan if scan.directions else replace(scan, directions=("z",)))


def add_turbulence(result: Result, scan: Measurement, settings: MriSettings) -> None:
    """Add the stresses to a finished ``result``, from the images that it holds."""
    maps = _Maps(result, scan, _components(scan), _sources(result))
    venc = float(maps.components.venc.mean())
    scale = type_b_source("venc", venc, "m s-1", settings)
    share = 2 * (scale.input_std or 0.0) / venc if scale else 0.0  # R goes with venc²
    sizes = dict(zip(result.dims("velocity"), result.lazy("velocity").shape, strict=True))
    for frame, slice_ in np.ndindex(sizes.get("frame", 1), sizes.get("slice", 1)):
        maps.write({"frame": frame, "slice": slice_}, share)
    result.errors += maps.errors()
    if scale:
        result.errors.append(
            FieldError(scale, Stored.proportional(dict.fromkeys(maps.fit.names, share)))
        )
    if (mean := maps.mean_tke()) is not None:
        mean = mean.including(*[Effect.of(scale, [share * mean.value])] if scale else [])
        result.measurands["mean_tke"] = mean.measurand(_UNIT, settings.coverage, seed=settings.seed)
    maps.warn()


def _sources(result: Result) -> dict[Source, Any]:
    """Each source of the stresses, with its correlation between voxels as `Noise` takes it."""
    sources: dict[Source, Any] = {}
    for error in result.errors:
        key, label = _OF_IMAGES.get(error.source.key, ("", ""))
        if key and isinstance(error.form, Noise) and all(key != own.key for own in sources):
            sources[replace(error.source, key=key, label=label)] = error.form.in_space
    return sources | {SHEAR: None}


@dataclass
class _Maps:
    """Writes one image after another, and keeps the sums that all of them share."""

    result: Result
    scan: Measurement
    components: Components
    sources: dict[Source, Any]

    def __post_init__(self) -> None:
        self.fit = StressFit.of(self.components)
        self._covariances: dict[Source, Any] = defaultdict(float)
        # By frame: the region's voxels, their summed tke, and for each source the variance of
        # that sum and the error that all voxels share.
        self._sums: dict[int, Array] = defaultdict(lambda: np.zeros(2 + 2 * len(self.sources)))
        self._lost = 0

    def _read(self, name: str, at: dict[str, int]) -> Array:
        index = tuple(at.get(dim, slice(None)) for dim in self.result.dims(name))
        return np.reshape(self.result.lazy(name)[index], (-1, *self.scan.volume))

    def _put(self, name: str, text: str, at: dict[str, int], where: Array, values: Array) -> None:
        result = self.result
        sizes = dict(zip(result.dims("velocity"), result.lazy("velocity").shape, strict=True))
        sizes.pop("component", None)
        if name not in result:
            result.allocate(name, Label(tuple(sizes), _UNIT, text), (*sizes.values(),), np.float32)
        whole = np.full(self.scan.volume, np.nan, np.float32)
        whole[where] = values
        index = tuple(at.get(dim, slice(None)) for dim in sizes)
        result.lazy(name)[index] = whole.reshape(self.scan.image_shape)

    def write(self, at: dict[str, int], scale_share: float) -> None:
        """The image ``at`` a frame and slice. Voxels whose signal is too faint get NaN."""
        image = self._read("image_real", at) + 1j * self._read("image_imag", at)
        variance = self._read("image_variance", at) / 2
        logs, noise, is_lost = log_modulus(image, variance)
        has_signal = np.max(np.abs(image) - RELIABLE_SNR * np.sqrt(variance), axis=0) > 0
        shear, doubt = shear_attenuation(image, noise, has_signal, self._filters())
        where = has_signal & ~is_lost.any(axis=0)
        gains = self.fit.gains(noise[:, where])
        values = _applied(gains, (logs - shear + _ALIKE[SHEAR.key] * doubt)[:, where])
        # Thin layers darken all encodings together, whereas the images' errors are independent.
        spreads = {"magnitude_noise": noise[:, where]}
        if "velocity_own_error_std" in self.result:
            spreads["magnitude_reconstruction"] = self._reconstruction_variance(at)[:, where]
        variances = {SHEAR: _applied(gains, doubt[:, where]) ** 2}
        for source in self.sources:
            if (spread := spreads.get(source.key)) is not None and where.any():
                variances[source] = _applied(gains**2, spread)
                usual = gains.mean(axis=0)
                self._covariances[source] += usual * np.median(spread, axis=1) @ usual.T
        whole = (own * (1 + _ALIKE.get(source.key, 0) ** 2) for source, own in variances.items())
        total = np.sqrt(sum(whole) + (scale_share * values) ** 2)
        for row, name in enumerate(self.fit.names):
            text = "turbulent kinetic energy" if name == "tke" else f"Reynolds stress {name}"
            self._put(name, f"{text}, per unit mass", at, where, values[row])
            self._put(f"{name}_std", "combined standard uncertainty", at, where, total[row])
            for source, own in variances.items():
                self._put(_std_name(name, source), source.label, at, where, own[row] ** 0.5)
        region = next(
            (self._read(n, at)[0] > 0 for n in ("fluid", "mask") if n in self.result), None
        )
        self._lost += int(np.sum(has_signal & ~where & (True if region is None else region)))
        if region is not None and "tke" in self.fit.names:
            self._add_sums(at["frame"], region[where], where, values[-1], variances)

    def _reconstruction_variance(self, at: dict[str, int]) -> Array:
        """Of each encoding's ln|image|. An error of the image is as likely along it as across it,
        so this is the variance of each encoding's phase."""
        phases = self._read("velocity_own_error_std", at).T / self.components.per_radian
        each = (phases**2 / np.sum(self.components.mixing**2, axis=1)).mean(axis=-1).T
        return np.broadcast_to(np.nan_to_num(each), (len(self.components.moments), *each.shape))

    def _lags(self, source: Source) -> Array:
        """The source's correlation ``(z, y, x)`` between voxels, with no lag at the centre."""
        stored = self.sources[source]
        lags = np.array(self.result[stored] if isinstance(stored, str) else stored or 1.0, float)
        if lags.ndim > len(self.scan.image_shape):  # by pairs of components
            lags = np.einsum("cc...->c...", lags).mean(axis=0)
        return lags.reshape((1, 1, 1, *lags.shape)[-3:])

    def _filters(self) -> list[Array]:
        """A scanner's filter shapes the noise of its images as it does their signal."""
        if self.scan.image is None:
            return [np.ones(size) for size in self.scan.volume]
        lags, gains = self._lags(next(iter(self.sources))), []
        for axis, size in enumerate(self.scan.volume):
            turned = np.moveaxis(lags, axis, 0)
            line = turned[:, turned.shape[1] // 2, turned.shape[2] // 2]
            # What reaches further is the object's, and no filter's.
            far = line[: max(len(line) // 2 - _FILTER_REACH, 0)]
            line = line - (np.median(far) if len(far) else 0)
            turns = np.outer(np.fft.fftfreq(size), np.arange(len(line)) - len(line) // 2)
            gains.append(np.sqrt(np.maximum(np.cos(2 * np.pi * turns) @ line, 0)))
        return gains

    def _add_sums(
        self, frame: int, inside: Array, where: Array, tke: Array, variances: dict[Source, Array]
    ) -> None:
        sums = [inside.sum(), tke[inside].sum()]
        for source in self.sources:
            std = np.zeros(self.scan.volume)
            std[where] = np.sqrt(variances[source][-1]) * inside if source in variances else 0
            variance = np.vdot(std, scipy.signal.fftconvolve(std, self._lags(source), "same"))
            sums += [variance, _ALIKE.get(source.key, 0) * std.sum()]
        self._sums[frame] += sums

    def mean_tke(self) -> Uncertain | None:
        """Over the fluid, or else the mask, and over the frames. None if the strongest is lost."""
        count, tke, *parts = np.reshape([*self._sums.values()], (-1, 2 + 2 * len(self.sources))).T
        if self._lost or not count.sum():
            return None
        effects = []
        for source, own, shared in zip(self.sources, parts[::2], parts[1::2], strict=True):
            variance = source.variance_of_sum(np.sqrt(np.maximum(own, 0))) + shared.sum() ** 2
            effects.append(Effect(source, variance / count.sum() ** 2))
        return Uncertain(tke.sum() / count.sum(), tuple(effects))

    def errors(self) -> Iterator[FieldError]:
        names = self.fit.names
        for source in (*self._covariances, SHEAR):
            sizes: dict[str, Size] = {name: _std_name(name, source) for name in names}
            covariance = self._covariances.get(source, np.eye(len(names)))
            std = np.sqrt(np.diag(covariance)) + 1e-300
            lags = self._lags(source)
            in_space = lags.reshape(lags.shape[-len(self.scan.image_shape) :]).tolist()
            between = (covariance / std / std[:, None]).tolist()
            yield FieldError(source, Noise(sizes, between, in_space if lags.size > 1 else None))
            if share := _ALIKE.get(source.key):
                shared = replace(source, over_frames="shared")
                yield FieldError(shared, Stored(dict.fromkeys(names, share), sizes))

    def warn(self) -> None:
        result = self.result
        if self._lost:
            result.warn(
                f"In {self._lost} voxels an encoding has lost its signal. They have no stresses, "
                "and a mean would lack the strongest turbulence. Raise the venc."
            )
        if "tke" not in self.fit.names:
            result.warn(
                f"These encodings determine {', '.join(self.fit.names)}, but not the turbulent "
                "kinetic energy, which needs a reference and all three directions.",
                "note",
            )
        if not set(SPACE_AXES) <= set(result.dims("velocity")):
            result.warn(
                "A slice cannot show the mean shear across its thickness, which the stresses "
                "therefore include."
            )
        if "velocity_own_error_std" in result:
            result.warn(
                "An undersampled scan loses fine detail of the phase, which darkens it as "
                "turbulence does. The budget holds an estimate of that; a full scan is surer."
            )


def _std_name(name: str, source: Source) -> str:
    return f"{name}_noise_std" if source.is_noise else f"errors/{name}_{source.key}_std"


def _applied(gains: Array, values: Array) -> Array:
    """``(voxel or 1, name, encoding)`` times ``(encoding, voxel)``, as ``(name, voxel)``."""
    return np.asarray(
        gains[0] @ values if len(gains) == 1 else (gains @ values.T[..., None])[..., 0].T
    )
