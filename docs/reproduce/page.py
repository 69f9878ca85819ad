"""Gather the exhibits on one page: ``page.py PAGE.html EXHIBIT.json...``."""

import base64
import json
import sys
from pathlib import Path

from uqflow import __version__
from uqflow.report.figures import Picture, Section, TextTable
from uqflow.report.html import page

PAPERS = {
    "mri": (
        "MRI",
        "Rauh, John, Wüstenhagen, Bruschewski and Grundmann (2021), International Journal of "
        "Applied Mathematics and Computer Science 31(1), 73–83, doi:10.34768/amcs-2021-0006",
    ),
    "ptv": (
        "PTV",
        "Bhattacharya and Vlachos (2020), Volumetric particle tracking velocimetry (PTV) "
        "uncertainty quantification, Experiments in Fluids 61, 197",
    ),
    "piv": (
        "Pressure",
        "Azijli, Sciacchitano, Ragni, Palha and Dwight, A posteriori uncertainty quantification "
        "of PIV-derived pressure fields",
    ),
}
PREFACE = (
    "Every figure and every number under 'uqflow' was computed from simulated data with the "
    "public commands. The published figures belong to their publishers, so each is represented "
    "by what its paper states of it; keep the paper beside this page to compare the pictures."
)


def section(path: Path) -> Section:
    exhibit = json.loads(path.read_text(encoding="utf-8"))
    title = f"{PAPERS[path.parent.name][0]} paper, {exhibit['title']}"
    pictures = []
    if exhibit["picture"]:
        png = base64.b64encode(path.with_name(exhibit["picture"]).read_bytes()).decode()
        pictures.append(Picture(png, f"Our {exhibit['title'].partition(':')[0]}", wide=True))
    notes = [("Differences", exhibit["differences"]), ("Simulated instead", exhibit["stand_in"])]
    tables = [TextTable(("", "Published", "uqflow"), exhibit["rows"])] if exhibit["rows"] else []
    tables.append(TextTable((), [note for note in notes if note[1]]))
    return Section(title, pictures=pictures, tables=tables)


def main(output: Path, *exhibits: Path) -> None:
    sections = [Section("The papers", PREFACE, tables=[TextTable((), list(PAPERS.values()))])]
    sections += [section(path) for path in exhibits]
    text = page("Three papers, reproduced", f"uqflow {__version__}", [], [], sections)
    # A result's page says when it has no warnings; this page has no such notion.
    output.write_text(text.replace("</style>", "#no-warnings { display: none }</style>"), "utf-8")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
