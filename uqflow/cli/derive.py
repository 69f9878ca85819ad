"""``uqflow derive``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from uqflow.cli.flags import ConfigFlag, with_flags
from uqflow.cli.method import RunOptions, run_method
from uqflow.cli.wildcards import matching_file
from uqflow.derive import DeriveSettings, analyse
from uqflow.formats.derive import read_any


@with_flags(DeriveSettings, RunOptions)
def command(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="SOURCE",
            callback=matching_file,
            help="Any method's result, a PIV measurement, or a table of tracks.",
        ),
    ],
    wanted: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="QUANTITY...",
            help="vorticity, statistics, spectrum, energy, wall-shear or meter.",
        ),
    ] = None,
    config: ConfigFlag = None,
    **flags: Any,
) -> None:
    """Derive the quantities that papers show from any velocities, each with its uncertainty.

    Example: uqflow derive vectors.h5 vorticity statistics -o derived.h5
    """
    flags["quantities"] = ",".join(wanted) if wanted else flags["quantities"]
    run_method("derive", source, config, flags, DeriveSettings, read_any, analyse)
