"""Uncertainty budgets and coverage intervals as tables."""

from uqflow.report.figures import Section, TextTable
from uqflow.report.quoting import (
    Quote,
    Unit,
    customary_unit,
    plain,
    printable,
    quote,
    quote_interval,
    quote_together,
    quote_uncertainty,
    title_of,
)
from uqflow.uncertainty.measurand import BudgetLine, Measurand

_HEADER = (
    "Source",
    "Type",
    "Distribution",
    "Standard uncertainty",
    "Sensitivity (SI)",
    "Contribution",
    "Share",
    "Degrees of freedom",
)
_MOST_TABLES = 8


def budget_section(measurands: dict[str, Measurand], unit: Unit | None = None) -> Section:
    """The report's section on budgets.

    The first eight measurands get a table each, and the rest share one. A last table sets the
    Gaussian intervals beside the Monte Carlo ones, where those exist. ``unit`` replaces the
    customary unit of display.
    """
    items = list(measurands.items())
    units = {name: unit or (q.unit, q.scale) for name, q in quote_together(measurands).items()}
    tables = [
        TextTable(
            _HEADER,
            _rows(each, units[name]),
            f"{title_of(name)}: {quote(each, units[name]).statement}",
        )
        for name, each in items[:_MOST_TABLES]
    ]
    if rest := items[_MOST_TABLES:]:
        rows = [(title_of(name), *row) for name, each in rest for row in _rows(each, units[name])]
        tables.append(TextTable(("Quantity", *_HEADER), rows, "Further quantities"))
    if any("monte_carlo" in measurand.details for _, measurand in items):
        tables.append(_interval_table(measurands))
    omissions = dict.fromkeys(item for _, each in items for item in each.not_covered)
    text = f"Not covered: {'; '.join(omissions)}." if omissions else ""
    return Section("Uncertainty budget", text, tables=tables)


def _rows(measurand: Measurand, unit: Unit | None) -> list[tuple[str, ...]]:
    quoted = quote(measurand, unit)
    rows = [_row(line, measurand, quoted) for line in measurand.budget]
    if len(rows) > 1:
        rows.append(("Combined", "", "", "", "", quoted.std, "100%", _dof(measurand.dof)))
    return rows


def _row(line: BudgetLine, measurand: Measurand, quoted: Quote) -> tuple[str, ...]:
    shown_in = quoted.unit, quoted.scale
    source_unit = (
        shown_in
        if line.unit == measurand.unit
        else customary_unit(line.unit, line.standard_uncertainty)
    )
    return (
        printable(line.source),
        line.type,
        line.distribution,
        quote_uncertainty(line.standard_uncertainty, source_unit),
        plain(float(line.sensitivity)),
        quote_uncertainty(line.contribution, shown_in),
        f"{(line.contribution / measurand.std) ** 2:.1%}" if measurand.std > 0 else "–",
        _dof(line.dof),
    )


def _dof(dof: float) -> str:
    return plain(round(float(dof), 1))


def _interval_table(measurands: dict[str, Measurand]) -> TextTable:
    rows = [
        (
            title_of(name),
            quote_interval(measurand, measurand.interval),
            quote_interval(measurand, sampled["symmetric"]),
            quote_interval(measurand, sampled["shortest"]),
            str(sampled["samples"]),
            "agree" if sampled["agrees"] else "DISAGREE",
        )
        for name, measurand in measurands.items()
        if (sampled := measurand.details.get("monte_carlo"))
    ]
    header = ("Quantity", "Value ± k·u", "Monte Carlo, symmetric", "Shortest", "Draws", "Verdict")
    coverage = next(iter(measurands.values())).coverage
    return TextTable(header, rows, f"{100 * coverage:g}% coverage intervals")
