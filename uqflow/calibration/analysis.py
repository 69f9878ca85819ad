"""A whole calibration: the choice of degree, the fit, its uncertainty and its verdict."""

from dataclasses import replace
from functools import partial
from typing import Literal

from uqflow.calibration.basis import Form
from uqflow.calibration.curve import Curve
from uqflow.calibration.degree import choose_degree
from uqflow.calibration.diagnostics import curve_warnings, find_outliers, fit_warnings, omissions
from uqflow.calibration.excess import solve_with_excess
from uqflow.calibration.linearised import Problem
from uqflow.calibration.ordinary import scatter_of, solve_ordinary, studentised
from uqflow.calibration.outcome import Calibration, Candidate
from uqflow.calibration.points import Points
from uqflow.calibration.pooling import pooled
from uqflow.calibration.propagation import propagate
from uqflow.calibration.regression import solve
from uqflow.core.errors import InputError

ExcessForm = Literal["none", "absolute", "relative"]
Degree = int | Literal["auto"]


def calibrate(
    points: Points,
    degree: Degree = 1,
    coverage: float = 0.95,
    prior: Curve | None = None,
    excess: ExcessForm = "none",
    form: Form = "polynomial",
) -> Calibration:
    """Fit reference = f(indication), a polynomial of that ``degree`` or a power law, to ``points``.

    ``coverage`` is the probability of intervals, and 1 − coverage the level of the χ² test.
    ``prior`` is an earlier curve of the same instrument, degree and units. ``excess`` adds an
    unknown scatter. Without it, the uncertainties are those that the points' own imply, however
    well or badly the curve fits. Points without stds get ordinary regression.

    >>> import numpy as np
    >>> from uqflow.calibration.points import Side
    >>> x, y = Side(np.array([1.0, 2, 3]), np.zeros(3)), Side(np.array([3.0, 5, 7]), np.ones(3))
    >>> slope = calibrate(Points(x, y)).curve.power_coefficients(0.95)[1]
    >>> print(f"{slope.value:.3f} ± {slope.std:.3f}")
    2.000 ± 0.707
    """
    given = points
    points = replace(given, indication=pooled(given.indication), reference=pooled(given.reference))
    candidates: list[Candidate] = []
    rival = None
    relative = excess == "relative"
    fit = solve if points.has_stds else partial(solve_ordinary, relative=relative)
    if degree == "auto":
        stated, rival, candidates = choose_degree(points, coverage, fit)
    else:
        stated = fit(Problem.of(points, degree, prior, form))
    solution, scatter = stated, None
    if not points.has_stds:
        scatter = scatter_of(stated, coverage)
    elif excess != "none":
        if stated.dof < 2:
            raise InputError(
                f"{len(points)} points are too few to estimate an excess scatter; that needs two "
                "more than the curve has coefficients."
            )
        solution, scatter = solve_with_excess(stated, relative, coverage)
        if rival is not None:
            rival = solve(replace(solution.problem, basis=rival.problem.basis), rival)
    components, residuals = propagate(solution, scatter)
    if scatter is not None and scatter.is_whole and prior is None:
        residuals = studentised(residuals, scatter.dof)
    curve = Curve(
        solution.problem.basis,
        solution.coefficients,
        components,
        (points.indication.unit, points.reference.unit),
        scatter,
        rival.coefficients if rival else None,
        not_covered=tuple(omissions(points, prior)),
    )
    test = stated.test if stated.dof and points.has_stds else None
    outliers = find_outliers(residuals, coverage) if stated.dof > 1 else []
    found = Calibration(points, curve, residuals, test, coverage, outliers, candidates, {})
    lasting = dict(curve_warnings(found, solution))
    for warning, level in prior.doubts.items() if prior else ():
        lasting[f"Of the earlier calibration: {warning}"] = level
    warnings = lasting | dict(fit_warnings(found, given))
    return replace(found, curve=replace(curve, doubts=lasting), warnings=warnings)
