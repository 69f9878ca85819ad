"""What the three imports share: guard the inputs, write the measurement, and describe it."""

import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from uqflow.cli.console import print_warning, show
from uqflow.cli.inspect import describe_measurement, describe_tracks, show_description
from uqflow.cli.options import MeasurementOptions
from uqflow.cli.wildcards import matching_files
from uqflow.core.errors import InputError
from uqflow.core.settings import Settings
from uqflow.formats.containers.recognise import recognise
from uqflow.formats.disk.output import check_outputs, replacing, writing_in
from uqflow.formats.importers.arrays import images
from uqflow.formats.importers.notes import Notes, write_notes

Sources = Annotated[list[Path], typer.Argument(metavar="SOURCE", callback=matching_files)]


def _refuse_foreign(output: Path) -> None:
    """A source folder or a flag brings in more inputs than are named, and none is ever written."""
    if output.exists() and (recognise(output) or output.suffix.lower() in images.SUFFIXES):
        raise InputError(f"{output} may be an input, which is never written; choose another -o.")


def _with_advice_on_tracks(error: InputError, source: Path) -> InputError:
    """The ``error`` of a failed import, with the way on if the source holds another's tracks."""
    try:
        if describe_tracks(source) is None:
            return error
    except InputError:
        return error
    line = f"uqflow piv-pressure {shlex.quote(str(source))} --density 998"
    advice = f"{source} holds particle tracks, which need no import. For their pressure:\n  {line}"
    # A tracker's whole folder may have been meant for its images.
    is_project = source.is_dir() and any(path.is_dir() for path in source.iterdir())
    return InputError(f"{error}\n{advice}" if is_project else advice)


def _write_pictures(output: Path, notes: Notes) -> Path | None:
    """Write the pictures into the ``output``'s own folder for them, and return that."""
    if not notes.pictures:
        return None
    folder = output.with_name(f"{output.stem}.pictures")
    with writing_in(output.parent):
        folder.mkdir(exist_ok=True)
    for name, draw in notes.pictures.items():
        with replacing(folder / name) as scratch:
            scratch.write_bytes(draw())
    return folder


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
    try:
        measurement = read(sources, settings, notes)
    except InputError as error:
        if pictures := _write_pictures(output, notes):
            raise InputError(f"{error} The pictures are in {pictures}.") from None
        raise _with_advice_on_tracks(error, sources[0]) if is_named else error from None
    with replacing(output) as scratch:
        write(scratch, measurement)
        write_notes(scratch, notes)
        try:
            description = describe_measurement(scratch)
        except InputError as error:
            source = sources[0] if is_named else "The source"
            raise InputError(f"{source}: {str(error).removeprefix(f'{scratch}: ')}") from None
    pictures = _write_pictures(output, notes)
    for warning in (*notes.alerts, *notes.warnings):
        print_warning(warning)
    if not options.quiet:
        show_description(output, description)
        show(f"Wrote {output}" + f", and pictures to check in {pictures}" * bool(pictures))
