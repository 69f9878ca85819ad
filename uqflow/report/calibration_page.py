"""The page of a calibration: the curve, the residuals, the meter's error and the budgets."""

import math
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from uqflow.calibration.outcome import Calibration
from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.report.budget import budget_section
from uqflow.report.calibration import CRITERION, CalibrationReport
from uqflow.report.figures import BLUE, GREY, ORANGE, Picture, Section, TextTable, new_axes, picture
from uqflow.report.html import page
from uqflow.report.quoting import quote, quote_uncertainty, round_together
from uqflow.report.verdict import Remedies, verdict
from uqflow.uncertainty.consensus import Consistency
from uqflow.uncertainty.measurand import coverage_factor, effective_dof

_CURVE_POINTS = 121
_MOST_DRAWN = 300
_MOST_ROWS = 60
_REMEDIES: Remedies = {
    "reading": "Average more readings of the new indication.",
    "second_order": "Average repeated readings into fewer, more precise points.",
    "points": "Add points, or average longer at each.",
    "scatter": "Find what varies between the points, such as the temperature, and hold it fixed.",
    "degree": "Add points, so that the data tell the degrees apart.",
    "prior": "Add points to this calibration.",
    "shared": "All points share this error, so only a better standard helps.",
}


@dataclass(frozen=True)
class _Band:
    """The curve and its expanded uncertainty along the calibrated range, in SI."""

    indication: Array
    value: Array
    expanded: Array


def calibration_page(report: CalibrationReport, result: Result) -> str:
    coverage = report.coefficients[0].coverage
    band = _band(report, coverage)
    pictures = [_curve_plot(report, band, coverage)]
    if report.fit is not None:
        pictures += [_residual_plot(report, report.fit, band), _score_plot(report, report.fit)]
    if not report.is_power_law:  # its nonlinearity is its design
        pictures.insert(1, _error_plot(report, band))
    text = (
        f"{report.formula}. The coefficients are correlated, so do not combine their "
        "uncertainties as independent ones, or compute with the rounded values: use --apply, or "
        "the JSON's covariance."
    )
    tables = [
        TextTable(*report.coefficient_table()),
        _correlations(report),
        _along(report, coverage),
    ]
    sections = [
        Section("The curve", pictures=pictures),
        Section("Coefficients", text, tables=tables),
    ]
    if report.fit is not None:
        sections += _evidence(report, report.fit)
    units = [*map(report.coefficient_unit, range(len(report.coefficients)))]
    units += [report.units[1]] * len(report.applied)
    shown = replace(report, coefficients=report.shown_coefficients).measurands
    budgets = [
        budget_section(dict([item]), unit) for item, unit in zip(shown.items(), units, strict=True)
    ]
    sections.append(replace(budgets[-1], tables=[t for each in budgets for t in each.tables]))
    # The coefficients' budgets say little about a calibrated value's, which is what users want.
    middle = report.curve.apply(float(np.mean(report.curve.basis.domain)), 0.0, coverage)
    typical = (
        {"calibrated_value": report.applied[0]}
        if report.applied
        else {"value_at_mid-range": middle}
    )
    return page(
        "Calibration",
        result.provenance["input"],
        report.headlines(),
        result.warnings,
        sections,
        levels=[result.level_of(warning) for warning in result.warnings],
        verdict=verdict(replace(result, measurands=typical), _REMEDIES),
    )


def _band(report: CalibrationReport, coverage: float) -> _Band:
    at = np.linspace(*report.curve.basis.domain, _CURVE_POINTS)
    expanded = [
        coverage_factor(coverage, effective_dof(budget))
        * math.hypot(*(line.contribution for line in budget))
        for budget in map(report.curve.budget_at, at)
    ]
    return _Band(at, report.curve(at), np.array(expanded))


def _axes(report: CalibrationReport, label: str, unit: str) -> Axes:
    axes = new_axes()
    axes.set(xlabel=_labelled("Indication", report.units[0][0]), ylabel=_labelled(label, unit))
    axes.ticklabel_format(useOffset=False)
    return axes


