"""``uqflow import``: one subcommand per method."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import Field

from uqflow.cli.console import print_warning, show
from uqflow.cli.flags import ConfigFlag, resolve, with_flags
from uqflow.cli.inspect import describe_measurement, show_description
from uqflow.cli.options import MeasurementOptions
from uqflow.cli.wildcards import matching_files
from uqflow.core.errors import InputError
from uqflow.core.settings import Settings
from uqflow.formats import mri, piv, ptv
from uqflow.formats.containers.recognise import recognise
from uqflow.formats.disk.output import check_outputs, replacing
from uqflow.formats.importers.arrays import images
from uqflow.formats.importers.mri import MriImport, import_mri
from uqflow.formats.importers.mri.masks import write_magnitude
from uqflow.formats.importers.mri.sources import is_private
from uqflow.formats.importers.notes import Notes, write_notes
from uqflow.formats.importers.piv import PivImport, import_piv
from uqflow.formats.importers.ptv import PtvImport, import_ptv
from uqflow.mri.measurement import REGIONS, Measurement

command = typer.Typer(
    help="Turn an instrument's files into a measurement, and show what was understood.\n\n"
    "Example: uqflow import mri meas.dat --mask lumen.png -o scan.h5"
)
Sources = Annotated[list[Path], typer.Argument(metavar="SOURCE...", callback=matching_files)]


class MriOptions(MeasurementOptions):
    picture: Path | None = Field(
        None,
        description="Also write the magnitude as a .png or .tif, for a mask or a seed point.",
    )


def _refuse_foreign(output: Path) -> None:
    """A source folder or a flag brings in more inputs than are named, and none is ever written."""
    if output.exists() and (recognise(output) or output.suffix.lower() in images.SUFFIXES):
        raise InputError(f"{output} may be an input, which is never written; choose another -o.")


def _run(
    sources: list[Path],
    config: Path | None,
    settings: Settings,
    options: MeasurementOptions,
    read: Callable[[Sequence[Path], Any, Notes], Any],
    write: Callable[[Path, Any], None],
    is_named: bool = True,
) -> None:
    """Read the sources, write the measurement with the reader's notes, and show what it holds.

    Unless ``is_named``, the sources' names are neither stored nor shown.
    """
    output = options.required_output()
    names = sources[0].name + f" … {sources[-1].name}" * (len(sources) > 1)
    notes = Notes({"Source": names} if is_named else {})
    check_outputs([output], [*sources, *([config] if config else [])], options.overwrite)
    _refuse_foreign(output)
    measurement = read(sources, settings, notes)
    with replacing(output) as scratch:
        write(scratch, measurement)
        write_notes(scratch, notes)
        try:
            description = describe_measurement(scratch)
        except InputError as error:
            source = sources[0] if is_named else "The source"
            raise InputError(f"{source}: {str(error).removeprefix(f'{scratch}: ')}") from None
    for warning in notes.warnings:
        print_warning(warning)
    if not options.quiet:
        show_description(output, description)
        show(f"Wrote {output}")


@command.command("mri", short_help="DICOM, NIfTI, MRD, Siemens twix, BART, MATLAB or NumPy.")
@with_flags(MriImport, MriOptions)
def _mri(sources: Sources, config: ConfigFlag = None, **flags: Any) -> None:
    """Import a scanner's images (a DICOM folder, NIfTI), its raw data (MRD, Siemens twix), or
    arrays of k-space or images (BART .cfl, MATLAB .mat, NumPy).

    Example: uqflow import mri DICOM/ --picture magnitude.png -o scan.h5
    """
    settings, options = resolve(flags, config, MriImport, MriOptions)

    def write(path: Path, scan: Measurement) -> None:
        mri.write_measurement(path, scan)
        if (picture := options.picture) is not None:
            with replacing(picture) as scratch:
                write_magnitude(scratch, scan, picture.suffix.lower() != ".png")

    if options.picture is not None:
        if options.picture.suffix.lower() not in (".png", ".tif", ".tiff"):
            raise InputError(f"--picture {options.picture} must end in .png or .tif.")
        regions = map(Path, filter(None, (getattr(settings, name) for name in REGIONS)))
        check_outputs([options.picture], regions, options.overwrite)
    _run(sources, config, settings, options, import_mri, write, not any(map(is_private, sources)))


@command.command("ptv", short_help="An OpenPTV, MyPTV or OpenLPT folder, or a TOML list.")
@with_flags(PtvImport, MeasurementOptions)
def _ptv(sources: Sources, config: ConfigFlag = None, **flags: Any) -> None:
    """Import camera images with their calibration: the folder of OpenPTV, MyPTV or OpenLPT, or a
    TOML file that lists images and target points.

    Example: uqflow import ptv experiment/ --dt "1 ms" -o recording.h5
    """
    settings, options = resolve(flags, config, PtvImport, MeasurementOptions)
    _run(sources, config, settings, options, import_ptv, ptv.write_measurement)


@command.command("piv", short_help="DaVis, Insight, OpenPIV, PIVlab, PIVview, Tecplot, tables.")
@with_flags(PivImport, MeasurementOptions)
def _piv(sources: Sources, config: ConfigFlag = None, **flags: Any) -> None:
    """Import vector fields, as files or a folder: OpenPIV, DaVis text and .vc7, TSI Insight,
    Tecplot, PIVlab text and .mat, PIVview netCDF, NumPy, MATLAB, or any table with named columns.

    Example: uqflow import piv run1/ --dt "1 ms" --density "998 kg/m3" -o fields.h5
    """
    settings, options = resolve(flags, config, PivImport, MeasurementOptions)
    _run(sources, config, settings, options, import_piv, piv.write_measurement)
