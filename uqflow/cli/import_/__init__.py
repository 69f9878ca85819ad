"""``uqflow import``: one subcommand per method, each in the module of its name."""

from collections.abc import Iterator, Mapping
from functools import cache
from importlib import import_module
from typing import Any

import typer
from typer.core import TyperGroup

from uqflow.cli.help import GroupedHelp

_METHODS = ("mri", "ptv", "piv")


@cache
def _subcommand(name: str) -> Any:
    module = import_module(f"{__name__}.{name}")
    app = typer.Typer(add_completion=False, rich_markup_mode=None)
    app.command(name, short_help=module.SUMMARY, cls=GroupedHelp)(module.command)
    return typer.main.get_command(app)


class _Subcommands(Mapping[str, Any]):
    """Imports a subcommand when it is asked for. The other two methods' numerics would double the
    time that a small import takes."""

    def __getitem__(self, name: str) -> Any:
        if name not in _METHODS:
            raise KeyError(name)
        return _subcommand(name)

    def __iter__(self) -> Iterator[str]:
        return iter(_METHODS)

    def __len__(self) -> int:
        return len(_METHODS)


class _Group(TyperGroup):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.commands = _Subcommands()  # type: ignore[assignment]


command = typer.Typer(
    cls=_Group,
    help="Turn an instrument's files into a measurement, and show what was understood.\n\n"
    "Example: uqflow import mri meas.dat --mask lumen.png -o scan.h5",
)
