"""What a calibration finds."""

from dataclasses import dataclass

from uqflow.calibration.curve import Curve
from uqflow.calibration.points import Points
from uqflow.calibration.propagation import Residuals
from uqflow.core.result import Level
from uqflow.uncertainty.consensus import Consistency


@dataclass(frozen=True)
class Candidate:
    """A degree that was tried, with its χ² (if there are stds) and its BIC."""

    degree: int
    test: Consistency | None
    bic: float


@dataclass(frozen=True)
class Calibration:
    """A fitted curve and the evidence on it.

    ``test`` is χ² with the stated uncertainties alone, and None if there are none, or no point
    is left over to test the curve. ``outliers`` are indices of points, the worst first.
    """

    points: Points
    curve: Curve
    residuals: Residuals
    test: Consistency | None
    coverage: float
    outliers: list[int]
    candidates: list[Candidate]
    warnings: dict[str, Level]

    @property
    def verdict(self) -> str:
        if self.test is None:
            return "untested"
        return "consistent" if self.test.passes(self.coverage) else "inconsistent"
