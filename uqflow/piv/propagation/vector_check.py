"""What a few frames, without a prior, settle for the whole recording.

They show whether weights lower the error, whether a high order does, and how the vectors'
true errors compare with their std.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from uqflow.compute.device import Device
from uqflow.piv.pressure.series import Series
from uqflow.piv.pressure.weights import relative_variance
from uqflow.piv.propagation.curl import CurlRatio, noise_ratio
from uqflow.piv.propagation.frame_effect import mean_square
from uqflow.piv.propagation.response import Response
from uqflow.piv.propagation.trial import Trial, pilot_inputs
from uqflow.piv.vectors.recording import UnusableFrame
from uqflow.uncertainty.excess import excess_variance

_MOST_FRAMES, _MOST_NODES = 8, 100_000
_LEAST_GAIN = 0.9  # weights or a lower order must bring the noise's variance below this share
# Weights from an estimated std are judged by that same estimate, which flatters them.
_LEAST_ESTIMATED_GAIN = 0.7
_MERE_NOISE = 2.0  # an estimate whose square is under this many times its noise's shows no error
_SEEN_NOISE = 0.3  # vectors that scatter by less than this share of their std hold no real noise
_UNSTEADY = 1.5  # frames that vary by this many times their noise variance hold eddies
_LEAST_RATIO = 0.25  # an estimated std is at most halved


@dataclass(frozen=True)
class VectorCheck:
    """``settings`` are those that the frames chose: the weights, and the orders in space and time.

    ``ratio`` is the pressure variance that the curl calls for, over that from the vectors' std. It
    is below 1 only for a std that was estimated, since such an estimate takes some flow for noise.
    """

    settings: dict[str, Any]
    ratio: float = 1.0

    @property
    def noise_scale(self) -> float:
        """The factor, at most 1, on the estimated std."""
        return math.sqrt(min(self.ratio, 1))

    @property
    def widening(self) -> float:
        """The factor, 1 or more, on the variance that the noise gives the pressure."""
        return max(self.ratio, 1)


def check_vectors(series: Series) -> VectorCheck:
    """Choose the weights and the orders, and compare the true errors with the std.

    Up to eight frames spread over the recording are analysed without a prior, and the median of
    their curl ratios holds for all. ``--frames`` is disregarded, so that a part of a recording
    gives the numbers of the whole.
    """
    settings, measurement = series.settings, series.recording.measurement
    count = min(measurement.frames, _MOST_FRAMES, max(1, _MOST_NODES // series.recording.grid.size))
    frames = ((np.arange(count) + 0.5) * measurement.frames / count).astype(int).tolist()
    weights = settings.weights
    if weights == "auto":
        helps = settings.order > 2 and settings.prior == "none" and _weights_help(series, frames)
        weights = "uncertainty" if helps else "equal"
    plain, ratios = _without_prior(series, "equal"), []
    lower = {"time_order": plain.second_order_in_time, "space_order": plain.second_order_in_space}
    sums = {name: np.zeros(4) for name in _open_orders(series)}
    # Sampling, the vectors' other errors and a missing ∂u/∂t have a curl too. They are no noise, so
    # they are left to each frame's own check.
    by_curl = settings.curl_check and not measurement.stresses and not measurement.errors
    by_curl &= not (settings.steady and series.survey.is_unsteady(_UNSTEADY))
    for index in frames:
        with suppress(UnusableFrame):
            for name, total in sums.items():
                total += _squares(Trial.of_frame(plain, index, lower[name](index)))
            if by_curl:
                ratios.append(noise_ratio(Trial.of_frame(plain, index, plain.reference(index)[0])))
    ratio = _pooled(ratios, series.survey.noise is not None)
    chosen = {name: getattr(settings, name) or settings.order for name in lower}
    for name, (change, its_noise, noise, lower_noise) in sums.items():
        if change < _MERE_NOISE * min(ratio, 1) * its_noise and lower_noise < _LEAST_GAIN * noise:
            chosen[name] = 2
    return VectorCheck(chosen | {"weights": weights}, ratio)


def _open_orders(series: Series) -> list[str]:
    """The orders that the data may lower to 2, which has less noise.

    That in space stays where a prior, or the averaging of snapshots, removes the noise anyway.
    """
    settings, found = series.settings, series.survey
    if settings.order == 2 or not found.roughness > _SEEN_NOISE * min(found.velocity_std):
        return []
    averaged = settings.steady and series.recording.measurement.frames > 1
    is_open = {
        "time_order": not settings.steady and settings.acceleration == "eulerian",
        "space_order": settings.prior == "none" and not averaged,
    }
    return [name for name in is_open if is_open[name] and getattr(settings, name) is None]


def _squares(trial: Trial) -> list[float]:
    """Summed over the nodes, in Pa²: the change to the reference, its noise, and both noises."""
    lower_noise = trial.noise - trial.difference_noise
    fields = trial.difference[:, None], trial.difference_noise, trial.noise, lower_noise
    return [float(mean_square(field).sum()) for field in fields]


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
            # Weights by the noise are arbitrary where the discretisation outweighs it.
            trial = Trial.of_frame(equal, index, equal.reference(index)[0])
            change, its_noise, *_ = _squares(trial)
            variances += excess_variance(change**0.5, its_noise)
            means, errors = pilot_inputs(equal, index, equal.momentum(index))
            for k, each in enumerate((equal, weighted)):
                changes = Response(each.momentum(index), means).pressure_change(errors)
                variances[k] += mean_square(changes).sum()
    gain = _LEAST_GAIN if series.survey.noise is None else _LEAST_ESTIMATED_GAIN
    return bool(variances[1] < gain * variances[0])


def _without_prior(series: Series, weights: str) -> Series:
    changes = {"prior": "none", "refine": 1, "weights": weights}
    settings = series.settings.model_copy(update=changes)
    on_cpu = replace(series.sampling, device=Device())  # so that every device decides alike
    return Series(series.recording, settings, series.survey, on_cpu)
