"""What the three imports share: guard the inputs, write the measurement, and describe it."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from uqflow.cli.console import print_warning, show
from uqflow.cli.inspect import describe_measurement, show_description
from uqflow.cli.options import MeasurementOptions
from uqflow.cli.wildcards import matching_files
from uqflow.core.errors import InputError
from uqflow.core.settings import Settings
from uqflow.formats.containers.recognise import recognise
from uqflow.formats.disk.output import check_outputs, replacing
from uqflow.formats.importers.arrays import images
from uqflow.formats.importers.notes import Notes, write_notes

Sources = Annotated[list[Path], typer.Argument(metavar="SOURCE", callback=matching_files)]


def _refuse_foreign(output: Path) -> None:
    """A source folder or a flag brings in more inputs than are named, and none is ever written."""
    if output.exists() and (recognise(output) or output.suffix.lower() in images.SUFFIXES):
        raise InputError(f"{output} may be an input, which is never written; choose another -o.")


def run_import(
    sources: list[Path],
    config: Path | None,
    settings: Settings,
    options: MeasurementOptions,
    read: Callable[[Sequence[Path], Any, Notes], Any],
    write: Callable[[Path, Any], None],
    is_named: bool = True,
) -> None:
    """Read the sources, write the measurement with the reader's notes, and show what it holds.

    Unless ``is_named``, the sources' names are neither stored nor shown.
    """
    output = options.required_output()
    names = sources[0].name + f" … {sources[-1].name}" * (len(sources) > 1)
    notes = Notes({"Source": names} if is_named else {})
    check_outputs([output], [*sources, *([config] if config else [])], options.overwrite)
    _refuse_foreign(output)
    measurement = read(sources, settings, notes)
    with replacing(output) as scratch:
        write(scratch, measurement)
        write_notes(scratch, notes)
        try:
            description = describe_measurement(scratch)
        except InputError as error:
            source = sources[0] if is_named else "The source"
            raise InputError(f"{source}: {str(error).removeprefix(f'{scratch}: ')}") from None
    for warning in notes.warnings:
        print_warning(warning)
    if not options.quiet:
        show_description(output, description)
        show(f"Wrote {output}")
