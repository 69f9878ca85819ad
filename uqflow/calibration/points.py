"""The points of a calibration, and what is known of their errors."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError


@dataclass(frozen=True)
class SharedError:
    """One unknown error that moves many points of a side together, such as a wrong gain.

    One standard deviation of it moves point i by offsetᵢ + scaleᵢ · (true valueᵢ). Both are a
    number or ``(point,)``. The true value is used because weights made from the noisy one would
    pull the whole curve toward zero (Peelle's pertinent puzzle).

    If it is not ``certain`` that the points share the error, it must be part of their own ``std``
    as well. The fit then ignores it, and the budget adds what it would do if it were shared.
    """

    source: str
    offset: Array | float = 0.0
    scale: Array | float = 0.0
    distribution: str = "normal"
    dof: float = math.inf
    certain: bool = True

    def shift(self, true: Array, rows: slice) -> Array:
        """The effect of one standard deviation on the points ``rows``, of values ``true``."""
        return of_rows(self.offset, rows) + of_rows(self.scale, rows) * true


def of_rows(values: Array | float, rows: slice) -> Array | float:
    """Some points' entries of something that is given for each point, or once for all."""
    return values[rows] if isinstance(values, np.ndarray) else values


@dataclass(frozen=True)
class Side:
    """The indications or the reference values: ``value`` and ``std`` are ``(point,)``, in ``unit``.

    ``std`` is each point's own error, with ``dof`` degrees of freedom, and the ``shared`` errors
    come on top. A ``covariance`` ``(point, point)`` takes the place of ``std``², its diagonal.
    ``not_covered`` names errors that are known to be in none of these.
    """

    value: Array
    std: Array
    unit: str = "1"
    dof: Array | float = math.inf
    covariance: Array | None = None
    shared: tuple[SharedError, ...] = ()
    not_covered: tuple[str, ...] = ()


@dataclass(frozen=True)
class Points:
    """Pairs of an indication and a reference value. The two sides' errors are independent.

    ``place`` names a point in messages, given its index.
    """

    indication: Side
    reference: Side
    place: Callable[[int], str] = lambda index: f"point {index + 1}"

    def __post_init__(self) -> None:
        for name, side in (("indication", self.indication), ("reference", self.reference)):
            self._refuse(~np.isfinite(side.value), f"the {name} is no finite number; fill it in.")
            self._refuse(~np.isfinite(side.std), f"the {name} has no std; give 0 if it is exact.")
            self._refuse(side.std < 0, f"the {name}'s std is negative; correct it.")
        self._refuse(
            (self.indication.std == 0) & (self.reference.std == 0),
            "the std is zero on both sides, which gives the point an infinite weight; give at "
            "least one of them.",
        )

    def __len__(self) -> int:
        return len(self.indication.value)

    @property
    def shared(self) -> tuple[SharedError, ...]:
        return self.indication.shared + self.reference.shared

    @property
    def correlated(self) -> bool:
        """Whether a side has a full covariance, so that all points must be treated at once."""
        return self.indication.covariance is not None or self.reference.covariance is not None

    def distinct(self, enough: int) -> int:
        """The number of different indications, counted no further than ``enough``."""
        values = self.indication.value
        if len(np.unique(values[:1000])) >= enough:
            return enough
        return min(len(np.unique(values)), enough)

    def digest(self) -> str:
        """The SHA-256 of the values, by which the same points are recognised later."""
        digest = hashlib.sha256()
        for side in (self.indication, self.reference):
            digest.update(np.ascontiguousarray(side.value).data)
        return digest.hexdigest()

    def _refuse(self, bad: Array, problem: str) -> None:
        if bad.any():
            raise InputError(f"{self.place(int(bad.argmax()))}: {problem}")


def check_covariance(covariance: Array, place: Callable[[int], str]) -> None:
    """Refuse a square matrix that is not symmetric and positive definite, naming the row."""
    variance = np.diag(covariance)
    if (variance <= 0).any():
        raise InputError(
            f"{place(int(np.argmax(variance <= 0)))}: the variance on the diagonal is not "
            "positive, so the covariance is not positive definite; correct it."
        )
    correlation = covariance / np.sqrt(np.outer(variance, variance))
    if (uneven := np.argwhere(np.abs(correlation - correlation.T) > 1e-6)).size:
        raise InputError(
            f"{place(int(uneven[0, 0]))}: the entry in column {uneven[0, 1] + 1} differs from its "
            "mirror image; a covariance is symmetric."
        )
    # A little is taken off the diagonal, so that rounding cannot let a singular matrix pass.
    _, failed_row = dpotrf(correlation - 1e-12 * np.eye(len(variance)))
    if failed_row:
        raise InputError(
            f"{place(failed_row - 1)}: the covariance is not positive definite, because this "
            "row's correlations with those above it are 1 or more, or contradict each other. "
            "Check the entries and give more digits, or state the shared part as a common term."
        )
