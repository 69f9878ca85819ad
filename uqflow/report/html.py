"""The self-contained HTML page."""

from collections.abc import Sequence
from importlib import import_module
from itertools import zip_longest
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from uqflow.core.result import Result
from uqflow.report.budget import budget_section
from uqflow.report.explorer import explorer
from uqflow.report.figures import Section, TextTable
from uqflow.report.quoting import plain, quote_together, title_of
from uqflow.report.verdict import verdict
from uqflow.report.wording import methods_section, worded_findings

_METHODS = {
    "mri-ut": ("MRI velocimetry", "uqflow.report.mri"),
    "ptv-uq": ("Particle tracking", "uqflow.report.ptv"),
    "piv-uq": ("Planar PIV", "uqflow.report.correlation"),
    "piv-pressure": ("Pressure from PIV", "uqflow.report.piv"),
    "derive": ("Derived quantities", "uqflow.report.derive"),
}
_MOST_HEADLINES = 6


def page(
    title: str,
    subtitle: str,
    headlines: list[tuple[str, str, str]],
    warnings: list[str],
    sections: list[Section],
    levels: Sequence[str] = (),
    verdict: Sequence[tuple[str, str]] = (),
    explorer: dict[str, str] | None = None,
) -> str:
    """The HTML of any report. All text is escaped.

    Each of ``headlines`` is a box at the top, given as a name, a statement in large type, and a
    detail in small type. The ``verdict``'s questions and answers follow, then the warnings with
    their ``levels``, the `explorer.explorer` of the fields, and the sections.
    """
    templates = Environment(
        loader=PackageLoader("uqflow.report"), autoescape=True, undefined=StrictUndefined
    )
    return templates.get_template("page.html").render(
        title=title,
        subtitle=subtitle,
        headlines=headlines,
        warnings=list(zip_longest(warnings, levels, fillvalue="")),
        sections=sections,
        verdict=verdict,
        explorer=explorer,
    )


def method_report(result: Result) -> Any:
    """The module that reports on the result's method.

    It has ``sections(result)``, ``methods(result)``, ``FINDINGS``, ``REMEDIES`` and, where the
    measurands are not what a reader asks first, ``headlines(result)``.
    """
    if result.method == "piv-pressure" and "source" in result.findings:  # a scan, or tracks
        return import_module("uqflow.report.chain")
    return import_module(_METHODS[result.method][1])


def headlines(result: Result) -> list[tuple[str, str, str]]:
    """The answers at the top: the method's own, or else the first measurands."""
    report = method_report(result)
    own = report.headlines(result) if hasattr(report, "headlines") else []
    quotes = [(title_of(name), each) for name, each in quote_together(result.measurands).items()]
    return own or [
        (name, quoted.statement, f"{quoted.coverage} coverage; standard uncertainty {quoted.std}")
        for name, quoted in quotes[:_MOST_HEADLINES]
    ]


def result_page(result: Result) -> str:
    """The answer and how far to trust it, then the figures, budgets, method and provenance."""
    own = method_report(result)
    quotes = [(title_of(name), each) for name, each in quote_together(result.measurands).items()]
    leading = headlines(result)
    sections = own.sections(result)
    if {name for name, _ in quotes} - {name for name, _, _ in leading}:
        rows = [(name, q.statement, q.coverage, q.std) for name, q in quotes]
        header = ("Quantity", "Value ± expanded uncertainty", "Coverage", "Standard uncertainty")
        sections.append(Section("All quantities", tables=[TextTable(header, rows)]))
    if result.measurands:
        sections.append(budget_section(result.measurands))
    findings = worded_findings(result.findings, own.FINDINGS)
    sections.append(Section("Findings", tables=[TextTable((), findings)]))
    sections.append(methods_section(result, *own.methods(result)))
    sections += [_listing("Settings", result.settings), _listing("Provenance", result.provenance)]
    return page(
        own.title(result) if hasattr(own, "title") else _METHODS[result.method][0],
        result.provenance.get("input", ""),
        leading,
        result.warnings,
        sections,
        levels=[result.level_of(warning) for warning in result.warnings],
        verdict=verdict(result, own.REMEDIES),
        explorer=explorer(result),
    )


def _listing(title: str, entries: dict[str, Any]) -> Section:
    return Section(title, tables=[TextTable((), [(k, plain(v)) for k, v in entries.items()])])
