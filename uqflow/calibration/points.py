"""The points of a calibration, and what is known of their errors."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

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


def of_rows(values: Array | float, rows: slice | Array) -> Array | float:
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

    def only(self, rows: Array) -> "Side":
        shared = tuple(
            replace(error, offset=of_rows(error.offset, rows), scale=of_rows(error.scale, rows))
            for error in self.shared
        )
        return replace(
            self,
            value=self.value[rows],
            std=self.std[rows],
            dof=of_rows(self.dof, rows),
            covariance=None if self.covariance is None else self.covariance[np.ix_(rows, rows)],
            shared=shared,
        )


@dataclass(frozen=True)
class Points:
    """Pairs of an indication and a reference value.

    ``place`` names a point in messages, given its index. ``correlation`` is that of each point's
    two own errors, a number or ``(point,)``. Without ``has_stds`` all stds are 0, and the points'
    scatter must tell their error.
    """

    indication: Side
    reference: Side
    place: Callable[[int], str] = lambda index: f"point {index + 1}"
    correlation: Array | float = 0.0
    has_stds: bool = True

    def __post_init__(self) -> None:
        for name, side in (("indication", self.indication), ("reference", self.reference)):
            self._refuse(~np.isfinite(side.value), f"the {name} is no finite number; fill it in.")
            self._refuse(~np.isfinite(side.std), f"the {name} has no std; give 0 if it is exact.")
            self._refuse(side.std < 0, f"the {name}'s std is negative; correct it.")
        self._refuse(
            (self.indication.std == 0) & (self.reference.std == 0) & self.has_stds,
            "the std is zero on both sides, which gives the point an infinite weight; give at "
            "least one of them.",
        )
        self._refuse(
            ~(np.abs(np.atleast_1d(self.correlation)) < 1),
            "the correlation is not between -1 and 1; correct it.",
        )
        if np.any(self.correlation) and (self.correlated or not self.has_stds):
            raise InputError(
                "a correlation within each point needs both sides' stds, and does not go with a "
                "side's covariance; leave one of them out."
            )

    def only(self, rows: Array) -> "Points":
        """The points with the indices ``rows``."""
        return replace(
            self,
            indication=self.indication.only(rows),
            reference=self.reference.only(rows),
            place=lambda index: self.place(int(rows[index])),
            correlation=of_rows(self.correlation, rows),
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
