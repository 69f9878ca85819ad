"""Reading whatever ``piv-pressure`` can take: PIV vectors, a result, or a table of tracks."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import h5py

from uqflow.core.errors import InputError, naming
from uqflow.core.result import Result
from uqflow.fields.scan import Scan
from uqflow.fields.tracks.table import Tracks
from uqflow.formats.chain.scan import scan_of
from uqflow.formats.chain.track_table import read_track_table
from uqflow.formats.chain.tracks import tracks_of
from uqflow.formats.chain.vectors import vectors_of
from uqflow.formats.piv import read_measurement
from uqflow.formats.result import is_result, open_result
from uqflow.piv.measurement import Measurement


def read_source(
    path: str | PathLike[str] | Result, columns: Sequence[str] | None = None
) -> Measurement | Scan | Tracks:
    """Read the input of ``piv-pressure``, whichever kind it is.

    Parameters
    ----------
    path : a PIV measurement, a result of ``piv-uq``, ``mri-ut`` or ``ptv-uq``, or tracks: a table
        with the columns track, frame (or time), x, y and z, Tecplot zones, or the folder of
        OpenPTV, MyPTV or OpenLPT. A `Result` may also be given as it is, in memory or open.
    columns : the names of a table's columns in their order, in place of its header.

    Returns
    -------
    What ``uqflow.piv.analyse`` takes, in SI. A result brings its errors' correlations, its Type B
    terms and its warnings along. Raises `InputError` if it lacks something that a pressure needs.

    Examples
    --------
    >>> rows = ["track,frame,x [mm],y [mm],z [mm]", "1,0,1,2,3", "1,1,2,2,3", ""]
    >>> _ = Path("tracks.csv").write_text("\\n".join(rows))
    >>> read_source("tracks.csv").position[1].tolist()
    [0.002, 0.002, 0.003]
    """
    if isinstance(path, Result):
        return _of_result(path, None)
    path = Path(path)
    if not (_is_hdf5(path) and is_result(path)):
        return read_track_table(path, columns or None) or read_measurement(path)
    with open_result(path) as result, naming(path):
        return _of_result(result, path)


def _of_result(result: Result, path: Path | None) -> Measurement | Scan | Tracks:
    if result.method == "mri-ut":
        return scan_of(result, path)
    if result.method == "piv-uq":
        return vectors_of(result, path)
    if result.method == "ptv-uq":
        return tracks_of(result)
    raise InputError(
        f"this is already a result of {result.method}; give a PIV measurement, or a result of "
        "piv-uq, mri-ut or ptv-uq."
    )


def _is_hdf5(path: Path) -> bool:
    try:
        return path.is_file() and bool(h5py.is_hdf5(path))
    except OSError:  # the reader of measurements says why it cannot be opened
        return False
