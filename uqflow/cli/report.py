"""``uqflow report``."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from pydantic import Field, field_validator

from uqflow.cli.flags import ConfigFlag, resolve, with_flags
from uqflow.cli.options import OutputOptions
from uqflow.cli.pages import present, write_summaries
from uqflow.cli.wildcards import matching_file
from uqflow.core.errors import InputError
from uqflow.formats.disk.output import check_outputs, replacing_together
from uqflow.formats.export.csv_files import csv_writers
from uqflow.formats.export.sheets import Writers
from uqflow.formats.export.vtk_files import vtk_writers
from uqflow.formats.result import open_result

_MOST_NAMED = 6


class ReportOptions(OutputOptions):
    export: list[Literal["csv", "vtk"]] = Field(
        [], description="Also write the fields for spreadsheets (csv) or ParaView (vtk)."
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
            own = (csv_writers if kind == "csv" else vtk_writers)(result, path)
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
