"""``uqflow import piv``."""

from typing import Any

from uqflow.cli.flags import ConfigFlag, resolve, with_flags
from uqflow.cli.import_.running import Sources, run_import
from uqflow.cli.options import MeasurementOptions
from uqflow.formats import piv
from uqflow.formats.importers.piv import PivImport, import_piv

SUMMARY = "DaVis, Insight, OpenPIV, PIVlab, PIVview, Tecplot, tables."


@with_flags(PivImport, MeasurementOptions)
def command(sources: Sources, config: ConfigFlag = None, **flags: Any) -> None:
    """Import vector fields, as files or a folder: OpenPIV, DaVis text and .vc7, TSI Insight,
    Tecplot, PIVlab text and .mat, PIVview netCDF, NumPy, MATLAB, or any table with named columns.

    Example: uqflow import piv run1/ --dt "1 ms" --density "998 kg/m3" -o fields.h5
    """
    settings, options = resolve(flags, config, PivImport, MeasurementOptions)
    run_import(sources, config, settings, options, import_piv, piv.write_measurement)
