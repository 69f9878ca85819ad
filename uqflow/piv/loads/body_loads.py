"""One body's loads over the frames, with the errors that only all frames together show."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from uqflow.fields.grid import Floats
from uqflow.piv.loads.averages import long_run_mean
from uqflow.piv.loads.frame_loads import FrameLoad
from uqflow.piv.loads.inertia import displaced_inertia
from uqflow.piv.loads.view import View
from uqflow.piv.loads.windows import NoContour
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.excess import excess_variance
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import Uncertain

CONTOURS = Source("contours", "Disagreement between contours", over_frames="new")
TIME_STEP = Source("time_step", "Discretisation in time", over_frames="new")
HIDDEN = Source("hidden_fluid", "Fluid at the wall without vectors", over_frames="new")
MOTION = Source("body_motion", "The body's acceleration", "A", over_frames="new")

_POOLED_FRAMES = 9  # one frame's disagreement may pass through zero where its error does not


def complete_loads(
    view: View, number: int, frames: Sequence[FrameLoad | None]
) -> tuple[list[Uncertain | None], Uncertain | None]:
    """The loads ``(load,)`` on body ``number`` in each frame, and their long-run mean if it is
    known.

    All windows should give one load. Their mean square departure from their mean, less what the
    vectors' errors explain, counts as that mean's variance. It is not divided by their number,
    since they overlap and share much of their error.
    """
    ndim, found = view.grid.ndim, {n: each for n, each in enumerate(frames) if each is not None}
    momentum = np.full((len(frames), 3, ndim), np.nan)
    momentum[list(found)] = [each.momentum for each in found.values()]
    if (inertia := displaced_inertia(view, number, momentum)) is None:
        raise NoContour("it moves, and its acceleration needs seven frames or more")
    checks = np.array([each.checks.value for each in found.values()])
    explained = np.array([each.checks.std**2 for each in found.values()])
    contours = excess_variance(checks[:, :-1], explained[:, :-1], _over_windows_and_frames)
    time_step = excess_variance(checks[:, -1:], explained[:, -1:], _over_windows_and_frames)
    # The first and last frames have one-sided stencils, whose larger error pooling would hide.
    time_step = np.maximum(time_step, excess_variance(checks[:, -1], explained[:, -1]))
    lengths = ndim - 1 + (np.arange(checks.shape[-1]) >= ndim)

    loads: list[Uncertain | None] = [None] * len(frames)
    for row, (n, each) in enumerate(found.items()):
        added, motion = (np.pad(part[n], (0, len(lengths) - ndim)) for part in inertia)
        value, variances = each.loads.value + added, {CONTOURS: contours[row]}
        if not view.settings.steady:
            variances |= {TIME_STEP: time_step[row], HIDDEN: each.hidden}
        variances |= {MOTION: motion} if motion.any() else {}
        effects = (*each.loads.effects, *view.scale_effects(value, lengths, each.viscous))
        loads[n] = Uncertain(value, (*effects, *map(_independent, variances, variances.values())))

    steady = view.settings.steady
    mean = long_run_mean([each for each in loads if each is not None], steady)
    departures = long_run_mean([Uncertain(each[:-1]) for each in checks], True)
    if mean is not None and departures is not None:
        variance = excess_variance(departures.value, departures.std**2, lambda a: a.mean(axis=0))
        mean = mean.including(_independent(CONTOURS, variance))
    return loads, mean


def _over_windows_and_frames(values: Floats) -> Floats:
    return np.asarray(ndimage.uniform_filter1d(values.mean(axis=1), _POOLED_FRAMES, axis=0))


def _independent(source: Source, variance: Floats) -> Effect:
    return Effect.of_modes(source, np.diag(np.sqrt(variance)))
