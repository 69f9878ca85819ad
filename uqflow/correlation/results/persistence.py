"""How the errors of one pair correlate with those of the next, from the fields' fine structure."""

import math

import numpy as np

from uqflow.core.arrays import Array
from uqflow.uncertainty.source import OverFrames, decaying

_LONGEST_TIME = 25.0  # pairs; what lasts longer counts as shared
_MOST_ALTERNATING = -0.45  # at −0.5, a long mean would claim to have no noise at all


class Persistence:
    """Running sums over the pairs. The structure stays in a steady flow, but not in eddies."""

    def __init__(self) -> None:
        self._count, self._squares, self._successive = 0, 0.0, 0.0
        self._total: Array = np.zeros(())
        self._last: Array = np.zeros(())

    def add(self, structure: Array) -> None:
        values = np.nan_to_num(structure).astype(float)
        self._count += 1
        self._squares += float(np.sum(values**2))
        self._successive += float(np.sum(values * self._last))
        self._total, self._last = self._total + values, values

    def _correlations(self) -> tuple[float, float]:
        """Between any two pairs, and between successive ones."""
        between_all = (np.sum(self._total**2) / self._squares - 1) / (self._count - 1)
        return float(between_all), self._successive / self._squares / (1 - 1 / self._count)

    def of_noise(self) -> OverFrames:
        """In a sequence, an image's noise ends one displacement and starts the next, which
        correlates them by up to −0.5. Any true flow in the sums only brings that nearer to 0.
        """
        if self._count < 2 or not self._squares:
            return "new"
        successive = round(max(self._correlations()[1], _MOST_ALTERNATING), 2)
        return (successive, 0.0) if successive < 0 else "new"

    def of_flow(self) -> OverFrames:
        """A part that all pairs share, plus one that decays exponentially."""
        if self._count < 2 or not self._squares:
            return "shared"
        between_all, between_next = self._correlations()
        lasting = round(float(np.clip(between_all, 0, 1)), 3)
        passing = (between_next - lasting) / max(1 - lasting, 1e-3)
        if passing >= math.exp(-1 / _LONGEST_TIME):
            return "shared"
        rest = decaying(-1 / math.log(passing)) if passing > 0.1 else (0.0,)
        lags = tuple(round(lasting + (1 - lasting) * float(value), 4) for value in rest)
        return lags if any(lags) else "new"
