"""Keeping every error source in the result, so that users can propagate it further."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from uqflow.core.result import Result
from uqflow.core.summary import describe_error
from uqflow.fields.grid import Flags
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.frame_effect import FrameEffect
from uqflow.piv.propagation.sources import CURL, UNDERSTATED_NOISE
from uqflow.piv.propagation.systematic import type_b_terms
from uqflow.piv.propagation.vector_errors import vector_sources
from uqflow.piv.results.error_forms import EDDY_FIELDS, PressureResponse
from uqflow.piv.results.frame_analysis import Nominal
from uqflow.piv.results.output import Output
from uqflow.piv.results.stored_input import store_series
from uqflow.uncertainty.field_error import FieldError, Form
from uqflow.uncertainty.forms import Noise, Size, Stored
from uqflow.uncertainty.source import Source


class ErrorStore:
    """Writes each source's arrays under ``errors/`` as the frames arrive, and then lists them.

    A source takes one of three forms. Signed realisations are `Stored`. A variance with a
    correlation length is `Noise`. A random error of the vectors is a `PressureResponse`.
    """

    def __init__(self, result: Result, output: Output, series: Series, widening: float) -> None:
        self._result, self._output, self._series, self._widening = result, output, series, widening
        measurement = series.recording.measurement
        self._shares = {t.source: t.shares for t in type_b_terms(series.settings, measurement)}
        self._brought = {error.source: error for error in vector_sources(measurement)}
        self._arrays: dict[Source, dict[str, str]] = defaultdict(dict)
        self._signed: set[Source] = set()
        # Of each `Noise`: Σ variance · length, and Σ variance.
        self._lengths: dict[Source, Any] = defaultdict(lambda: np.zeros(2))

    def add_frame(self, index: int, nominal: Nominal, effects: list[FrameEffect]) -> None:
        for effect in effects:
            arrays = self._arrays[effect.source]
            if effect.source.key == "noise" or effect.source == UNDERSTATED_NOISE:
                arrays |= {name: self._output.noise_std_of(name) for name in effect.inputs}
                arrays["pressure"] = "pressure_noise_std"
                continue
            if effect.source in self._brought:
                effect = replace(effect, pressure=effect.pressure.without_realisations())
            self._add(index, "pressure", effect, nominal.fluid)
            for name in nominal.inputs if effect.source not in self._shares else ():
                if name in effect.inputs:
                    arrays[name] = f"errors/{effect.source.key}_{name}"
                    std, known = np.sqrt(effect.inputs[name]), np.isfinite(nominal.inputs[name])
                    self._output.write_error(index, arrays[name], name, std, known, effect.source)
        for figure, name in EDDY_FIELDS.items():
            if figure in nominal.figures:
                self._output.write_figure(index, name, nominal.figures[figure])

    def add_mean(self, effects: list[FrameEffect], fluid: Flags) -> None:
        for effect in effects:
            self._add(None, "mean_pressure", effect, fluid)

    def _add(self, index: int | None, name: str, effect: FrameEffect, fluid: Flags) -> None:
        source, errors = effect.source, effect.pressure.realisations
        if not (total := effect.pressure.variance[fluid].sum()) > 0:
            return
        self._arrays[source][name] = array = f"errors/{source.key}_{name}"
        if effect.length:
            self._lengths[source] += effect.length * total, total
        if errors is not None:
            self._signed.add(source)
        values = effect.pressure.std if errors is None else errors
        self._output.write_error(index, array, name, values, fluid, source)

    def finish(self, frames: range, lasting_curl: float) -> None:
        """List the sources. ``lasting_curl`` is the share of the curl's excess in the mean."""
        result, run = self._result, store_series(self._result, self._series, frames)
        for source, arrays in self._arrays.items():
            form: Form
            if "pressure" in arrays and self._output.is_mean:
                arrays["mean_pressure"] = arrays["pressure"]
            if source in self._lengths:
                alike = np.ones((len(arrays),) * 2).tolist()
                length = float(np.divide(*self._lengths[source]))
                form = Noise(dict[str, Size](arrays), alike, length=length)
                if source == CURL and lasting_curl < 1:
                    source = replace(source, over_frames=(lasting_curl,))
            elif source in self._brought:
                mean = "" if self._output.is_mean else arrays.pop("mean_pressure", "")
                origin = describe_error(self._brought[source])["form"]
                form = PressureResponse(arrays, run, origin, mean=mean)
            elif source in self._signed or source in self._shares:
                shares = {k: s for k, s in self._shares.get(source, {}).items() if k in result}
                form = Stored({**arrays, **shares}, {name: name for name in shares})
            else:
                factor = (self._widening - 1) ** 0.5 if source == UNDERSTATED_NOISE else 1.0
                origin = "sampling" if source.key == "sampling" else "noise"
                form = PressureResponse(arrays, run, origin, factor)
            if form.names:
                result.errors.append(FieldError(source, form))
