"""Sigma points of N′ independent complex samples whose two parts have unit variance.

Rauh et al. (2021), eqs. 27–31, with the radius √N′: the printed √(2N′) doubles the variance.
Point ``(column, corner)`` is ``√N′ · (±1 ± i) · U e_column``. For axis points U is the identity.
For spread points it is a DFT followed by random phases: unitary, so the first two moments of the
complete set stay exact, and every point looks like noise, so any random subset is a fair sample.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

# The first two corners are orthogonal, and the last two repeat them with the other sign.
_CORNERS = np.array([1 + 1j, 1 - 1j, -1 - 1j, -1 + 1j])


@dataclass(frozen=True)
class SigmaPoints:
    """A choice of ``count`` of the 4N′ sigma points, where N′ is ``dimension``.

    ``phases`` is ``(N′,)`` for spread points and None for axis points. ``columns`` and ``corners``
    are None for the complete set. A subset goes through ``columns`` in turn, and starts each at a
    random one of its four corners ±1 ± i. If the corner were a fixed function of the column, it
    would act as one more DFT wave and make pairs of k-space samples correlated.
    """

    dimension: int
    count: int
    columns: NDArray[np.int64] | None
    corners: NDArray[np.int64] | None
    phases: NDArray[np.complex128] | None

    @classmethod
    def draw(
        cls, dimension: int, count: int | None, spread: bool, rng: np.random.Generator
    ) -> Self:
        """A random subset without repeats; all points if ``count`` is None or reaches 4N′."""
        count = min(count or 4 * dimension, 4 * dimension)
        phases = np.exp(2j * np.pi * rng.random(dimension)) if spread else None
        if count == 4 * dimension:
            return cls(dimension, count, None, None, phases)
        columns = rng.choice(dimension, min(count, dimension), replace=False)
        return cls(dimension, count, columns, rng.integers(4, size=len(columns)), phases)

    @property
    def complete(self) -> bool:
        return self.columns is None

    def precision(self, kurtosis: float = 3.0) -> float:
        """The relative standard error of a std that is computed from these points.

        It is that of random sampling, reduced as the points come to span all 2N′ real directions.
        With exactly 2N′ or 4N′ points, the std of a linear map is exact.
        """
        unseen = max(0.0, 1 - self.count / (2 * self.dimension))
        if not self.complete and unseen == 0:  # some directions now count twice
            twice = self.count / (2 * self.dimension) - 1
            unseen = twice * (1 - twice) / (1 + twice)
        return sampling_precision(self.count, kurtosis) * math.sqrt(unseen)

    def points(self, start: int, stop: int, dtype: Any) -> NDArray[Any]:
        """Points ``start`` to ``stop`` as a NumPy array ``(point, N′)`` of complex ``dtype``."""
        return self.batches(start, stop, dtype)(start, stop)

    def batches(
        self, first: int, last: int, dtype: Any, xp: Any = np, put: Any = np.asarray
    ) -> Callable[[int, int], Any]:
        """A function that gives points ``start`` to ``stop``, between ``first`` and ``last``.

        They are made in the namespace ``xp``, in which ``phases`` must be too. ``put`` moves an
        array there. All that has to be moved is moved now, however many batches follow.
        """
        size, kind = self.dimension, getattr(xp, np.dtype(dtype).name)
        rounds, position = np.divmod(np.arange(first, last), size)
        offset = 0 if self.corners is None else self.corners[position]
        columns = put((position if self.columns is None else self.columns[position])[:, None])
        corners = put(_CORNERS[np.asarray(rounds + offset, np.int64) % 4][:, None].astype(dtype))
        # A DFT column is the outer product of two short ones: 2√N′ exponentials instead of N′.
        width = math.isqrt(size - 1) + 1
        steps = put(np.arange(0, size, width)), put(np.arange(width))
        phases = None if self.phases is None else xp.astype(self.phases, kind)

        def batch(start: int, stop: int) -> Any:
            """``(point, N′)``: each point's corner times its column of √N′ · U."""
            column, corner = (own[start - first : stop - first, :] for own in (columns, corners))
            if phases is None and xp is np:
                points = np.zeros((stop - start, size), dtype)
                np.put_along_axis(points, column, corner * size**0.5, axis=1)
                return points
            if phases is None:  # the array API cannot scatter
                index = xp.reshape(steps[0][:, None] + steps[1], (-1,))[:size]
                return xp.astype(index == column, kind) * (corner * size**0.5)
            coarse, fine = (
                xp.astype(
                    xp.exp(xp.astype(column * own % size, xp.complex128) * (-2j * np.pi / size)),
                    kind,
                )
                for own in steps
            )
            waves = (corner * coarse)[:, :, None] * fine[:, None, :]
            return xp.reshape(waves, (stop - start, -1))[:, :size] * phases

        return batch


def sampling_precision(count: int, kurtosis: float = 3.0) -> float:
    """The relative standard error of the std of ``count`` independent draws."""
    return math.sqrt(max(kurtosis - 1, 0.0) / (4 * count))
