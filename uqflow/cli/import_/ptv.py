"""``uqflow import ptv``."""

from typing import Any

from uqflow.cli.flags import ConfigFlag, resolve, with_flags
from uqflow.cli.import_.running import Sources, run_import
from uqflow.cli.options import MeasurementOptions
from uqflow.formats import ptv
from uqflow.formats.importers.ptv import PtvImport, import_ptv

SUMMARY = "An OpenPTV, MyPTV or OpenLPT folder, or a TOML list."


@with_flags(PtvImport, MeasurementOptions)
def command(sources: Sources, config: ConfigFlag = None, **flags: Any) -> None:
    """Import camera images with their calibration: the folder of OpenPTV, MyPTV or OpenLPT, or a
    TOML file that lists images and target points.

    Example: uqflow import ptv experiment/ --dt "1 ms" -o recording.h5
    """
    settings, options = resolve(flags, config, PtvImport, MeasurementOptions)
    run_import(sources, config, settings, options, import_ptv, ptv.write_measurement)
