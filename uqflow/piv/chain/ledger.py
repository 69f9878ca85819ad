"""The gauges' readings with their budgets: of one frame, and the pressure drop over all frames."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import signal

from uqflow.fields.grid import Floats
from uqflow.piv.chain.gauges import Gauges
from uqflow.piv.chain.solution import Error, Line
from uqflow.piv.settings import PivSettings
from uqflow.uncertainty.measurand import Measurand, evaluate

MMHG = 133.322387415  # Pa
_STEPS_PER_FRAME = 16


@dataclass
class Ledger:
    """Keeps each frame's readings and their example errors, and makes measurands of them.

    A measurand is a function of the readings. Each of its budget's ``lines`` is the RMS change of
    that function over the line's example errors, so correlations between gauges and between frames
    are included. ``not_covered`` names the errors that no line holds.
    """

    gauges: Gauges
    lines: list[Line]
    settings: PivSettings
    not_covered: list[str]
    _values: list[Floats] = field(default_factory=list)
    _draws: list[dict[str, Floats]] = field(default_factory=list)

    def add(self, values: Floats, errors: dict[str, Error]) -> None:
        """Note the next frame. ``values`` is ``(gauge,)`` in Pa."""
        self._values.append(values)
        self._draws.append({name: error.draws for name, error in errors.items()})

    @property
    def differences(self) -> Floats:
        """``(pair, gauge)``: times the readings, each pair's first less its second."""
        unit = np.eye(len(self.gauges.positions))
        rows = [unit[first - 1] - unit[second - 1] for first, second in self.gauges.pairs]
        return np.reshape(rows, (len(rows), len(unit)))

    def of_frame(self, index: int, details: dict[str, Any]) -> dict[str, Measurand]:
        """Every gauge and difference of the ``index``-th frame that was added."""
        gauges, values, draws = self.gauges, self._values[index], self._draws[index]
        names = gauges.names + [f"difference_{first}_{second}" for first, second in gauges.pairs]
        rows = np.vstack([np.eye(len(values)), self.differences])
        measurands = {}
        for k, (name, row) in enumerate(zip(names, rows, strict=True)):
            place = {"position": gauges.positions[k].tolist()} if name.startswith("probe") else {}
            errors = {source: row @ each for source, each in draws.items()}
            measurands[name] = self._evaluate(row @ values, errors, details | place)
        return measurands

    def of_drops(self, times: Floats | None, is_cycle: bool) -> dict[str, Measurand]:
        """The peak, mean and lowest value of each pressure drop; if steady, just the drop.

        A drop is a pair's second gauge less its first: by default gauge 1, upstream, less another.
        A cycle's peak is sought on its Fourier series, and any other at the frames. Its errors are
        those of the peaks of the draws, so they include that the peak may move.
        """
        measurands, values = {}, np.array(self._values)
        draws = {name: np.array([each[name] for each in self._draws]) for name in self._draws[0]}
        for (first, second), row in zip(self.gauges.pairs, -self.differences, strict=True):
            name = "pressure_drop" + f"_{second}_{first}" * (len(self.gauges.pairs) > 1)
            drop, errors = values @ row, {source: row @ each for source, each in draws.items()}
            if len(drop) == 1 or self.settings.steady:
                measurands[name] = self._reduced(drop, errors, _mean, {})
                continue
            curve, extremes = _between_frames(drop, is_cycle), {}
            for word, sign in (("peak", 1.0), ("lowest", -1.0)):
                at = np.argmax(sign * curve) * len(drop) / len(curve)  # in frames
                details = {} if times is None else {"time": times[0] + at * (times[1] - times[0])}
                extreme = partial(_extreme, sign=sign, is_cycle=is_cycle)
                extremes[word] = self._reduced(drop, errors, extreme, details)
            measurands[f"peak_{name}"] = extremes["peak"]
            measurands[f"mean_{name}"] = self._reduced(drop, errors, _mean, {})
            measurands[f"lowest_{name}"] = extremes["lowest"]
        return measurands

    def _reduced(
        self,
        drop: Floats,
        errors: dict[str, Floats],
        reduce: Callable[[Floats], Floats],
        details: dict[str, Any],
    ) -> Measurand:
        """``reduce`` turns ``(frame, draw)`` into ``(draw,)``."""
        value = reduce(drop[:, None])[0]
        changes = {name: reduce(drop[:, None] + each) - value for name, each in errors.items()}
        return self._evaluate(value, changes, details | {"frames": len(drop)})

    def _evaluate(
        self, value: float, errors: dict[str, Floats], details: dict[str, Any]
    ) -> Measurand:
        budget = [line.sized(errors[line.budget.source]) for line in self.lines]
        noise = [
            b.contribution for b, line in zip(budget, self.lines, strict=True) if line.is_noise
        ]
        settings, omitted = self.settings, self.not_covered
        total = evaluate(
            value, "Pa", budget, settings.coverage, seed=settings.seed, not_covered=omitted
        )
        in_mmhg = {
            "value": total.value / MMHG,
            "std": total.std / MMHG,
            "interval": [end / MMHG for end in total.interval],
        }
        extra = {"noise_std": float(np.linalg.norm(noise)), "mmHg": in_mmhg}
        return replace(total, details=total.details | details | extra)


def _mean(drops: Floats) -> Floats:
    return np.asarray(drops.mean(axis=0))


def _extreme(drops: Floats, sign: float, is_cycle: bool) -> Floats:
    return np.asarray(sign * np.max(sign * _between_frames(drops, is_cycle), axis=0))


def _between_frames(drops: Floats, is_cycle: bool) -> Floats:
    """A cycle's Fourier series at finer steps along the first axis; any other signal as it is."""
    return signal.resample(drops, _STEPS_PER_FRAME * len(drops)) if is_cycle else drops
