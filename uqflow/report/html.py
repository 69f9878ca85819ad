"""The self-contained HTML page."""

from importlib import import_module
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from uqflow.core.result import Result
from uqflow.report.budget import budget_section
from uqflow.report.figures import Section, TextTable
from uqflow.report.quoting import plain, quote, title_of

# Each of these modules has ``sections(result) -> list[Section]``.
_METHODS = {
    "mri-ut": ("MRI velocimetry", "uqflow.report.mri"),
    "ptv-uq": ("Particle tracking", "uqflow.report.ptv"),
    "piv-pressure": ("Pressure from PIV", "uqflow.report.piv"),
}
_MOST_HEADLINES = 8


def page(
    title: str,
    subtitle: str,
    headlines: list[tuple[str, str, str]],
    warnings: list[str],
    sections: list[Section],
) -> str:
    """The HTML of any report. All text is escaped.

    Each of ``headlines`` is a box at the top, given as a name, a statement in large type, and a
    detail in small type. The warnings follow, then the sections.
    """
    templates = Environment(
        loader=PackageLoader("uqflow.report"), autoescape=True, undefined=StrictUndefined
    )
    return templates.get_template("page.html").render(
        title=title, subtitle=subtitle, headlines=headlines, warnings=warnings, sections=sections
    )


def result_page(result: Result) -> str:
    """The quoted result and its warnings, then the method's figures, budgets and provenance."""
    title, module = _METHODS[result.method]
    quotes = [(title_of(name), quote(item)) for name, item in result.measurands.items()]
    headlines = [
        (name, quoted.statement, f"{quoted.coverage} coverage; standard uncertainty {quoted.std}")
        for name, quoted in quotes[:_MOST_HEADLINES]
    ]
    sections = import_module(module).sections(result)
    if len(quotes) > _MOST_HEADLINES:
        rows = [(name, q.statement, q.coverage, q.std) for name, q in quotes]
        header = ("Quantity", "Value ± expanded uncertainty", "Coverage", "Standard uncertainty")
        sections.append(Section("All quantities", tables=[TextTable(header, rows)]))
    if result.measurands:
        sections.append(budget_section(result.measurands))
    sections += [
        _listing("Findings", {title_of(key): value for key, value in result.findings.items()}),
        _listing("Settings", result.settings),
        _listing("Provenance", result.provenance),
    ]
    return page(title, result.provenance.get("input", ""), headlines, result.warnings, sections)


def _listing(title: str, entries: dict[str, Any]) -> Section:
    return Section(title, tables=[TextTable((), [(k, plain(v)) for k, v in entries.items()])])
