"""A single number in each frame: its curve, its time mean and its peak."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from uqflow.core.result import Label, Result
from uqflow.derive.flow import Flow
from uqflow.derive.output import add_measurand, write_field
from uqflow.derive.vessel import frame_weights
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.uncertain import Uncertain


def add_curve(
    flow: Flow,
    result: Result,
    names: tuple[str, str, str],
    label: Label,
    frames: Sequence[Uncertain],
    omitted: Sequence[str],
) -> Uncertain:
    """Store the curve, the mean and the peak under their ``names``, and return the mean.

    The ``frames`` have the same effects, whose realisations belong together.
    """
    effects = (
        replace(
            Effect.of(own[0].source, np.stack([e.errors for e in own], 1)), samples=own[0].samples
        )
        for own in zip(*(frame.effects for frame in frames), strict=True)
    )
    curve = Uncertain(np.array([frame.value for frame in frames]), tuple(effects))
    weights = frame_weights(flow)
    mean = curve.apply(lambda each: each @ weights)
    add_measurand(result, names[1], mean, label.units, flow.settings, omitted)
    if label.dims:
        write_field(result, names[0], label, [curve.value, curve.std, curve.noise_std])
    if len(frames) > 1:
        peak = curve.apply(lambda each: each.max(axis=1))
        details = {"frame": flow.frames[int(curve.value.argmax())]}
        add_measurand(result, names[2], peak, label.units, flow.settings, omitted, details)
    return mean