def _labelled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _draw_band(axes: Axes, at: Array, centre: Array, reach: Array) -> None:
    axes.fill_between(at, centre - reach, centre + reach, color=GREY, alpha=0.35, lw=0)
    axes.plot(at, centre, color="black", lw=1)


def _drawn(fit: Calibration) -> Array:
    """All points, or a fixed random sample of many."""
    count = len(fit.points)
    return np.random.default_rng(0).choice(count, min(count, _MOST_DRAWN), replace=False)


def _sampled(fit: Calibration) -> str:
    many = len(fit.points) > _MOST_DRAWN
    return f" A random {_MOST_DRAWN} of the {len(fit.points)} points are drawn." * many


def _draw_points(
    axes: Axes, report: CalibrationReport, y: Array, y_std: Array | None, both_bars: bool = False
) -> None:
    """The points with bars of the coverage probability; ``y`` and ``y_std`` are as plotted."""
    assert report.fit is not None
    fit, size = report.fit, report.units[0][1]
    x, factor, drawn = fit.points.indication, coverage_factor(fit.coverage), _drawn(fit)
    outliers = np.array(fit.outliers[:_MOST_DRAWN], int)
    for rows, colour in ((np.setdiff1d(drawn, outliers), BLUE), (outliers, ORANGE)):
        if len(rows):
            y_bars = None if y_std is None else factor * y_std[rows]
            x_bars = factor * x.std[rows] / size if both_bars else None
            axes.errorbar(
                x.value[rows] / size, y[rows], y_bars, x_bars, "o", color=colour, ms=3, lw=1
            )


def _curve_plot(report: CalibrationReport, band: _Band, coverage: float) -> Picture:
    (_, x_size), (unit, size) = report.units
    axes = _axes(report, "Reference", unit)
    _draw_band(axes, band.indication / x_size, band.value / size, band.expanded / size)
    caption = f"The curve with its {100 * coverage:g}% band, which includes the shared errors."
    if report.fit is not None:
        y = report.fit.points.reference
        _draw_points(axes, report, y.value / size, y.std / size, both_bars=True)
        caption += (
            " The points' bars, on both axes, are their own errors at the same probability; they "
            "may be smaller than the dots."
        ) * report.fit.points.has_stds + _sampled(report.fit)
    if report.applied:
        new = np.array([(each.details["indication"], each.value) for each in report.applied])
        axes.plot(*(new / (x_size, size)).T, "D", color="black", mfc="white")
        caption += " Diamonds are the applied indications."
    return picture(axes, caption)


def _error_plot(report: CalibrationReport, band: _Band) -> Picture:
    """The error in percent of the reference. Near zero that has no meaning, and is left out."""
    if report.curve.units[0] == report.curve.units[1]:
        label, nominal = "Error of the meter", np.polynomial.Polynomial([0, 1])
        caption = "The meter's relative error, (indication − reference)/reference."
    else:
        label, nominal = (
            "Nonlinearity",
            np.polynomial.Polynomial.fit(band.indication, band.value, 1),
        )
        caption = (
            "The two sides have different units, so this is the relative error of reading the "
            "meter with the straight line that best follows the curve."
        )
    axes = _axes(report, label, "%")

    def percent(value: Array, reach: Array) -> Array:
        return 100 / np.where(np.abs(value) > 4 * reach, value, np.nan)

    scale = percent(band.value, band.expanded)
    error = (nominal(band.indication) - band.value) * scale
    axes.axhline(0, color=GREY, lw=0.8, ls="--")
    _draw_band(axes, band.indication / report.units[0][1], error, band.expanded * np.abs(scale))
    if (fit := report.fit) is not None:
        x, y, std = fit.points.indication.value, fit.points.reference.value, fit.residuals.std
        scale = percent(y, 2 * std)
        _draw_points(axes, report, (nominal(x) - y) * scale, std * np.abs(scale))
    return picture(axes, f"{caption} Values too near zero for a ratio are left out.")


