"""``uqflow mri-ut``."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from uqflow.cli.flags import ConfigFlag, with_flags
from uqflow.cli.method import MeasurementArgument, RunOptions, run_method
from uqflow.compute.blocks import Runner
from uqflow.core.result import Result
from uqflow.formats.disk.output import check_outputs
from uqflow.formats.mri import read_measurement
from uqflow.formats.result import sha256_of
from uqflow.mri import Measurement, MriSettings, analyse


@with_flags(MriSettings, RunOptions)
def command(measurement: MeasurementArgument, config: ConfigFlag = None, **flags: Any) -> None:
    """Velocity, flow rate and stroke volume from k-space or images, with their uncertainties.

    Example: uqflow mri-ut scan.h5 --seed-point 96,80 --background-order auto -o flow.h5
    """
    run = partial(_with_flow_off, flags.get("output"))
    run_method("mri-ut", measurement, config, flags, MriSettings, read_measurement, run)


def _with_flow_off(
    output: str | None, scan: Measurement, settings: MriSettings, runner: Runner, result: Result
) -> Result:
    """`analyse`, with the file that ``--flow-off`` names."""
    if settings.flow_off is None:
        return analyse(scan, settings, runner, result)
    path = Path(settings.flow_off)
    reference = read_measurement(path)
    check_outputs([Path(output)] if output else [], [path], True)
    # Read whole, so that checkpoints and a cluster's workers see its content and not just a name.
    arrays = {name: getattr(reference, name) for name in (reference.data_name, "sampling")}
    reference = replace(reference, **{n: a[...] for n, a in arrays.items() if a is not None})
    analyse(replace(scan, flow_off=reference), settings, runner, result)
    result.findings["flow_off_sha256"] = sha256_of(path)
    return result
