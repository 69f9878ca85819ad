"""What the three method commands share: from a measurement file to the three outputs."""

import json
import os
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import Field

from uqflow import __version__
from uqflow.cli.console import print_warning, show
from uqflow.cli.flags import resolve
from uqflow.cli.progress import progress_display
from uqflow.compute.blocks import Runner
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.core.settings import MethodSettings, Settings
from uqflow.core.summary import summarise
from uqflow.formats.output import check_outputs, replacing
from uqflow.formats.result import create_result, open_result, sha256_of
from uqflow.report.terminal import result_table

MeasurementArgument = Annotated[
    Path, typer.Argument(metavar="MEASUREMENT", help="From 'uqflow import' or 'uqflow simulate'.")
]


class RunOptions(Settings):
    """How a method is run. None of this changes a number in the result."""

    output: Path | None = Field(
        None, description="Result file; the JSON and HTML go beside it. Default: STEM.result.h5."
    )
    workers: int | None = Field(None, ge=1, description="Threads. Default: the job's cores.")
    no_report: bool = Field(False, description="Skip the HTML report.")
    overwrite: bool = Field(False, description="Replace an existing result.")
    quiet: bool = Field(False, description="Print only warnings and errors.")


def run_method(
    method: str,
    source: Path,
    config: Path | None,
    flags: dict[str, Any],
    model: type[MethodSettings],
    read: Callable[[Path], Any],
    analyse: Callable[[Any, Any, Runner, Result], Result],
) -> None:
    """Read ``source``, call ``analyse(measurement, settings, runner, result)``, and write."""
    settings, options = resolve(flags, config, model, RunOptions)
    output = options.output or Path(f"{source.stem}.result.h5")
    if output.suffix in (".json", ".html"):
        raise InputError(f"-o {output} would collide with the summary or report; end it in .h5.")
    measurement = read(source)
    outputs = [output, output.with_suffix(".json"), output.with_suffix(".html")]
    check_outputs(outputs, [source], options.overwrite)
    # The result file comes last, since Make takes it as the sign that all is done.
    with replacing(output) as scratch:
        with progress_display(options.quiet) as progress, create_result(scratch, method) as result:
            runner = Runner(options.workers or len(os.sched_getaffinity(0)), progress)
            try:
                analyse(measurement, settings, runner, result)
            except InputError as error:
                named = str(source) in str(error)
                raise error if named else InputError(f"{source}: {error}") from None
            for measurand in result.measurands.values():
                for warning in measurand.warnings:
                    result.warn(warning)
            result.provenance = _provenance(source)
        with open_result(scratch) as result:
            written = write_summaries(result, output, html=not options.no_report)
        if options.no_report:  # an earlier run's report would now tell of other numbers
            output.with_suffix(".html").unlink(missing_ok=True)
    present(result, [output, *written], options.quiet)


def _provenance(source: Path) -> dict[str, str]:
    return {
        "input": source.name,
        "input_sha256": sha256_of(source),
        "uqflow_version": __version__,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
    }


def write_summaries(result: Result, output: Path, html: bool) -> list[Path]:
    """Write the JSON and, if asked, the HTML beside ``output``."""
    summary = json.dumps(summarise(result), indent=1, allow_nan=False, ensure_ascii=False)
    texts = {output.with_suffix(".json"): summary + "\n"}
    if html:
        from uqflow.report.html import result_page  # matplotlib is slow to import

        texts[output.with_suffix(".html")] = result_page(result)
    for path, text in texts.items():
        with replacing(path) as scratch:
            scratch.write_text(text, encoding="utf-8")
    return list(texts)


def present(result: Result, written: list[Path], quiet: bool) -> None:
    for warning in result.warnings:
        print_warning(warning)
    if not quiet:
        show(result_table(result))
        show(f"Wrote {', '.join(map(str, written))}")
