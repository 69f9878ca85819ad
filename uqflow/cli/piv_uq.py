"""``uqflow piv-uq``."""

from typing import Any

from uqflow.cli.flags import ConfigFlag, with_flags
from uqflow.cli.method import MeasurementArgument, RunOptions, run_method
from uqflow.correlation import CorrelationSettings, analyse
from uqflow.formats.correlation import read_measurement


@with_flags(CorrelationSettings, RunOptions)
def command(measurement: MeasurementArgument, config: ConfigFlag = None, **flags: Any) -> None:
    """Correlate particle images, and give every vector its uncertainty. --frames counts pairs.

    Example: uqflow piv-uq images.h5 --windows 64,32,16 -o vectors.h5
    """
    run_method("piv-uq", measurement, config, flags, CorrelationSettings, read_measurement, analyse)
