"""A result's findings and method in words, from the tables of its method's report module."""

from typing import Any

from uqflow.core.result import Result
from uqflow.report.figures import Section, TextTable
from uqflow.report.quoting import plain, quantity, title_of

Wording = dict[str, tuple[str, str] | None]
"""For each finding's key: its name in words and its SI unit, or None to leave it to the JSON.

The unit "%" shows a fraction as a percentage, and "" is for text and counts.
"""

_GUM = "JCGM 100:2008, Evaluation of measurement data: Guide to the expression of uncertainty."


def worded_findings(findings: dict[str, Any], wording: Wording) -> list[tuple[str, str]]:
    """Rows of a name and a value with its unit, in the order of the ``findings``."""
    named = ((wording.get(key, (title_of(key), "")), value) for key, value in findings.items())
    return [(entry[0], _with_unit(value, entry[1])) for entry, value in named if entry]


def _with_unit(value: Any, unit: str) -> str:
    if isinstance(value, dict):
        parts = (
            f"{key.replace('_', ' ')}: {_with_unit(item, unit)}" for key, item in value.items()
        )
        return "; ".join(parts) or "–"
    if isinstance(value, list | tuple):
        separator = "; " if any(isinstance(item, list | tuple | dict) for item in value) else ", "
        return separator.join(_with_unit(item, unit) for item in value) or "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return quantity(value, unit) if unit and isinstance(value, int | float) else plain(value)


def methods_section(result: Result, paragraph: str, references: list[str]) -> Section:
    """The method's ``paragraph`` for a paper, completed by the software and the intervals."""
    version = result.provenance.get("uqflow_version")
    text = (
        f"The data were analysed with uqflow{f' {version}' if version else ''} ({result.method}). "
        f"{paragraph} Uncertainties were combined following the GUM (JCGM 100:2008), and intervals "
        f"have a coverage probability of {100 * result.settings['coverage']:g}%."
    )
    cited = TextTable((), [(reference,) for reference in (*references, _GUM)], "References")
    return Section("For a paper's methods section", text, tables=[cited])
