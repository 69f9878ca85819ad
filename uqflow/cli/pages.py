"""What ``validate`` and ``compare`` share: a JSON file with its page beside it."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from pydantic import Field

from uqflow.core.errors import InputError
from uqflow.core.settings import Settings
from uqflow.formats.output import check_outputs, replacing


class PageOptions(Settings):
    no_report: bool = Field(False, description="Skip the HTML report.")
    overwrite: bool = Field(False, description="Replace an existing output.")
    quiet: bool = Field(False, description="Print only warnings and errors.")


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
    """The JSON comes last, since Make takes it as the sign that all is done."""
    page = output.with_suffix(".html")
    texts = {} if options.no_report else {page: render()}
    texts[output] = json.dumps(summary, indent=1, allow_nan=False, ensure_ascii=False) + "\n"
    for path, text in texts.items():
        with replacing(path) as scratch:
            scratch.write_text(text, encoding="utf-8", errors="replace")
    if options.no_report:  # an earlier run's page would now tell of other numbers
        page.unlink(missing_ok=True)
    return list(reversed(texts))
