"""A calibration as JSON and as tables."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from uqflow import __version__
from uqflow.calibration.curve import Curve
from uqflow.calibration.outcome import Calibration
from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.report.quoting import Unit, customary_unit, printable, quote, quote_uncertainty
from uqflow.uncertainty.measurand import Measurand

Table = tuple[tuple[str, ...], list[tuple[str, ...]]]

CRITERION = (
    "the lowest degree whose Bayesian information criterion, χ² + (degree + 1)·ln n, is within 2 "
    "of the least"
)
_MOST_RESIDUALS = 10_000
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class CalibrationReport:
    """What one run of ``calibrate`` presents.

    Attributes
    ----------
    coefficients, applied : the cₙ, and the values for new indications.
    written_in : the units of the table's two sides, where it states them.
    fit, lines : the fit and each point's line in the table; None for a curve read from a file.
    """

    curve: Curve
    coefficients: list[Measurand]
    applied: list[Measurand]
    written_in: tuple[Unit | None, Unit | None]
    fit: Calibration | None = None
    lines: Array | None = None

    @cached_property
    def units(self) -> tuple[Unit, Unit]:
        """In which the indication and the reference are shown: the table's, or customary ones."""
        ends = np.array(self.curve.basis.domain)
        first, second = self.written_in
        if self.curve.units[0] == self.curve.units[1]:
            shown = first or second or customary_unit(self.curve.units[0], np.abs(ends).max())
            return shown, second or shown
        return (
            first or customary_unit(self.curve.units[0], np.abs(ends).max()),
            second or customary_unit(self.curve.units[1], np.abs(self.curve(ends)).max()),
        )

    @property
    def measurands(self) -> dict[str, Measurand]:
        """``coefficient_0`` and on, then ``calibrated_value``, ``calibrated_value_2`` and on."""
        named = {f"coefficient_{power}": each for power, each in enumerate(self.coefficients)}
        for number, each in enumerate(self.applied, 1):
            named["calibrated_value" + f"_{number}" * (number > 1)] = each
        return named

    @property
    def is_power_law(self) -> bool:
        return self.curve.basis.form == "power"

    @property
    def formula(self) -> str:
        if not self.is_power_law:
            return "reference = Σ cₙ · indicationⁿ"
        per = self.units[0][0]
        return f"reference = c₀ · {f'(indication in {per})' if per else 'indication'}^c₁"

    @cached_property
    def shown_coefficients(self) -> list[Measurand]:
        """The cₙ of the `formula`. A power law's c₀ depends on the unit of the indication."""
        if not self.is_power_law:
            return self.coefficients
        return self.curve.power_coefficients(self.coefficients[0].coverage, self.units[0][1])

    def coefficient_unit(self, power: int) -> Unit:
        """The unit of cₙ that goes with the shown `units`."""
        if self.is_power_law:
            return ("", 1.0) if power else self.units[1]
        (per, per_size), (name, size) = self.units
        scale = size / per_size**power
        if per == name and power:
            name, power = "", power - 1
        if per and power:
            per = f"({per})" if "/" in per or " " in per else per
            name = f"{name} per {per}{str(power).translate(_SUPERSCRIPTS) * (power > 1)}".strip()
        return name, scale

    def indication_text(self, indication: float) -> str:
        name, size = self.units[0]
        return f"{indication / size:.8g} {name}".strip()

    def as_result(self, warnings: list[str], settings: dict[str, Any], source: str) -> Result:
        """The measurands and all warnings, ranked, in the form that the methods give theirs."""
        provenance = {"input": source, "uqflow_version": __version__}
        result = Result(
            "calibrate", settings=settings, measurands=self.measurands, provenance=provenance
        )
        low, high = map(self.indication_text, self.curve.basis.domain)
        for each in self.applied:
            if each.details["extrapolated"]:
                at = self.indication_text(each.details["indication"])
                warning = (
                    f"{at} is outside the calibrated range, {low} to {high}. The value is an "
                    "extrapolation, and its interval holds only if the curve keeps its form there."
                )
                result.warn(printable(warning))
        for warning, level in (self.fit.warnings if self.fit else self.curve.doubts).items():
            result.warn(printable(warning), level)
        for warning in warnings:
            result.warn(printable(warning))
        result.gather_warnings()
        return result

    def details(self) -> dict[str, Any]:
        """What the JSON holds beyond the keys of a method's summary, in SI."""
        return {
            "form": self.curve.basis.form,
            "degree": self.curve.basis.degree,
            "covariance": self.curve.power_covariance(),
            "range": self.curve.basis.domain,
            "excess": self.curve.excess and asdict(self.curve.excess),
        } | (self._evidence(self.fit) if self.fit else {})

    def _evidence(self, fit: Calibration) -> dict[str, Any]:
        assert self.lines is not None
        listed = self.listed(_MOST_RESIDUALS)
        tried = [
            {"degree": c.degree, "bic": c.bic} | (asdict(c.test) if c.test else {})
            for c in fit.candidates
        ]
        test = fit.test and asdict(fit.test) | {"birge_ratio": fit.test.birge_ratio}
        return {
            "points": len(fit.points),
            "consistency": (test or {})
            | {"consistent": fit.test and fit.verdict == "consistent", "verdict": fit.verdict},
            "degree_choice": {"criterion": CRITERION, "candidates": tried} if tried else None,
            "outlier_lines": self.lines[fit.outliers[:_MOST_RESIDUALS]],
            "residuals": {
                "line": self.lines[listed],
                "indication": fit.points.indication.value[listed],
                "reference": fit.points.reference.value[listed],
            }
            | {name: values[listed] for name, values in vars(fit.residuals).items()},
        }

    def listed(self, most: int) -> Array:
        """The indices of all points or, if there are more than ``most``, of the farthest."""
        assert self.fit is not None
        sizes = np.abs(self.fit.residuals.score)
        if len(sizes) <= most:
            return np.arange(len(sizes))
        return np.sort(np.argpartition(sizes, -most)[-most:])

    def coefficient_table(self) -> Table:
        rows: list[tuple[str, ...]] = []
        for power, coefficient in enumerate(self.shown_coefficients):
            quoted = quote(coefficient, self.coefficient_unit(power))
            rows.append((f"Coefficient {power}", quoted.statement, quoted.coverage, quoted.std))
        return ("Quantity", "Value ± expanded", "Coverage", "Standard"), [
            tuple(map(printable, row)) for row in rows
        ]

    def headlines(self) -> list[tuple[str, str, str]]:
        """The conclusions, each as a name, a statement and a detail."""
        lines = []
        for each in self.applied:
            quoted = quote(each, self.units[1])
            largest = max(each.budget, key=lambda line: line.contribution).source
            detail = f"{quoted.coverage}; standard uncertainty {quoted.std}; largest: {largest}"
            if each.details["indication_std"] is None:
                alone = quote_uncertainty(each.details["curve_std"], self.units[1])
                detail = detail.partition("; largest")[0] + f", and {alone} for the curve alone"
            at = self.indication_text(each.details["indication"])
            lines.append((f"Value for {at}", quoted.statement, detail))
        degree = self.curve.basis.degree
        form = "straight line" if degree == 1 else f"polynomial of degree {degree}"
        span = " to ".join(map(self.indication_text, self.curve.basis.domain))
        chosen = "; degree chosen by the BIC" if self.fit and self.fit.candidates else ""
        if self.is_power_law:
            form, chosen = "power law", f"; {self.formula}"
        lines.append(("Curve", form, f"calibrated from {span}{chosen}"))
        if self.fit is not None:
            test, detail = self.fit.test, f"{len(self.fit.points)} points"
            if test is not None:
                detail += f"; χ² = {test.chi_squared:.4g}, ν = {test.dof}, p = {test.p_value:.2g}"
            outcome = self.fit.verdict if self.fit.points.has_stds else "ordinary regression"
            lines.append(("Fit", outcome, detail))
        if excess := self.curve.excess:
            unit = ("%", 0.01) if excess.relative else self.units[1]
            std, low, high = (quote_uncertainty(v, unit) for v in (excess.std, *excess.interval))
            kind = "confidence" if excess.is_whole else "credible"
            lines.append((excess.label, std, f"{kind} interval {low} to {high}"))
        return [(printable(name), printable(what), printable(more)) for name, what, more in lines]
