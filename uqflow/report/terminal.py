"""The short tables that commands print."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.table import Table
from rich.text import Text

from uqflow.core.result import Result
from uqflow.report.quoting import plain, quote, title_of

_MOST_ROWS = 12


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    """Cells are shown as they are, never read as markup. An empty header is left out."""
    shown = Table(box=box.SIMPLE_HEAD, show_header=any(header), pad_edge=False, show_edge=False)
    for title in header:
        shown.add_column(Text(title), overflow="fold")
    for row in rows:
        shown.add_row(*(Text(cell) for cell in row))
    return shown


def result_table(result: Result) -> Table:
    """The measurands as quoted or, where there are none, the findings."""
    if not result.measurands:
        simple = [(k, v) for k, v in result.findings.items() if not isinstance(v, dict | list)]
        return table(("", ""), [(title_of(k), plain(v)) for k, v in simple[:_MOST_ROWS]])
    rows = []
    for name, measurand in list(result.measurands.items())[:_MOST_ROWS]:
        quoted = quote(measurand)
        rows.append((title_of(name), quoted.statement, quoted.coverage, quoted.std))
    if len(result.measurands) > _MOST_ROWS:
        rows.append((f"{len(result.measurands) - _MOST_ROWS} more in the JSON", "", "", ""))
    return table(("Quantity", "Value ± expanded", "Coverage", "Standard"), rows)
