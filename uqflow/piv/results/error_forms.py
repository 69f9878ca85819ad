"""The form of the pressure's random errors: they are computed again from the stored vectors.

The pressure's noise is correlated over the whole field and with the velocity's, in a way that
changes from frame to frame. No few stored fields could hold that, but the measurement does.
"""

import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from uqflow.fields.memo import Memo
from uqflow.piv.averaging.eddies import BATCH, Eddies
from uqflow.piv.posterior.sampling import Sampling
from uqflow.piv.pressure.gas import gas_of
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.response import Errors, Response, named, precision_for
from uqflow.piv.propagation.vector_errors import realise_vectors
from uqflow.piv.results.stored_input import Input, restore_series
from uqflow.piv.vectors.recording import UnusableFrame
from uqflow.uncertainty.field_error import Batch, FieldError, Fields, Part
from uqflow.uncertainty.forms import Noise, Stored, read_size
from uqflow.uncertainty.source import Array, Source

EDDY_FIELDS = {"eddy_size_m": "errors/eddy_size", "independent_snapshots": "errors/snapshots"}
_BATCH_SIZE, _USUAL_SAMPLES = 20, 200


@dataclass(frozen=True)
class PressureResponse:
    """Errors of the velocity, with the errors that the momentum equation gives the pressure.

    Attributes
    ----------
    std : the stored std of each field that it reaches.
    run : the settings and the survey of the analysis, as `store_series` gives them.
    origin : ``"noise"`` for the posterior's error, ``"sampling"`` for that of means and stresses,
        or the form of a source that the measurement brought along.
    factor : multiplies the errors and their std.
    mean : the stored realisations of ``mean_pressure``. Without them it errs as the one frame does.
    """

    kind: ClassVar[str] = "pressure_response"
    std: dict[str, str]
    run: dict[str, Any]
    origin: str | dict[str, Any] = "noise"
    factor: float = 1.0
    mean: str = ""
    _series: Memo[tuple[Series, Fields]] = field(
        default_factory=lambda: Memo(1), init=False, repr=False, compare=False
    )

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.std, *["mean_pressure"] * bool(self.mean))

    def count(self, fields: Fields, source: Source) -> int | None:
        return None if isinstance(self.origin, str) else self._brought.count(Input(fields), source)

    def variance(self, fields: Fields, name: str, part: Part) -> Array:
        if name not in self.std:
            return Stored({name: self.mean}).variance(fields, name, part)
        return np.square(self.factor * read_size(fields, self.std[name], name, part), dtype=float)

    def realise(self, fields: Fields, names: Collection[str], batch: Batch) -> dict[str, Array]:
        count, made = len(batch.numbers), {}
        if self.mean and "mean_pressure" in names:
            shared = replace(batch, source=replace(batch.source, over_frames="shared"))
            made = Stored({"mean_pressure": self.mean}).realise(fields, ["mean_pressure"], shared)
        if not (names := [name for name in names if name not in made]):
            return made
        series = self._restored(fields, batch)
        try:
            parts = list(self._on_mesh(fields, series, batch, names))
        except UnusableFrame:
            parts = [dict.fromkeys(names, np.zeros((series.mesh.size, count), np.float32))]
        for name in names:
            errors = self.factor * np.hstack([part[name] for part in parts]).T
            stored = np.array([series.recording.as_stored(each, series.mesh) for each in errors])
            region: Any = (..., *batch.part.region)
            made[name] = stored[region]
        return made

    @property
    def _brought(self) -> Noise | Stored:
        assert isinstance(self.origin, dict)
        form: Any = {Noise.kind: Noise, Stored.kind: Stored}[self.origin["kind"]]
        return form(**{key: value for key, value in self.origin.items() if key != "kind"})

    def _restored(self, fields: Fields, batch: Batch) -> Series:
        seed = batch.seed + zlib.crc32(batch.source.key.encode())
        lasting = float(batch.source.autocorrelation(np.array(1)))
        sampling = Sampling(seed, _USUAL_SAMPLES, _BATCH_SIZE, lasting=lasting)
        # The cache holds the fields too, so that no others can take their id.
        key = id(fields), sampling
        return self._series.get(key, lambda: (restore_series(fields, self.run, sampling), fields))[
            0
        ]

    def _on_mesh(
        self, fields: Fields, series: Series, batch: Batch, names: list[str]
    ) -> Iterator[dict[str, Array]]:
        """The errors ``(node, realisation)`` by name, for one part of the batch after another."""
        part = Part(batch.part.frame or 0)
        index, on_grid = (part.frame or 0) + self.run["first"], series.recording.on_grid
        if not any(name.endswith("pressure") for name in names):
            for errors in self._inputs(fields, series, batch, index, [0]):
                yield named(errors.velocity[0], errors.stress)
            return
        momentum, frame = series.momentum(index), series.observation(index).frame
        means = series.means(index, momentum.offsets)
        precision = precision_for(momentum, means[0], frame.std[:, frame.valid])
        response = Response(momentum, means, precision if self.origin == "noise" else "float64")
        pressure = np.nan_to_num(on_grid(part.read(fields, "pressure")))[:, None]
        ratio, shift = gas_of(series.settings).density_ratio(pressure), np.zeros(1)
        if self.origin == "noise" and series.settings.method != "linear":  # a std is about the mean
            shift = np.nan_to_num(on_grid(part.read(fields, "pressure_mean_shift")))
        for errors in self._inputs(fields, series, batch, index, momentum.offsets):
            change = ratio * response.pressure_change(errors) - shift[:, None]
            pressures = {"pressure": change, "mean_pressure": change}
            yield named(errors.velocity[0], errors.stress) | pressures

    def _inputs(
        self, fields: Fields, series: Series, batch: Batch, index: int, offsets: list[int]
    ) -> Iterator[Errors]:
        """The errors of velocities and stresses, in the frames at ``offsets`` from ``index``."""
        if self.origin == "noise":
            posteriors = {at: series.observation(index + at).posterior for at in offsets}
            for number, columns in _in_batches(batch.numbers, _BATCH_SIZE):
                yield Errors({at: p.errors(number) for at, p in posteriors.items()}).taken(columns)
        elif self.origin == "sampling":
            momentum, part = series.momentum(index), Part(batch.part.frame)
            size, count = (float(part.read(fields, name)) for name in EDDY_FIELDS.values())
            stress = momentum.stress * momentum.geometry.poisson.fluid  # type: ignore[operator]
            eddies, frames = (
                Eddies(series.mesh, stress, size, count),
                {a: index + a for a in offsets},
            )
            for number, columns in _in_batches(batch.numbers, BATCH):
                yield eddies.errors(frames, number, batch.seed).taken(columns)
        else:
            error = FieldError(batch.source, self._brought)
            yield realise_vectors(series, error, replace(batch, part=Part(index)), offsets)


def _in_batches(numbers: range, size: int) -> Iterator[tuple[int, slice]]:
    """The batches of ``size`` realisations that hold these ``numbers``, and their columns there."""
    for batch in range(numbers.start // size, (numbers.stop - 1) // size + 1):
        yield batch, slice(max(numbers.start - batch * size, 0), numbers.stop - batch * size)
