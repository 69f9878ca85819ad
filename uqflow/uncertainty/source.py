"""An error source: what is known about one cause of error, whatever quantity it reaches."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
OverFrames = Literal["new", "shared"] | tuple[float, ...]

# A correlation that decays is followed until it has fallen to e⁻⁴, or 2%.
_CORRELATION_TIMES = 4


@dataclass(frozen=True)
class Source:
    """One cause of error, independent of all others.

    Attributes
    ----------
    key : a fixed name, such as ``"noise"``. Code and reports select sources by it. Sources with one
        key are parts of one budget line.
    label : the line's name for people. No number depends on it.
    type : the GUM's: ``"A"`` if the size comes from the statistics of the data.
    dof : the degrees of freedom of that size; infinite if it is well known.
    over_frames : ``"new"`` in each frame, ``"shared"`` by all, or the correlation coefficients at
        lags of 1, 2, … frames, of which the last holds for all longer lags.
    is_noise : whether it counts in ``q_noise_std``.
    distribution : as in `BudgetLine`.
    input_std, input_unit : for a stated input such as a density, its own standard uncertainty. The
        budget then shows that and a sensitivity.
    """

    key: str
    label: str
    type: Literal["A", "B"] = "B"
    dof: float = math.inf
    over_frames: OverFrames = "shared"
    is_noise: bool = False
    distribution: str = "normal"
    input_std: float | None = None
    input_unit: str = ""

    @classmethod
    def noise(
        cls, key: str, label: str, dof: float = math.inf, over_frames: OverFrames = "new"
    ) -> "Source":
        """Random noise whose size the data show."""
        return cls(key, label, "A", dof, over_frames, is_noise=True)

    def autocorrelation(self, lags: Array) -> Array:
        """The correlation coefficient of its errors in frames that are ``lags`` apart."""
        later = {"new": (0.0,), "shared": (1.0,)}.get(self.over_frames, self.over_frames)  # type: ignore[arg-type]
        return np.array([1.0, *later])[np.minimum(np.abs(lags), len(later))]

    def variance_of_sum(self, sizes: Array) -> Array:
        """The variance of Σ_f s_f·e_f over the frames f, for errors e_f of unit variance.

        ``sizes`` s is ``(frame, ...)`` and signed. The result, ``(...)``, is Σ_fg s_f·s_g·ρ(f − g).
        """
        sizes = np.asarray(sizes, float)
        reach = 1 if isinstance(self.over_frames, str) else len(self.over_frames)
        correlation = self.autocorrelation(np.arange(reach + 1))
        lasting = correlation[-1]
        total = lasting * sizes.sum(axis=0) ** 2 + (1 - lasting) * np.sum(sizes**2, axis=0)
        for lag in range(1, min(reach, len(sizes))):
            total = total + 2 * (correlation[lag] - lasting) * np.sum(sizes[lag:] * sizes[:-lag], 0)
        return np.maximum(total, 0)


def decaying(correlation_time: float) -> OverFrames:
    """The ``over_frames`` of ρ(lag) = exp(−lag / τ), for a ``correlation_time`` τ in frames."""
    if correlation_time <= 0:
        return "new"
    lags = np.arange(1, math.ceil(_CORRELATION_TIMES * correlation_time) + 1)
    return (*np.exp(-lags / correlation_time).tolist(), 0.0)
