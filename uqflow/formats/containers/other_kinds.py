"""Valid files of kinds that no importer reads: what they are, and what to do with them."""

import re
from pathlib import Path
from typing import NamedTuple


class OtherKind(NamedTuple):
    """``what`` completes "The file is …", and ``advice`` says how to get a file that is read."""

    what: str
    advice: str


TRACKS_ADVICE = (
    "Particle tracks need no import: give them to 'uqflow piv-pressure' or 'uqflow derive', with "
    "--columns such as track,frame,x,y,z if their table has no such header."
)
_UNPACK = "unpack it, and give the files in it"
_VECTORS = "export the vectors as a text table, Tecplot ASCII, netCDF or MATLAB file"
_FRAMES = "export the frames as 16-bit TIFF or PNG, and import those"
_SCAN = "convert it to MRD, or export the images as DICOM or NIfTI"
_SPREADSHEET = "save it as .xlsx or CSV"
_NETCDF = "save it as netCDF-4"
# A file's first bytes, as a regular expression.
_BY_START = {
    rb"#!TDV": OtherKind("a binary Tecplot file", "write it from Tecplot as ASCII (.dat)"),
    rb"#!SZPLT": OtherKind("a Tecplot SZL file", "write it from Tecplot as ASCII (.dat)"),
    rb"# vtk DataFile|(<\?xml[^>]*>\s*)?<VTKFile": OtherKind(
        "a VTK file", "save it from ParaView as CSV, or export the vectors as text"
    ),
    rb"CDF\x05": OtherKind("a netCDF file of the 64-bit kind CDF-5", _NETCDF),
    rb"\x0e\x03\x13\x01": OtherKind("an HDF4 file", _NETCDF),
    rb"# Created by Octave": OtherKind("an Octave text file", "save it again with save -v7"),
    rb"\x80[\x02-\x05][\x95c}\](]": OtherKind(
        "a Python pickle, which could run code when opened", "save its arrays with numpy.savez"
    ),
    rb"PAR1|ARROW1": OtherKind("a Parquet or Arrow table", "save it as CSV"),
    rb"SQLite format 3": OtherKind("an SQLite database", "export its table as CSV"),
    rb"TDSm": OtherKind("a LabVIEW TDMS file", "export it as CSV"),
    rb"\xd0\xcf\x11\xe0": OtherKind("an Excel 97 or other old Office file", _SPREADSHEET),
    rb"PK\x03\x04.{26}mimetypeapplication/vnd.oasis": OtherKind(
        "an OpenDocument file", _SPREADSHEET
    ),
    rb"PK\x03\x04": OtherKind("a ZIP archive", _UNPACK),
    rb"\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": OtherKind("a compressed file", _UNPACK),
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar": OtherKind("an archive", _UNPACK),
    rb"%PDF-": OtherKind("a PDF document", "give the data themselves"),
    rb"RIFF....AVI |....ftyp|\x1a\x45\xdf\xa3": OtherKind("a video", _FRAMES),
    rb"GIF8[79]a|RIFF....WEBP|\0\0\0\x0cjP  |SIMPLE  =": OtherKind(
        "an image in GIF, WebP, JPEG 2000 or FITS", _FRAMES
    ),
    rb"# === DATA DESCRIPTION FILE": OtherKind(
        "a Philips PAR header", "name it .PAR, like its .REC"
    ),
    rb"##TITLE=.*##JCAMP": OtherKind("a Bruker parameter file", "give the scan's 2dseq"),
    rb"\s*FoamFile|/\*-{9,}\*- C\+\+": OtherKind("an OpenFOAM file", _VECTORS),
    rb'\s*\{\s*"[^"]*"\s*:': OtherKind("a JSON file", "give the data as a table or as arrays"),
}
_IMAGE_START = rb"II[*+]\0|MM\0[*+]|\x89PNG|\xff\xd8\xff|BM....\0\0\0\0|P[25]\s+[#\d]|CI\x2c\0"
_PHOTRON = (".mraw", ".cih", ".cihx")
_IMAGE = OtherKind(
    "an image file",
    "give PIV images to 'uqflow import piv', or list a tracking rig's for 'uqflow import ptv'",
)
_BY_SUFFIX = {
    (".im7", ".imx", ".ims"): OtherKind(
        "a DaVis image file", f"for PIV export the vectors as .vc7 or text; for tracking {_FRAMES}"
    ),
    (".set", ".exp", ".ivc"): OtherKind(
        "part of a DaVis project", "export the vectors from DaVis as .vc7, CSV or Tecplot"
    ),
    (".b16", ".pcoraw"): OtherKind("a PCO camera file", _FRAMES),
    (".rec",): OtherKind("a Philips REC file", "put its .PAR header beside it"),
    (".lab", ".sin"): OtherKind("a Philips scanner file", _SCAN),
    (".7",): OtherKind("a GE P-file", _SCAN),
    (".cgns", ".foam"): OtherKind("a flow solver's file", _VECTORS),
    (".zarr",): OtherKind("a Zarr store", f"open it with xarray and {_NETCDF}"),
}
# These are archives by design, and one that fails to open is cut off.
_PACKED = (".npz", ".xlsx", ".nii.gz")


def other_kind(path: Path, images: bool = True) -> OtherKind | None:
    """What the file is, if its first bytes or its suffix show a kind that is not imported.

    ``images`` says whether TIFF, PNG and the like count, which only some importers read.
    """
    try:
        with path.open("rb") as file:
            start = file.read(512)
    except OSError:
        start = b""
    if re.match(_IMAGE_START, start, re.DOTALL) or (start and path.suffix.lower() in _PHOTRON):
        return _IMAGE if images else None
    for mark, kind in _BY_START.items():
        if re.match(mark, start, re.DOTALL):
            return None if kind.advice == _UNPACK and path.name.lower().endswith(_PACKED) else kind
    suffix = path.suffix.lower() if path.exists() else ""
    return next((kind for suffixes, kind in _BY_SUFFIX.items() if suffix in suffixes), None)
