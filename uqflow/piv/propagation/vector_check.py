"""What a few frames, without a prior, settle for the whole recording.

They show whether weights lower the error, whether a high order in time does, and how the vectors'
true errors compare with their std.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from uqflow.compute.device import Device
from uqflow.piv.pressure.series import Series
from uqflow.piv.pressure.weights import relative_variance
from uqflow.piv.propagation.curl import CurlCheck, CurlRatio
from uqflow.piv.propagation.effect import mean_square
from uqflow.piv.propagation.response import Response
from uqflow.piv.propagation.trial import Trial, pilot_inputs
from uqflow.piv.vectors.recording import UnusableFrame

_MOST_FRAMES, _MOST_NODES = 8, 100_000
_LEAST_GAIN = 0.9  # weights are used if they lower the noise's variance below this share
_MERE_NOISE = 2.0  # an estimate whose square is under this many times its noise's shows no error
_SEEN_NOISE = 0.3  # vectors that scatter by less than this share of their std hold no real noise
_LEAST_RATIO = 0.25  # an estimated std is at most halved


@dataclass(frozen=True)
class VectorCheck:
    """``ratio`` is the pressure variance that the curl calls for, over that from the vectors' std.

    It is below 1 only for a std that was estimated, since such an estimate takes some flow for
    noise. A stated std is never narrowed. ``weights`` and ``time_order`` are the settings to use.
    """

    weights: str
    time_order: int
    ratio: float = 1.0

    @property
    def noise_scale(self) -> float:
        """The factor, at most 1, on the pressure's random errors."""
        return math.sqrt(min(self.ratio, 1))


def check_vectors(series: Series) -> VectorCheck:
    """Choose the weights and the order in time, and compare the true errors with the std.

    Up to eight frames spread over the recording are analysed without a prior, and the median of
    their curl ratios holds for all. ``--frames`` is disregarded, so that a part of a recording
    gives the numbers of the whole.
    """
    settings, frames = series.settings, series.recording.measurement.frames
    count = min(frames, _MOST_FRAMES, max(1, _MOST_NODES // series.recording.grid.size))
    chosen = ((np.arange(count) + 0.5) * frames / count).astype(int).tolist()
    weights = settings.weights
    if weights == "auto":
        helps = settings.order > 2 and settings.prior == "none" and _weights_help(series, chosen)
        weights = "uncertainty" if helps else "equal"
    plain, ratios, in_time = _without_prior(series, "equal"), [], np.zeros(2)
    # The curl of a mean field holds its sampling error, which only the frame's own check knows.
    by_curl = settings.curl_check and not series.recording.measurement.stresses
    for index in chosen:
        with suppress(UnusableFrame):
            if _time_order_is_open(series):
                in_time += _change_from_order_in_time(plain, index)
            if by_curl:
                equations = plain.momentum(index), plain.reference(index)[0]
                trial = Trial.of(*equations, *pilot_inputs(plain, index, *equations))
                ratios.append(CurlCheck(trial).ratio())
    ratio = _pooled(ratios, series.survey.noise is not None)
    only_noise = in_time[0] < _MERE_NOISE * min(ratio, 1) * in_time[1]
    return VectorCheck(weights, 2 if only_noise else settings.time_order or settings.order, ratio)


def _time_order_is_open(series: Series) -> bool:
    settings, found = series.settings, series.survey
    if settings.time_order or settings.order == 2 or settings.acceleration == "lagrangian":
        return False
    return not settings.steady and found.roughness > _SEEN_NOISE * min(found.velocity_std)


def _change_from_order_in_time(series: Series, index: int) -> tuple[float, float]:
    """Σδp² over the nodes, in Pa², from the data and from noise alone.

    δp is what lowering the time derivative's order to 2 changes in the pressure. Order 4 has 1.8
    times the noise variance of order 2. So where δp is mere noise, order 2 has the smaller error.
    """
    equations = series.momentum(index), series.second_order_in_time(index)
    trial = Trial.of(*equations, *pilot_inputs(series, index, *equations))
    changes = trial.pressure(trial.truncation), trial.pressure(trial.truncation_noise)
    measured, noise = (float(mean_square(change).sum()) for change in changes)
    return measured, noise


def _pooled(ratios: list[CurlRatio], may_narrow: bool) -> float:
    """The frames' typical ratio if it differs from 1 by more than chance, and else 1."""
    ratios = [ratio for ratio in ratios if math.isfinite(ratio.scatter)]
    if not ratios:
        return 1.0
    # The median keeps one bad frame from widening all; its own check widens that one.
    value = float(np.median([ratio.value for ratio in ratios]))
    scatter = float(np.mean([ratio.scatter for ratio in ratios])) * min(1, 1.3 / len(ratios) ** 0.5)
    if may_narrow and CurlRatio(1.0, scatter).beyond(value) > value:
        return max(value * math.exp(scatter), _LEAST_RATIO)
    return CurlRatio(value, scatter).beyond(1.0)


def _weights_help(series: Series, frames: list[int]) -> bool:
    """Compare the noise in the pressure with weights and without, on the same draws."""
    equal, weighted = (_without_prior(series, weights) for weights in ("equal", "uncertainty"))
    variances = np.zeros(2)
    for index in frames[len(frames) // 2 :][:2]:
        with suppress(UnusableFrame):
            grid, frame = series.recording.grid, equal.observation(index).frame
            if relative_variance(grid, frame, 1) is None:
                continue
            means, errors = pilot_inputs(equal, index, equal.momentum(index))
            for k, each in enumerate((equal, weighted)):
                changes = Response(each.momentum(index), means).pressure_change(errors)
                variances[k] += mean_square(changes).sum()
    return bool(variances[1] < _LEAST_GAIN * variances[0])


def _without_prior(series: Series, weights: str) -> Series:
    changes = {"prior": "none", "refine": 1, "weights": weights}
    settings = series.settings.model_copy(update=changes)
    on_cpu = replace(series.sampling, device=Device())  # so that every device decides alike
    return Series(series.recording, settings, series.survey, on_cpu)
