"""Opening an HDF5 file that h5py or xarray may already have open in this process."""

from contextlib import suppress
from pathlib import Path

import h5py


def readable_hdf5(path: Path | str, held: bool = False) -> h5py.File:
    """The file, opened for reading.

    HDF5 opens a file a second time in one process only with the first time's kind of locking, so
    each kind is tried. No locking comes first, since locks fail on many cluster file systems. A
    file that is ``held`` while the user's code runs first tries the kind that other libraries use.
    """
    first, second = (None, False) if held else (False, None)
    try:
        return h5py.File(path, "r", locking=first)
    except OSError as error:
        for locking in (second, True, "best-effort") if "lock" in str(error) else ():
            with suppress(OSError):
                return h5py.File(path, "r", locking=locking)
        raise
