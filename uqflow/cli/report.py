"""``uqflow report``."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from pydantic import Field, field_validator

from uqflow.cli.flags import ConfigFlag, resolve, with_flags
from uqflow.cli.options import OutputOptions
from uqflow.cli.pages import present, write_summaries
from uqflow.cli.wildcards import matching_file
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.formats.disk.output import check_outputs, replacing_together
from uqflow.formats.export.csv_files import csv_writers
from uqflow.formats.export.sheets import Writers, export_path
from uqflow.formats.export.vtk_files import vtk_writers
from uqflow.formats.result import open_result

_MOST_NAMED = 6


class ReportOptions(OutputOptions):
    export: list[Literal["csv", "vtk", "svg", "pdf"]] = Field(
        [],
        description="Also write the fields for spreadsheets (csv) or ParaView (vtk), or the "
        "report's figures (svg, pdf).",
    )

    @field_validator("export", mode="before")
    @classmethod
    def _allow_one(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value


@with_flags(ReportOptions)
def command(
    path: Annotated[
        Path,
        typer.Argument(metavar="RESULT.h5", callback=matching_file, help="A method's result file."),
    ],
    config: ConfigFlag = None,
    **flags: Any,
) -> None:
    """Write a result's JSON summary and HTML report again, beside it.

    Example: uqflow report scan.result.h5 --export csv
    """
    (options,) = resolve(flags, config, ReportOptions)
    with open_result(path) as result:
        writers: Writers = {}
        for kind in options.export:
            fields = {"csv": csv_writers, "vtk": vtk_writers}.get(kind)
            own = fields(result, path) if fields else _figure_writers(result, path, kind)
            if not own:
                raise InputError(f"{path} holds no field to export as {kind}.")
            writers |= own
        check_outputs(writers, [path], options.overwrite)
        written = write_summaries(result, path, html=True)
        if writers:
            with replacing_together(list(writers)) as scratches:
                for write, scratch in zip(writers.values(), scratches, strict=True):
                    write(scratch)
        names = list(writers)
        if len(names) > _MOST_NAMED:
            names[_MOST_NAMED - 2 : -1] = [Path("…")]
        present(result, [*written, *names], options.quiet)


def _figure_writers(result: Result, path: Path, kind: str) -> Writers:
    """One file per figure, numbered in the report's order: ``flow.figure-01.svg``."""
    from uqflow.report.html import method_report  # matplotlib is slow to import

    sections = method_report(result).sections(result)
    figures = [each.figure for section in sections for each in section.pictures if each.figure]
    return {
        export_path(path, f"figure-{number:02d}", kind): partial(figure.savefig, format=kind)
        for number, figure in enumerate(figures, start=1)
    }
