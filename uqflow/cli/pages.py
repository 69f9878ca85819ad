"""A JSON summary with its HTML page beside it, and a result's table on the terminal."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from uqflow.cli.console import print_warning, show
from uqflow.cli.options import PageOptions
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.core.summary import summarise
from uqflow.formats.disk.output import check_outputs, replacing_together
from uqflow.report.terminal import result_table


def check_page(output: Path, inputs: Sequence[Path], options: PageOptions) -> None:
    if output.suffix.lower() != ".json":
        raise InputError(f"-o {output} names the JSON summary; end it in .json.")
    summaries = [path.with_suffix(".json").resolve() for path in inputs if path.suffix == ".h5"]
    if output.exists() and output.resolve() in summaries:
        raise InputError(f"{output} belongs to a result that is an input; choose another -o.")
    check_outputs([output, output.with_suffix(".html")], inputs, options.overwrite)


def write_page(
    output: Path, summary: dict[str, Any], render: Callable[[], str], options: PageOptions
) -> list[Path]:
    """Write ``summary`` as JSON to ``output``, and the page that ``render`` gives beside it. The
    JSON appears last, since Make takes it as the sign that all is done.
    """
    page = output.with_suffix(".html")
    texts = {output: _json_text(summary)} | ({} if options.no_report else {page: render()})
    # An earlier run's page would now tell of other numbers.
    with replacing_together(list(texts), stale=[page] if options.no_report else []) as scratches:
        for scratch, text in zip(scratches, texts.values(), strict=True):
            scratch.write_text(text, encoding="utf-8", errors="replace")
    return list(texts)


def _json_text(summary: dict[str, Any]) -> str:
    return json.dumps(summary, indent=1, allow_nan=False, ensure_ascii=False) + "\n"


def write_summaries(result: Result, output: Path, html: bool) -> list[Path]:
    """Write the JSON and, if asked, the HTML beside ``output``."""
    paths = [output.with_suffix(suffix) for suffix in (".json", ".html")[: 1 + html]]
    with replacing_together(paths) as scratches:
        write_texts(result, *scratches)
    return paths


def write_texts(result: Result, summary: Path, report: Path | None = None) -> None:
    summary.write_text(_json_text(summarise(result)), encoding="utf-8")
    if report is not None:
        from uqflow.report.html import result_page  # matplotlib is slow to import

        report.write_text(result_page(result), encoding="utf-8")


def present(result: Result, written: list[Path], quiet: bool) -> None:
    for warning in result.warnings:
        print_warning(warning)
    if not quiet:
        show(result_table(result))
        show(f"Wrote {', '.join(map(str, written))}")
