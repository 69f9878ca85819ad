"""How much of the flow's fine structure, and so of the smoothing error, lasts from pair to pair."""

import math

import numpy as np

from uqflow.core.arrays import Array
from uqflow.uncertainty.source import OverFrames, decaying

_LONGEST_TIME = 25.0  # pairs; what lasts longer counts as shared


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

    def over_frames(self) -> OverFrames:
        """A part that all pairs share, plus one that decays exponentially."""
        if self._count < 2 or not self._squares:
            return "shared"
        between_all = (np.sum(self._total**2) / self._squares - 1) / (self._count - 1)
        between_next = self._successive / self._squares * self._count / (self._count - 1)
        lasting = round(float(np.clip(between_all, 0, 1)), 3)
        passing = (between_next - lasting) / max(1 - lasting, 1e-3)
        if passing >= math.exp(-1 / _LONGEST_TIME):
            return "shared"
        rest = decaying(-1 / math.log(passing)) if passing > 0.1 else (0.0,)
        return tuple(round(lasting + (1 - lasting) * float(value), 4) for value in rest)
