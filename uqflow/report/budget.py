"""Uncertainty budgets as tables."""

from uqflow.report.figures import Section, TextTable
from uqflow.report.quoting import plain, quote, title_of
from uqflow.uncertainty.measurand import Measurand

_HEADER = (
    "Source",
    "Type",
    "Distribution",
    "Standard uncertainty",
    "Sensitivity",
    "Share",
    "Degrees of freedom",
)
_MOST_TABLES = 8


def budget_section(measurands: dict[str, Measurand]) -> Section:
    shown = list(measurands.items())[:_MOST_TABLES]
    omissions = dict.fromkeys(item for _, each in shown for item in each.not_covered)
    text = f"Not covered: {'; '.join(omissions)}." if omissions else ""
    return Section("Uncertainty budget", text, tables=[_table(*item) for item in shown])


def _table(name: str, measurand: Measurand) -> TextTable:
    rows = [
        (
            line.source,
            line.type,
            line.distribution,
            f"{line.standard_uncertainty:.2g} {line.unit}",
            plain(line.sensitivity),
            f"{(line.contribution / measurand.std) ** 2:.1%}" if measurand.std > 0 else "–",
            plain(float(line.dof)),
        )
        for line in measurand.budget
    ]
    return TextTable(_HEADER, rows, f"{title_of(name)}: {quote(measurand).statement}")
