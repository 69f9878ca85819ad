"""The ``uqflow`` command: finds the subcommand, and turns errors into exit statuses."""

import gc
import os
import sys
from collections.abc import Collection
from contextlib import suppress
from importlib import import_module
from typing import Annotated

import typer

from uqflow import __version__
from uqflow.cli.console import print_error, spell_out_what_cannot_be_encoded
from uqflow.cli.help import GroupedHelp
from uqflow.compute.errors import ResourceError, disk_trouble
from uqflow.compute.interrupts import handling_signals, interruption_status, leave
from uqflow.compute.threads import limit_future_libraries
from uqflow.core.errors import InputError

# Each module has ``command``, a function or a Typer group. Only the one that is called is
# imported, which keeps ``uqflow --help`` free of the numerics.
COMMANDS = {
    "mri-ut": ("mri_ut", "MRI k-space → velocity and flow rate."),
    "ptv-uq": ("ptv_uq", "Camera images → 3-D positions and velocities."),
    "piv-uq": ("piv_uq", "Particle image pairs → velocity fields."),
    "piv-pressure": ("piv_pressure", "Velocity fields → pressure and loads."),
    "derive": ("derive", "Any velocities → vorticity, stresses, wall shear and more."),
    "import": ("import_", "An instrument's files → a measurement file."),
    "simulate": ("simulate", "A known flow → a measurement file with its answer."),
    "inspect": ("inspect", "What a file holds, and what a method would still need."),
    "report": ("report", "Write a result's summary and report again, or export it."),
    "validate": ("validate", "A result's errors against its stated uncertainties."),
    "compare": ("compare", "Agreement and consensus of several results."),
    "calibrate": ("calibrate", "A calibration curve, with errors in both variables."),
}
_OBJECTS_PER_COLLECTION = 20_000


def _show_version(asked: bool) -> None:
    if asked:
        print(f"uqflow {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Flow measurements with error bars.

    Example: uqflow simulate mri-pipe -o scan.h5 && uqflow mri-ut scan.h5
    """


def build_app(loaded: Collection[str]) -> typer.Typer:
    """All commands, of which those not in ``loaded`` are only listed."""
    app = typer.Typer(
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # plain help reads better at 80 columns, and comes sooner
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_root)
    for name, (module, summary) in COMMANDS.items():
        command = import_module(f"uqflow.cli.{module}").command if name in loaded else lambda: None
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name, short_help=summary, no_args_is_help=True)
        else:
            app.command(name, short_help=summary, cls=GroupedHelp)(command)
    return app


def run(arguments: list[str]) -> int:
    """Run a command line and return its exit status."""
    spell_out_what_cannot_be_encoded()
    # A shell that asks for completions gives the words so far in one of these variables.
    typed = os.environ.get("COMP_WORDS") or os.environ.get("_TYPER_COMPLETE_ARGS", "")
    words = typed.split()[1:] if "_UQFLOW_COMPLETE" in os.environ else arguments
    try:
        build_app(words[:1])(arguments, prog_name="uqflow")
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        # A library may have turned the interruption into an error of its own.
        if (status := interruption_status()) is not None:
            return status
        if (failure := _explain(error)) is None:
            raise
        with suppress(OSError):  # the log may be on the disk that is full
            print_error(failure[1])
        return failure[0]
    return 0


def _explain(error: Exception) -> tuple[int, str] | None:
    """The exit status and message of an error that is not our own fault."""
    if isinstance(error, InputError):
        return 2, str(error)
    if isinstance(error, ResourceError):
        return 3, str(error)
    if type(error).__module__.startswith("cupy"):
        return 3, f"The GPU failed ({error}); use fewer --workers, another device or --device cpu."
    if isinstance(error, MemoryError) or "can't start new thread" in str(error):
        return 3, "Out of memory; ask for more, or use fewer --workers or --frames."
    if cause := disk_trouble(error):
        return 3, f"Cannot write: {cause}. Free some space on the disk, and try again."
    return None


def main() -> None:
    limit_future_libraries()
    # Imports make many objects and no garbage. By default the collector goes over them too often.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    with handling_signals():
        if status := run(sys.argv[1:]):
            leave(status)
    gc.freeze()  # spares a last pass at exit
