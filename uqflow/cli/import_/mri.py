"""``uqflow import mri``."""

from pathlib import Path
from typing import Any

from pydantic import Field

from uqflow.cli.console import print_warning
from uqflow.cli.flags import ConfigFlag, resolve, with_flags
from uqflow.cli.import_.running import Sources, run_import
from uqflow.cli.options import MeasurementOptions
from uqflow.core.errors import InputError
from uqflow.formats import mri
from uqflow.formats.disk.output import check_outputs, replacing
from uqflow.formats.importers.mri import MriImport, import_mri
from uqflow.formats.importers.mri.masks import write_magnitude
from uqflow.formats.importers.mri.sources import is_array_file
from uqflow.mri.measurement import REGIONS, Measurement

SUMMARY = "DICOM, NIfTI, PAR/REC, Bruker, MRD, Siemens twix, HDF5, BART, MATLAB or NumPy."


class MriOptions(MeasurementOptions):
    picture: Path | None = Field(
        None,
        description="Also write the magnitude as a .png or .tif, for a mask or a seed point.",
    )


@with_flags(MriImport, MriOptions)
def command(sources: Sources, config: ConfigFlag = None, **flags: Any) -> None:
    """Import a scanner's images (DICOM, NIfTI, PAR/REC or Bruker: files, a folder or a ZIP), its
    raw data (MRD, Siemens twix), or arrays of k-space or images (HDF5, BART, MATLAB, NumPy).

    Example: uqflow import mri DICOM/ --picture magnitude.png -o scan.h5
    """
    settings, options = resolve(flags, config, MriImport, MriOptions)

    def write(path: Path, scan: Measurement) -> None:
        mri.write_measurement(path, scan)
        for warning in mri.implausible_values(scan):  # not stored, since mri-ut finds them too
            print_warning(warning)
        if (picture := options.picture) is not None:
            with replacing(picture) as scratch:
                write_magnitude(scratch, scan, picture.suffix.lower() != ".png")

    if options.picture is not None:
        if options.picture.suffix.lower() not in (".png", ".tif", ".tiff"):
            raise InputError(f"--picture {options.picture} must end in .png or .tif.")
        regions = map(Path, filter(None, (getattr(settings, name) for name in REGIONS)))
        check_outputs([options.picture], regions, options.overwrite)
    # A scanner often names its files after the patient.
    is_named = all(is_array_file(str(source)) for source in sources)
    run_import(sources, config, settings, options, import_mri, write, is_named)
