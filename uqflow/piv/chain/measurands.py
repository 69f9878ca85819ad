"""The gauges' readings with their budgets: of one frame, and the pressure drop over all frames."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import signal

from uqflow.fields.grid import Floats
from uqflow.piv.chain.gauges import Gauges
from uqflow.piv.settings import PivSettings
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.measurand import Measurand
from uqflow.uncertainty.uncertain import Uncertain

MMHG = 133.322387415  # Pa
_STEPS_PER_FRAME = 16


@dataclass(frozen=True)
class Measurands:
    """Makes measurands of readings in Pa. ``not_covered`` names the errors that no source holds."""

    gauges: Gauges
    settings: PivSettings
    not_covered: list[str]

    def of_frame(self, readings: Uncertain, frame: int) -> dict[str, Measurand]:
        """Every gauge and every difference, from one frame's ``readings`` ``(gauge,)``."""
        gauges, found = self.gauges, {}
        for k, name in enumerate(gauges.names):
            place = {"position": gauges.positions[k].tolist()} if name.startswith("probe") else {}
            found[name] = self._stated(readings[k], {"frame": frame} | place)
        differences = readings.apply(lambda each: each @ gauges.differences.T)
        for k, (first, second) in enumerate(gauges.pairs):
            found[f"difference_{first}_{second}"] = self._stated(differences[k], {"frame": frame})
        return found

    def of_drops(
        self, readings: Sequence[Uncertain], times: Floats | None, is_cycle: bool
    ) -> dict[str, Measurand]:
        """The peak, mean and lowest value of each pressure drop; if steady, just the drop.

        ``readings`` holds each frame's, at ``times`` in s. A drop is a pair's second gauge less its
        first: by default gauge 1, upstream, less another. A cycle's peak is sought on its Fourier
        series, and any other at the frames. Each realisation has its own peak, so the budget
        includes that the peak may move.
        """
        gauges, found, details = self.gauges, {}, {"frames": len(readings)}
        drops = _stacked(readings).apply(lambda each: -each @ gauges.differences.T)
        for k, (first, second) in enumerate(gauges.pairs):
            name, drop = (
                "pressure_drop" + f"_{second}_{first}" * (len(gauges.pairs) > 1),
                drops[:, k],
            )
            mean = self._stated(drop.apply(lambda each: each.mean(axis=1)), details)
            if len(readings) == 1 or self.settings.steady:
                found[name] = mean
                continue
            steps = _STEPS_PER_FRAME * len(readings)
            curve = drop.apply(partial(signal.resample, num=steps, axis=1)) if is_cycle else drop
            extremes = []
            for extreme, place in ((np.max, np.argmax), (np.min, np.argmin)):
                at = place(curve.value) * len(readings) / len(curve.value)  # in frames
                when = {} if times is None else {"time": times[0] + at * (times[1] - times[0])}
                extremes.append(self._stated(curve.apply(partial(extreme, axis=1)), when | details))
            found |= {f"peak_{name}": extremes[0], f"mean_{name}": mean}
            found[f"lowest_{name}"] = extremes[1]
        return found

    def _stated(self, pressure: Uncertain, details: dict[str, Any]) -> Measurand:
        coverage, seed = self.settings.coverage, self.settings.seed
        total = pressure.measurand("Pa", coverage, seed=seed, not_covered=self.not_covered)
        ends = [end / MMHG for end in total.interval]
        in_mmhg = {"value": total.value / MMHG, "std": total.std / MMHG, "interval": ends}
        return replace(total, details=total.details | details | {"mmHg": in_mmhg})


def _stacked(frames: Sequence[Uncertain]) -> Uncertain:
    """Quantities whose realisations belong together, along a new first axis."""
    effects = (
        replace(Effect.of(e[0].source, np.stack([f.errors for f in e], 1)), samples=e[0].samples)
        for e in zip(*(frame.effects for frame in frames), strict=True)
    )
    return Uncertain(np.array([frame.value for frame in frames]), tuple(effects))
