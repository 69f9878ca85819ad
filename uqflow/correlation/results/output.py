"""The result's fields in SI, written pair by pair."""

from collections import Counter

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.result import Label, Result
from uqflow.correlation.grids.filters import block_sums, ratio
from uqflow.correlation.results import sources
from uqflow.correlation.results.persistence import Persistence
from uqflow.correlation.settings import CorrelationSettings
from uqflow.correlation.uncertainty.vectors import PairAnalysis, Vectors

_VELOCITY = "m s-1"
_PREVIEW_SIDE = 1024
_FRACTION_BINS = 20


class Output:
    """Writes each pair's vectors into ``result``, and keeps the totals that the findings need.

    Attributes
    ----------
    variances : by the key of a source, its variance summed over all vectors, in m²/s².
    counts : the ``nodes`` off the mask, and the ``valid``, ``widened`` and ``second_peak`` ones.
    valid_shares, median_stds, median_shifts, largest_shifts : one for each pair; lengths in px.
    fractions : a histogram of the displacements' fractions of a pixel.
    """

    def __init__(
        self, result: Result, analysis: PairAnalysis, settings: CorrelationSettings
    ) -> None:
        self._result, self._analysis = result, analysis
        self._measurement = measurement = analysis.refinement.preparation.measurement
        self._stated = list(sources.from_calibration(measurement, settings))
        self._lead = "frame" if measurement.dt is None else "t"
        self._structure, self._noise = Persistence(), Persistence()
        self.variances: dict[str, float] = dict.fromkeys(sources.LABELS, 0.0)
        self.counts = Counter[str]()
        self.valid_shares: list[float] = []
        self.median_stds: list[float] = []
        self.median_shifts: list[float] = []
        self.largest_shifts: list[float] = []
        self.fractions = np.zeros(_FRACTION_BINS, int)
        self._write_coordinates()

    def add(self, index: int, vectors: Vectors) -> None:
        """Write the ``index``-th analysed pair."""
        speed = self._measurement.speed_per_pixel
        signed = np.array([speed, -speed if self._measurement.y_up else speed], "f4")[:, None, None]
        velocity = signed * vectors.displacement
        errors = {key: np.float32(speed) * getattr(vectors, key) for key in sources.LABELS}
        errors |= {key: signed * getattr(vectors, key) for key in sources.SIGNED}
        variances = {key: error**2 for key, error in errors.items()}
        own = sum(variances.values())
        for stated in self._stated:
            share = (stated.source.input_std or 0) / getattr(self._measurement, stated.source.key)
            variances[stated.source.key] = (share * velocity) ** 2
        std = np.sqrt(sum(variances.values()))
        noise = np.hypot(errors["noise"], errors["weak_signal"])
        for at, name in enumerate("uv"):
            fields = {
                name: (velocity, f"velocity along {'xy'[at]}"),
                f"{name}_std": (std, f"standard uncertainty of {name}"),
                f"{name}_noise_std": (noise, "the part of that uncertainty which is random"),
            }
            for key, error in errors.items():
                fields[f"errors/{key}_{name}"] = (error, f"{name}: {sources.LABELS[key].lower()}")
            for field, (values, description) in fields.items():
                self._write(index, field, _VELOCITY, description, values[at])
        for name, description in (
            ("outlier_probability", "probability that the vector is off by more than a pixel"),
            ("correlation", "correlation coefficient of the deformed images"),
            ("widening", "how far weak signal has doubled the window, from 0 to 1"),
        ):
            self._write(index, name, "1", description, getattr(vectors, name))
        for key, variance in variances.items():
            self.variances[key] = self.variances.get(key, 0.0) + float(
                np.nansum(variance, dtype=float)
            )
        self._count(vectors, np.sqrt(own) / speed)

    def finish(self) -> None:
        """List the error sources, and keep an image for the report."""
        lasts = self._noise.of_noise(), self._structure.of_flow()
        self._result.errors += [*sources.from_images(self._analysis, *lasts), *self._stated]
        measurement = self._measurement
        image = np.asarray(
            measurement.images[measurement.frames_of(self._analysis.pairs[0])[0]], "f4"
        )
        binning = -(-max(image.shape) // _PREVIEW_SIDE)
        binned = block_sums(image, binning) / binning**2
        label = Label(("row", "col"), "1", "the first image in counts, binned")
        self._result.put("preview/image", label, binned)
        centres = (binning * np.arange(size) + (binning - 1) / 2 for size in binned.shape)
        for name, dim, values in zip("yx", label.dims, self._in_metres(*centres), strict=True):
            self._result.put(f"preview/{name}", Label((dim,), "m", f"{name} of its pixels"), values)
        label = Label(("fraction",), "1", "vectors' components by their fraction of a pixel")
        self._result.put("preview/fractions", label, self.fractions)

    def _count(self, vectors: Vectors, std: Array) -> None:
        valid, nodes = np.isfinite(vectors.displacement[0]), int(np.sum(~self._analysis.body))
        self.counts.update(
            nodes=nodes,
            valid=int(valid.sum()),
            widened=int(np.sum(vectors.widening > 0.5)),
            second_peak=vectors.second_peaks,
        )
        self.valid_shares.append(float(valid.sum() / max(nodes, 1)))
        self._structure.add(vectors.structure)
        if self._measurement.pairing == "sequence":
            self._noise.add(ratio(vectors.structure, vectors.noise))
        if valid.any():
            shifts = vectors.displacement[:, valid]
            median, largest = np.percentile(np.hypot(*shifts), [50, 99.5])
            self.median_shifts.append(float(median))
            self.largest_shifts.append(float(largest))
            self.median_stds.append(float(np.median(std[:, valid])))
            bins = np.floor((shifts.ravel() + 0.5) * _FRACTION_BINS).astype(int) % _FRACTION_BINS
            self.fractions += np.bincount(bins, minlength=_FRACTION_BINS)

    def _in_metres(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        measurement = self._measurement
        if measurement.y_up:
            rows = measurement.shape[0] - 1 - rows
        return measurement.pixel_size * rows, measurement.pixel_size * columns

    def _write_coordinates(self) -> None:
        result, measurement, nodes = self._result, self._measurement, self._analysis.nodes
        pairs = np.array(self._analysis.pairs)
        if measurement.dt is None:
            result.put("frame", Label(("frame",), "1", "number of the pair"), pairs)
        else:
            times = pairs * measurement.dt + measurement.pulse_separation / 2
            result.put("t", Label(("t",), "s", "time since the first image"), times)
        y, x = self._in_metres(nodes.positions(0), nodes.positions(1))
        result.put("x", Label(("x",), "m", "x coordinate"), x)
        result.put("y", Label(("y",), "m", "y coordinate"), y)
        if measurement.mask is not None:
            result.put("mask", Label(("y", "x"), "1", "true inside a body"), self._analysis.body)

    def _write(self, index: int, name: str, units: str, description: str, values: Array) -> None:
        if name not in self._result:
            label = Label((self._lead, "y", "x"), units, description)
            self._result.allocate(name, label, (len(self._analysis.pairs), *values.shape), "f4")
        self._result.lazy(name)[index] = values