def _residual_plot(report: CalibrationReport, fit: Calibration, band: _Band) -> Picture:
    (_, x_size), (unit, size) = report.units
    axes = _axes(report, "Reference − curve", unit)
    _draw_band(axes, band.indication / x_size, 0 * band.value, band.expanded / size)
    _draw_points(axes, report, fit.residuals.value / size, fit.residuals.std / size)
    caption = (
        "The residuals, with the curve's band. A bar holds the point's own errors on both sides"
    )
    if not fit.points.has_stds:
        return picture(axes, "The residuals, with the curve's band. A bar is the points' scatter.")
    return picture(axes, caption + (" and the excess scatter." if fit.curve.excess else "."))


def _score_plot(report: CalibrationReport, fit: Calibration) -> Picture:
    axes, factor = _axes(report, "Residual / its std", ""), coverage_factor(fit.coverage)
    for level, style in ((-factor, ":"), (0, "-"), (factor, ":")):
        axes.axhline(level, color=GREY, lw=1, ls=style)
    _draw_points(axes, report, fit.residuals.score, None)
    caption = (
        f"About {100 * fit.coverage:g}% of the points should lie between the dotted lines, in no "
        "pattern. A bow or a wave asks for another curve."
    )
    return picture(axes, caption + " Outliers are orange." * bool(fit.outliers))


def _correlations(report: CalibrationReport) -> TextTable:
    covariance = report.curve.power_covariance(report.units[0][1])
    std = np.sqrt(np.diag(covariance))
    names = [f"Coefficient {power}" for power in range(len(std))]
    rows = [
        (name, *(f"{value:+.4f}" for value in row))
        for name, row in zip(names, covariance / np.outer(std, std), strict=True)
    ]
    return TextTable(("", *names), rows, "Correlations")


def _along(report: CalibrationReport, coverage: float) -> TextTable:
    """The look-up table of a certificate: values for exact indications across the range."""
    low, high = np.array(report.curve.basis.domain) / report.units[0][1]
    marks = MaxNLocator(12, steps=[1, 2, 5, 10]).tick_values(low, high)
    rows = []
    for at in np.array([mark for mark in marks if low <= mark <= high]) * report.units[0][1]:
        quoted = quote(report.curve.apply(float(at), 0.0, coverage), report.units[1])
        rows.append((report.indication_text(at), quoted.statement, quoted.coverage))
    header = ("Indication", "Value ± expanded", "Coverage")
    return TextTable(header, rows, "Values for exact indications")


def _evidence(report: CalibrationReport, fit: Calibration) -> list[Section]:
    sections = []
    if fit.candidates:
        rows = [
            (
                f"{each.degree}{' (chosen)' * (each.degree == fit.curve.basis.degree)}",
                *_test_cells(each.test),
                f"{each.bic:.1f}",
            )
            for each in fit.candidates
        ]
        table = TextTable(("Degree", "χ²", "ν", "p", "BIC"), rows)
        sections.append(Section("Choice of degree", f"Chosen is {CRITERION}.", tables=[table]))
    listed = report.listed(_MOST_ROWS)
    header = ("Line", "Indication", "Reference", "Reference − curve", "Its std", "Score")
    text = f"The {len(listed)} points farthest from the curve." * (len(listed) < len(fit.points))
    points = TextTable(header, [_point_row(report, fit, index) for index in listed])
    return [*sections, Section("Points", text, tables=[points])]


def _test_cells(test: Consistency | None) -> tuple[str, ...]:
    if test is None:
        return ("–",) * 3
    return f"{test.chi_squared:.4g}", str(test.dof), f"{test.p_value:.2g}"


def _point_row(report: CalibrationReport, fit: Calibration, index: int) -> tuple[str, ...]:
    assert report.lines is not None
    (unit, size), residuals = report.units[1], fit.residuals
    residual = round_together(residuals.value[index] / size, residuals.std[index] / size)[0]
    return (
        str(report.lines[index]),
        report.indication_text(fit.points.indication.value[index]),
        f"{fit.points.reference.value[index] / size:.8g} {unit}",
        f"{residual} {unit}",
        quote_uncertainty(residuals.std[index], (unit, size)),
        f"{residuals.score[index]:+.2f}" + " (outlier)" * (index in fit.outliers),
    )
