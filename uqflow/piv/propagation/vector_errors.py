"""The vectors' errors beside their noise, where the measurement brings its own error sources."""

import sys
from dataclasses import replace

import numpy as np

from uqflow.fields.vectors.bias import BIAS
from uqflow.piv.measurement import Measurement
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.frame_effect import FrameEffect
from uqflow.piv.propagation.response import Errors, Response
from uqflow.piv.propagation.solution import Solution
from uqflow.piv.propagation.sources import DISCRETISATION, SAMPLING, SMOOTHING
from uqflow.piv.propagation.systematic import as_scale
from uqflow.uncertainty.field_error import Batch, FieldError, Part
from uqflow.uncertainty.source import Source

_REALISATIONS = 32  # of a random source; its std at a node is then known to 12%


def vector_sources(measurement: Measurement) -> list[FieldError]:
    """Those that are no mere scale. A key that the engine uses itself gets a prefix."""
    taken = {source.key for source in (DISCRETISATION, SAMPLING, SMOOTHING)}
    return [
        replace(error, source=replace(error.source, key=prefix + error.source.key))
        for error in measurement.errors
        for prefix in ["vector_" * (error.source.key in taken)]
        if as_scale(error) is None
    ]


def is_lasting(source: Source) -> bool:
    """Whether a part of it never averages out. The scatter between frames shows all others."""
    return bool(source.autocorrelation(np.array(sys.maxsize)))


def realise_vectors(series: Series, error: FieldError, batch: Batch, offsets: list[int]) -> Errors:
    """Realisations of a source on the mesh, in the frames at ``offsets`` from the ``batch``'s."""
    recording, velocity = series.recording, {}
    fields, components = recording.measurement.error_fields, recording.measurement.components
    assert fields is not None
    names = [name for name in components if name in error.form.names]
    for at in offsets:
        index = (batch.part.frame or 0) + at
        made = error.form.realise(fields, names, batch.in_frame(index))
        stored = [each for name in components for each in made.get(name, 0 * made[names[0]])]
        on_mesh = series.on_mesh(index, np.array([recording.on_grid(each) for each in stored]))
        velocity[at] = on_mesh.reshape(len(components), len(batch.numbers), -1).transpose(0, 2, 1)
    return Errors(velocity)


def vector_effects(
    series: Series, index: int, solution: Solution, offsets: list[int], pilot: int
) -> tuple[list[FrameEffect], list[Errors]]:
    """Each source's effect on frame ``index``, and ``pilot`` realisations of each.

    Those cover the frames at ``offsets``. They tell the curl check what the source explains.
    """
    measurement, effects, pilots = series.recording.measurement, [], []
    response = Response(solution.momentum, solution.means)
    for error in vector_sources(measurement):
        assert measurement.error_fields is not None
        count = error.form.count(measurement.error_fields, error.source)
        batch = Batch(error.source, range(count or _REALISATIONS), Part(index))
        errors = realise_vectors(series, error, batch, offsets)
        effect = FrameEffect.of(error.source, response.pressure_change(errors), solution.weights)
        scalars = effect.scalars if count else replace(effect.scalars, samples=_REALISATIONS)
        effects.append(replace(effect, scalars=scalars, inputs=errors.variances()))
        if error.source != BIAS:  # that is a rough guess, so the curl check counts beside it
            pilots.append(errors.taken(np.arange(pilot) % len(batch.numbers)))
    return effects, pilots
