"""Splits the budgets of several results into each one's own error and the errors they share."""

import math
import re
from collections.abc import Mapping

import numpy as np

from uqflow.calibration.points import SharedError
from uqflow.uncertainty.measurand import BudgetLine, Measurand, effective_dof

# Noise is Type B when its level was stated and not measured, but it is new in every run. This is
# matched against a line's key or, in results from before there were keys, its label.
_RANDOM = re.compile(r"noise|posterior|random|scatter|sampling", re.IGNORECASE)


def split_budgets(
    results: Mapping[int, Measurand], count: int, whose: str
) -> tuple[dict[int, tuple[float, float]], tuple[SharedError, ...]]:
    """Each result's own std with its degrees of freedom, and the shared errors.

    ``results`` are by row, among ``count`` points. Type B lines of one name are one shared error,
    named with ``whose``. If they differ in size, as a method's estimates of its own error do,
    nothing says how far they are correlated. They then count both as own and as shared errors.
    """
    groups: dict[str, dict[int, BudgetLine]] = {}
    for row, result in results.items():
        for line in result.budget:
            if (
                line.type == "B"
                and line.contribution
                and not _RANDOM.search(line.key or line.source)
            ):
                groups.setdefault(line.source, {})[row] = line
    shared = {
        source: _shared_error(f"{source} {whose}", lines, results, count)
        for source, lines in groups.items()
        if len(lines) > 1
    }
    own = {}
    for row, result in results.items():
        whole = BudgetLine("", "B", result.std, result.unit, dof=result.dof)
        kept = [
            line
            for line in result.budget or (whole,)
            if not (line.source in shared and shared[line.source].certain and line.type == "B")
        ]
        own[row] = math.hypot(*(line.contribution for line in kept)), effective_dof(kept)
    return own, tuple(shared.values())


def _shared_error(
    source: str, lines: Mapping[int, BudgetLine], results: Mapping[int, Measurand], count: int
) -> SharedError:
    rows, first = list(lines), next(iter(lines.values()))
    sizes, slopes = np.array([(a.standard_uncertainty, a.sensitivity) for a in lines.values()]).T
    effects, values = sizes * slopes, np.array([results[row].value for row in rows])
    dof, loading = min(line.dof for line in lines.values()), np.zeros(count)
    if values.all() and _all_equal(np.abs(effects / values)):
        # A line may have lost its sign, but an error of gain moves all values in proportion.
        loading[rows] = abs(effects[0] / values[0])
        source += f" ({100 * loading[rows[0]]:.3g}%)"
        return SharedError(source, scale=loading, distribution=first.distribution, dof=dof)
    loading[rows] = effects
    if _all_equal(sizes):
        source += f" ({sizes[0]:.3g} {first.unit})".replace(" 1)", ")")
        return SharedError(source, offset=loading, distribution=first.distribution, dof=dof)
    return SharedError(f"{source}, if common to all", offset=loading, dof=dof, certain=False)


def _all_equal(numbers: np.ndarray) -> bool:
    return bool(np.allclose(numbers, numbers[0], rtol=1e-4, atol=0))
