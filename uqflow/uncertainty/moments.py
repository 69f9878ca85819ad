"""Moments of samples that arrive in blocks."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass(frozen=True)
class Moments:
    """Running statistics of samples, kept for each element of an array.

    The samples are real deviations from a nominal value. Their mean is near zero, so sums of powers
    in double precision suffer no cancellation, and two blocks merge by addition. ``sums`` is
    ``(order, …)``, and ``sums[p − 1]`` is the sum of p-th powers.
    """

    count: int
    sums: Array
    minimum: Array
    maximum: Array

    @classmethod
    def of(cls, deviations: Any, order: int = 2, xp: Any = np, get: Any = np.asarray) -> Self:
        """The moments up to ``order`` of one block of ``deviations``, shaped ``(sample, …)``.

        ``xp`` is the block's array namespace, and ``get`` copies one of its arrays to NumPy.
        """
        wide = xp.astype(deviations, xp.float64)
        sums, power = [xp.sum(wide, axis=0)], wide
        for _ in range(order - 1):
            power = power * wide
            sums.append(xp.sum(power, axis=0))
        extremes = get(xp.min(deviations, axis=0)), get(xp.max(deviations, axis=0))
        return cls(deviations.shape[0], get(xp.stack(sums)), *extremes)

    def merge(self, other: "Moments") -> "Moments":
        return Moments(
            self.count + other.count,
            self.sums + other.sums,
            np.minimum(self.minimum, other.minimum),
            np.maximum(self.maximum, other.maximum),
        )

    @property
    def mean(self) -> Array:
        return self.sums[0] / self.count

    def variance(self, ddof: int = 1) -> Array:
        """``ddof`` is 1 for random samples and 0 for a complete set of sigma points."""
        return np.maximum(self.sums[1] - self.count * self.mean**2, 0) / (self.count - ddof)

    def std(self, ddof: int = 1) -> Array:
        return np.sqrt(self.variance(ddof))

    @property
    def skewness(self) -> Array:
        """Needs order 3. NaN where the samples do not vary."""
        mean, (second, third) = self.mean, self.sums[1:3] / self.count
        return self._standardised(third - mean * (3 * second - 2 * mean**2), 3)

    @property
    def kurtosis(self) -> Array:
        """Needs order 4. It is 3 for a Gaussian."""
        mean, (second, third, fourth) = self.mean, self.sums[1:4] / self.count
        central = fourth - 4 * mean * third + mean**2 * (6 * second - 3 * mean**2)
        return self._standardised(central, 4)

    def _standardised(self, central: Array, order: int) -> Array:
        scale = self.std(ddof=0) ** order
        return central / np.where(scale > 0, scale, np.nan)
