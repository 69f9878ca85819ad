"""The short tables that commands print."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from uqflow.core.result import Result
from uqflow.report.quoting import quote_together, title_of

_MOST_ROWS = 12


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    """Cells are shown as they are, never read as markup. An empty header is left out."""
    shown = Table(box=box.SIMPLE_HEAD, show_header=any(header), pad_edge=False, show_edge=False)
    for title in header:
        shown.add_column(Text(title), overflow="fold")
    for row in rows:
        shown.add_row(*(Text(cell) for cell in row))
    return shown


def result_table(result: Result) -> Table | Group:
    """What the report leads with, then the measurands as quoted; with neither, the findings."""
    if result.measurands and result.method != "ptv-uq":
        return _measurand_table(result)
    # Only these results pay for importing Matplotlib.
    from uqflow.report.html import headlines, method_report
    from uqflow.report.wording import worded_findings

    if not (leading := headlines(result)):
        simple = {k: v for k, v in result.findings.items() if not isinstance(v, dict | list)}
        return table(("", ""), worded_findings(simple, method_report(result).FINDINGS)[:_MOST_ROWS])
    top = table(("",) * 3, leading)
    return Group(top, "", _measurand_table(result)) if result.measurands else top


def _measurand_table(result: Result) -> Table:
    rows = []
    for name, quoted in list(quote_together(result.measurands).items())[:_MOST_ROWS]:
        rows.append((title_of(name), quoted.statement, quoted.coverage, quoted.std))
    if len(result.measurands) > _MOST_ROWS:
        rows.append((f"{len(result.measurands) - _MOST_ROWS} more in the JSON", "", "", ""))
    return table(("Quantity", "Value ± expanded", "Coverage", "Standard"), rows)
