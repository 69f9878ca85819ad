"""``uqflow import piv``."""

from typing import Any

from uqflow.cli.flags import ConfigFlag, resolve, with_flags
from uqflow.cli.import_.running import Sources, run_import
from uqflow.cli.options import MeasurementOptions
from uqflow.formats import piv
from uqflow.formats.importers.piv import import_piv
from uqflow.formats.importers.piv.images import ImageImport, are_images, import_images

SUMMARY = "Particle images; DaVis, Insight, OpenPIV, PIVlab, PIVview, Tecplot, tables."


@with_flags(ImageImport, MeasurementOptions)
def command(sources: Sources, config: ConfigFlag = None, **flags: Any) -> None:
    """Import particle images for piv-uq, or vector fields for piv-pressure, as files or a folder.

    Vectors may be from OpenPIV, DaVis text and .vc7, TSI Insight, Tecplot, PIVlab text and .mat,
    PIVview netCDF, NumPy, MATLAB, or any table with named columns.

    Example: uqflow import piv run1/ --dt "1 ms" --density "998 kg/m3" -o fields.h5
    """
    settings, options = resolve(flags, config, ImageImport, MeasurementOptions)
    if are_images(sources, settings):
        from uqflow.formats.correlation import write_measurement

        run_import(sources, config, settings, options, import_images, write_measurement)
    else:
        run_import(sources, config, settings, options, import_piv, piv.write_measurement)
