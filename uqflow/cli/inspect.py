"""``uqflow inspect``."""

from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from uqflow.cli.console import print_warning, show
from uqflow.core.errors import InputError
from uqflow.formats.description import Description
from uqflow.formats.hdf5 import open_hdf5
from uqflow.formats.result import is_result, open_result
from uqflow.report.terminal import result_table, table

# The entry that marks each kind of measurement, and the module with its ``describe(path)``.
_KINDS = {"kspace": "mri", "cameras": "ptv", "u": "piv"}


def command(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="A measurement or a result.")],
) -> None:
    """Show what a file holds, and what its method would still need.

    Example: uqflow inspect scan.h5
    """
    if is_result(path):
        _show_result(path)
    else:
        show_measurement(path)


def show_measurement(path: Path) -> None:
    with open_hdf5(path) as file:
        kind = next((kind for entry, kind in _KINDS.items() if entry in file), None)
        if kind is None:
            raise InputError(
                "it holds no 'kspace', 'cameras' or 'u', so it is not a measurement; "
                "convert it with 'uqflow import'."
            )
    description: Description = import_module(f"uqflow.formats.{kind}").describe(path)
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
