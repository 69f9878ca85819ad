"""``uqflow mri-ut``."""

from typing import Any

from uqflow.cli.flags import ConfigFlag, with_flags
from uqflow.cli.method import MeasurementArgument, RunOptions, run_method
from uqflow.formats.mri import read_measurement
from uqflow.mri import MriSettings, analyse


@with_flags(MriSettings, RunOptions)
def command(measurement: MeasurementArgument, config: ConfigFlag = None, **flags: Any) -> None:
    """Reconstruct velocity and flow rate from k-space, and propagate its noise to both.

    Example: uqflow mri-ut scan.h5 --method mc --samples 2000 -o flow.h5
    """
    run_method("mri-ut", measurement, config, flags, MriSettings, read_measurement, analyse)
