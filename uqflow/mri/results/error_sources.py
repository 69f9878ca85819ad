"""The error sources of ``velocity``, as the result stores them for whatever is derived from it.

Noise, reconstruction error and partial volume are kept as their std maps and a correlation. The
background is kept at its lattice's nodes, and errors of known shape as they are.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from uqflow.compute.blocks import block_rng
from uqflow.core.arrays import Array
from uqflow.core.result import Label
from uqflow.mri.corrections.background import Background
from uqflow.mri.corrections.frames import Corrected
from uqflow.mri.flow.correlation import Correlation
from uqflow.mri.flow.regions import Region
from uqflow.mri.propagation.frames import MeasuredFrame
from uqflow.mri.quantities.measurands import Quantities
from uqflow.mri.quantities.sources import (
    ALIASING,
    BACKGROUND,
    BACKGROUND_OFFSET,
    BLUR,
    type_b_source,
    velocity_type_b,
)
from uqflow.mri.results.correlation import from_realisations, matched_to_sums
from uqflow.mri.results.error_forms import SmoothField
from uqflow.mri.results.output import Output
from uqflow.uncertainty.field_error import FieldError
from uqflow.uncertainty.forms import Noise, Stored
from uqflow.uncertainty.source import Source

_STD_MAPS = {
    "noise": "velocity_noise_std",
    "reconstruction": "velocity_own_error_std",
    "partial_volume": "velocity_blur_std",
}
_MOST_SAMPLES = 16
"""The frames that a correlation is measured in."""
_WINDOW = 2**16
"""The most voxels that it is measured in."""
_BACKGROUND_REALISATIONS = 8
_PURPOSE = 16  # keeps these random numbers apart from the other stages'
_FIT_NOISE, _OFFSET = "errors/background_noise_std", "errors/background_offset"


@dataclass
class ErrorSources:
    """Gathers what the sources need while the frames pass. ``of_frames`` has theirs, by key."""

    output: Output
    of_frames: dict[str, Source] = field(default_factory=dict)
    _samples: dict[str, list[tuple[Array, Array]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    _regions: dict[tuple[int, int, int], Region] = field(default_factory=dict)
    _backgrounds: list[Background] = field(default_factory=list)
    _correlations: list[Correlation] = field(default_factory=list)
    _ghosts: list[Source | None] = field(default_factory=list)
    _is_white: bool = True

    @property
    def _keeps_realisations(self) -> bool:
        """Scans that can give a pressure also keep single error fields, for other programs."""
        return self.output.scan.components > 1 and "slice" not in self.output.outer

    def note_sources(self, frame: MeasuredFrame) -> None:
        earlier = {key: source for key, source in self.of_frames.items() if key != "ghosts"}
        self.of_frames = {key: e.source for key, e in frame.phase_errors.items()} | earlier
        self.of_frames |= {source.key: source for source in frame.scale_errors}

    def add_measured(self, frame: MeasuredFrame, regions: list[Region]) -> None:
        """Keep a sample of the frame's realisations: in its ``regions``, or where it is bright."""
        self._is_white &= frame.is_plain
        for key, effect in frame.phase_errors.items():
            if effect.realisations is None:
                continue
            if self._keeps_realisations:
                label = effect.source.label
                self.output.write_error(key, frame.frame, effect.errors, label, f"{key}_draw")
            if len(self._samples[key]) < _MOST_SAMPLES:
                window, where = _sampled_voxels(frame, regions)
                shape = frame.image.shape[1:]
                errors = effect.errors.reshape(-1, len(effect.variance), *shape)[window]
                std = np.sqrt(effect.variance.reshape(-1, *shape)[window])
                unit = errors / np.where(std > 0, std, np.inf)
                self._samples[key].append((unit.reshape(-1, *where.shape), where))

    def add_slice(self, background: Background, correlation: Correlation) -> None:
        """One slice's ``background``, and the ``correlation`` that its images' noise shows."""
        output = self.output
        modes_alone = Background(background.lattice, error=background.error, noise=background.noise)
        self._backgrounds.append(modes_alone)
        self._correlations.append(correlation)
        self._ghosts.append(self.of_frames.get("ghosts"))
        if background.offset_map is not None:
            output.write_error(
                "background_offset", None, background.offset_map, BACKGROUND_OFFSET.label
            )
        if background.noise_map is not None:
            text = "std from the noise of the background fit"
            output.write_error("background_noise_std", None, np.sqrt(background.noise_map), text)
        rng = block_rng(output.settings.seed, _PURPOSE)
        for name, text, modes, offset in (
            ("background", "Background phase", background.error, background.offset),
            ("background_noise", "Noise of the background fit", background.noise, None),
        ):
            if modes is not None and self._keeps_realisations:
                count = 1 if output.is_compact else _BACKGROUND_REALISATIONS
                unit = rng.standard_normal((count, *modes[:, 0].shape, 1))
                nodes = (modes @ unit)[..., 0] + (0 if offset is None else offset)
                fields = [background.lattice.field(each).astype(np.float32) for each in nodes]
                output.write_error(name, None, np.array(fields), text, f"{name}_draw")

    def add_corrected(self, corrected: Corrected, regions: list[Region]) -> None:
        frame, slice_ = corrected.maps.frame, self.output.at["slice"]
        self._regions |= {(slice_, frame, region.label): region for region in regions}
        wraps = corrected.unaliased is not corrected.phase and corrected.phase - corrected.unaliased
        if np.any(wraps):
            self.output.write_error("aliasing", frame, np.asarray(wraps), ALIASING.label)

    def stored(self, quantities: Quantities) -> list[FieldError]:
        """All sources. Their variances add up to ``velocity_std`` squared."""
        result, noise = self.output.result, self.of_frames["noise"]
        errors = [FieldError(noise, self._noise(quantities))]
        fit = replace(noise, label="Noise of the background fit")
        errors += self._smooth(fit, "noise", "background_noise")
        for source in (self.of_frames.get("reconstruction"), BLUR):
            if source and (std := _STD_MAPS[source.key]) in result:
                form = Noise({"velocity": std}, in_space=self._measured(source.key, quantities))
                errors.append(FieldError(source, form))
        errors += self._smooth(BACKGROUND, "error", "background")
        for source, name in ((BACKGROUND_OFFSET, _OFFSET), (ALIASING, "errors/aliasing")):
            if name in result:
                errors.append(
                    FieldError(Source(source.key, source.label), Stored({"velocity": name}))
                )
        return [*errors, *self._of_ghosts(), *self._type_b()]

    def _of_ghosts(self) -> Iterator[FieldError]:
        """An error of scale, which each slice has from heartbeats of its own."""
        if source := next(filter(None, self._ghosts), None):
            shares = [(each and each.input_std) or 0.0 for each in self._ghosts]
            form = Stored.proportional({"velocity": shares[0]})
            if "slice" in self.output.outer:
                label = Label(("slice", "ghosts_draw"), "1", source.label)
                self.output.result.put("errors/ghosts", label, np.diag(shares) * len(shares) ** 0.5)
                form = replace(form, arrays={"velocity": "errors/ghosts"})
            yield FieldError(source, form)

    def _noise(self, quantities: Quantities) -> Noise:
        output, first = self.output, self._correlations[0]
        rows = output.components.mixing / np.linalg.norm(output.components.mixing, axis=1)[:, None]
        between = rows @ rows.T if first.components is None else first.components
        in_space: Any = None if self._is_white else self._measured("noise", quantities)
        if output.scan.image is not None:
            widest = np.max([each.space.shape for each in self._correlations], axis=0)
            spaces = [
                np.pad(c.space, (widest - c.space.shape)[:, None] // 2) for c in self._correlations
            ]
            self._put_lags("correlation_in_space", "lag", space := np.mean(spaces, axis=0))
            in_space = space.reshape(space.shape[-len(output.scan.image_shape) :]).tolist()
            text = "correlation of the noise between frames; the last holds for all longer lags"
            output.result.put("errors/correlation_in_time", Label(("lag",), "1", text), first.time)
        std = (_STD_MAPS["noise"], *[_FIT_NOISE] * (_FIT_NOISE in output.result))
        return Noise({"velocity": list(std)}, between.tolist() if len(rows) > 1 else None, in_space)

    def _measured(self, key: str, quantities: Quantities) -> str:
        """Store the correlation of the source ``key`` between voxels, and return its name."""
        found = from_realisations(self._samples[key], self.output.scan.volume)
        found = matched_to_sums(found, list(self._sums(key, quantities)))
        return self._put_lags(
            f"{key}_correlation",
            "voxel_lag",
            found[0] if len(self.output.scan.image_shape) == 2 else found,
        )

    def _put_lags(self, name: str, axis: str, values: Array) -> str:
        dims = tuple(f"{axis}_{each}" for each in "zyx"[-values.ndim :])
        text = "correlation between voxels, with no lag at the centre"
        self.output.result.put(f"errors/{name}", Label(dims, "1", text), values)
        return f"errors/{name}"

    def _sums(self, key: str, quantities: Quantities) -> Iterator[tuple[Array, float]]:
        """The regions' mean velocities as `matched_to_sums` takes them, in their worst frames."""
        output = self.output
        for curve, _ in quantities.by_frame:
            variances = curve.values.std_of(key) ** 2 - curve.fit_noise**2 * (key == "noise")
            if curve.quantity != "mean_velocity" or not variances.max() > 0:
                continue
            output.at["slice"], frame = curve.slice, int(curve.frames[variances.argmax()])
            region = self._regions[curve.slice, frame, curve.label]
            stds = output.read_map(_STD_MAPS[key], frame)[curve.component].flat[region.pixels]
            places = np.array(np.unravel_index(region.pixels, output.scan.volume))
            places -= places.min(axis=1, keepdims=True)
            weighted = np.zeros(places.max(axis=1) + 1)
            weighted[tuple(places)] = region.weights * np.nan_to_num(stds)
            if weighted.any():
                yield weighted, float(variances.max())

    def _smooth(self, source: Source, part: str, name: str) -> list[FieldError]:
        """The source whose modes are this ``part`` of the slices' backgrounds, if any has them."""
        parts: list[Any] = [getattr(background, part) for background in self._backgrounds]
        if not (count := max(0 if modes is None else modes.shape[2] for modes in parts)):
            return []
        per_radian, nodes = self.output.components.per_radian, self._backgrounds[0].lattice.nodes
        stored = np.zeros((len(parts), len(per_radian), len(nodes), count), np.float32)
        for slice_, modes in enumerate(parts):
            if modes is not None:
                stored[slice_, ..., : modes.shape[2]] = modes * per_radian[:, None, None]
        dims = ("of_slice", "of_component", "node", f"{name}_mode")
        self.output.result.put(f"errors/{name}_modes", Label(dims, "m s-1", source.label), stored)
        return [FieldError(source, SmoothField(f"errors/{name}_modes"))]

    def _type_b(self) -> Iterator[FieldError]:
        """An error of venc scales all components alike. Their offsets are independent. An error of
        the pixel size scales the coordinates."""
        components, scan = self.output.components, self.output.scan
        edge = float(np.mean(scan.pixel_size or 0))
        if edge and (source := type_b_source("pixel_size", edge, "m", self.output.settings)):
            shares = dict.fromkeys("zyx"[-len(scan.image_shape) :], (source.input_std or 0) / edge)
            yield FieldError(source, Stored.proportional(shares))
        for source, stds in velocity_type_b(components, self.output.settings):
            is_scale, name = source.key == "venc", f"errors/{source.key}"
            sizes = stds / components.venc if is_scale else np.diag(stds) * len(stds) ** 0.5
            if len(stds) > 1:
                dims = ("component", "offset_draw")[: sizes.ndim]
                label = Label(dims, "1" if is_scale else "m s-1", source.label)
                self.output.result.put(name, label, sizes)
            arrays = {"velocity": name if len(stds) > 1 else sizes.item()}
            yield FieldError(source, Stored(arrays, {"velocity": "velocity"} if is_scale else {}))


def _sampled_voxels(frame: MeasuredFrame, regions: list[Region]) -> tuple[Any, Array]:
    """A window of the image, and in it the voxels that are as bright as the vessels are."""
    level = np.abs(frame.image[0])
    vessels = np.concatenate([region.pixels for region in regions]) if regions else None
    typical = np.quantile(level, 0.95) if vessels is None else np.median(level.flat[vessels])
    bright = level >= 0.6 * typical
    places = np.nonzero(bright) if vessels is None else np.unravel_index(vessels, level.shape)
    half = round(_WINDOW ** (1 / np.count_nonzero(np.array(level.shape) > 1))) // 2
    window = tuple(slice(max(int(at.mean()) - half, 0), int(at.mean()) + half) for at in places)
    return (..., *window), bright[window]
