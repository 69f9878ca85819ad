"""``uqflow inspect``."""

from importlib import import_module
from pathlib import Path
from typing import Annotated

import h5py
import typer

from uqflow.cli.console import print_warning, show
from uqflow.cli.wildcards import matching_file
from uqflow.core.errors import InputError
from uqflow.formats.containers.hdf5 import kind_of, open_measurement
from uqflow.formats.containers.recognise import recognise
from uqflow.formats.description import Description
from uqflow.formats.importers.notes import read_notes
from uqflow.formats.result import is_result, open_result
from uqflow.report.terminal import result_table, table


def command(
    path: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", callback=matching_file, help="A measurement, a result, or tracks."
        ),
    ],
    columns: Annotated[
        str | None,
        typer.Option(metavar="track,frame,x,y,z", help="The columns of a table of tracks."),
    ] = None,
) -> None:
    """Show what a file holds, and what its method would still need.

    Example: uqflow inspect scan.h5
    """
    if recognise(path) is None and is_result(path):
        _show_result(path)
    else:
        description = describe_tracks(path, columns) or describe_measurement(path)
        numbered = enumerate(description.warnings, 1)
        description.facts |= {f"Warning {number}": text for number, text in numbered}
        show_description(path, description)


def describe_tracks(path: Path, columns: str | None = None) -> Description | None:
    """What another tracker's tracks hold. None for anything else."""
    if path.is_file() and path.suffix != ".hdf5" and h5py.is_hdf5(path):
        return None  # without importing the readers, which takes longer than a look at the file
    from uqflow.formats.chain import track_table

    names = [name.strip() for name in columns.split(",")] if columns else None
    return track_table.describe_tracks(path, names)


def describe_measurement(path: Path) -> Description:
    """What a measurement holds and, if it was imported, how its source was read."""
    found = recognise(path)
    if found is not None and found.name == "MRD":
        return import_module("uqflow.formats.mri").describe_mrd(path)
    with open_measurement(path) as file:
        kind, notes = kind_of(file), read_notes(file)
        if kind is None:
            raise InputError(
                "it holds no 'kspace', 'image', 'cameras', 'images' or 'u', so it is not a "
                "measurement; convert it with 'uqflow import'."
            )
    description: Description = import_module(f"uqflow.formats.{kind}").describe(path)
    description.facts = notes | description.facts
    return description


def show_description(path: Path, description: Description) -> None:
    show(f"{path}: {description.title}")
    show(table(("", ""), description.facts.items()))
    for sentence in description.missing:
        show(f"Missing: {sentence}")


def _show_result(path: Path) -> None:
    with open_result(path) as result:
        rows = []
        for name, label in result.labels.items():
            sizes = zip(label.dims, result.lazy(name).shape, strict=True)
            rows.append((name, ", ".join(f"{dim} {size}" for dim, size in sizes), label.units))
    show(f"{path}: result of {result.method} on {result.provenance['input']}")
    show(table(("Field", "Axes", "Units"), rows))
    show("")
    show(result_table(result))
    for warning in result.warnings:
        print_warning(warning)
