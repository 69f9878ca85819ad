"""One figure or table of a paper, as its script hands it to the page."""

import json
from pathlib import Path

from matplotlib import rcParams
from matplotlib.figure import Figure

import uqflow.report.figures  # noqa: F401

# That module draws users' labels as typed. There are none here, and log axes need mathematics.
rcParams["text.parse_math"] = True


def save_exhibit(
    path: str | Path,
    title: str,
    figure: Figure | None,
    rows: list[tuple[str, str, str]],
    differences: str,
    stand_in: str = "",
) -> None:
    """Write ``path`` (JSON), and the figure as a PNG beside it.

    A row is a quantity, its published value and ours. ``differences`` explains where they part,
    and ``stand_in`` says which experiment of the authors a simulation replaces.
    """
    path = Path(path)
    if figure is not None:
        figure.savefig(path.with_suffix(".png"), dpi=120)
    exhibit = {
        "title": title,
        "picture": None if figure is None else path.with_suffix(".png").name,
        "rows": rows,
        "differences": differences,
        "stand_in": stand_in,
    }
    path.write_text(json.dumps(exhibit, indent=1, ensure_ascii=False), encoding="utf-8")
