"""``uqflow ptv-uq``."""

from typing import Any

from uqflow.cli.flags import ConfigFlag, with_flags
from uqflow.cli.method import MeasurementArgument, RunOptions, run_method
from uqflow.formats.ptv import read_measurement
from uqflow.ptv import PtvSettings, analyse


@with_flags(PtvSettings, RunOptions)
def command(measurement: MeasurementArgument, config: ConfigFlag = None, **flags: Any) -> None:
    """Reconstruct and track particles in 3-D, with an uncertainty for every one.

    Example: uqflow ptv-uq recording.h5 --track-fit 5 -o tracks.h5
    """
    run_method("ptv-uq", measurement, config, flags, PtvSettings, read_measurement, analyse)
