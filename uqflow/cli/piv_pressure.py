"""``uqflow piv-pressure``."""

from typing import Any

from uqflow.cli.flags import ConfigFlag, with_flags
from uqflow.cli.method import MeasurementArgument, RunOptions, run_method
from uqflow.formats.chain.source import read_source
from uqflow.piv import PivSettings, analyse


@with_flags(PivSettings, RunOptions)
def command(measurement: MeasurementArgument, config: ConfigFlag = None, **flags: Any) -> None:
    """Compute the pressure from velocity fields, and propagate their uncertainty to it.

    MEASUREMENT may also be a result of mri-ut or ptv-uq, or a table of particle tracks.

    Example: uqflow piv-pressure vortex.h5 --steady --boundary bernoulli --probe 0,0
    """
    run_method("piv-pressure", measurement, config, flags, PivSettings, read_source, analyse)
