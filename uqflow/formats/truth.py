"""A simulation's answer, stored under ``/truth`` with the names that its result will have."""

from pathlib import Path

import h5py

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.containers.hdf5 import LazyArray, lazy_array, open_hdf5
from uqflow.formats.disk.output import writable_hdf5
from uqflow.validation.outcome import TruthLookup

# Where a file without /truth/fluid may say what is fluid. A PIV mask marks the opposite.
_MRI_REGIONS = ("fluid", "mask", "support")


def write_truth(path: Path, truth: dict[str, tuple[Array, str]]) -> None:
    """Add ``{name: (values, units)}`` to a measurement file."""
    with writable_hdf5(path, "r+") as file:
        for name, (values, units) in truth.items():
            compression = "gzip" if values.ndim else None
            dataset = file.create_dataset(f"truth/{name}", data=values, compression=compression)
            dataset.attrs["units"] = units


def read_truth(path: Path) -> TruthLookup:
    """A function ``(name, unit)`` that gives the dataset ``/truth/name`` of a simulated file, or
    None.

    The arrays stay on disk until they are indexed. For an MRI scan without a true ``fluid``, the
    measurement's own regions stand in.
    """
    with open_hdf5(path) as file:
        if not isinstance(file.get("truth"), h5py.Group):
            raise InputError(
                "it has no /truth group; give the file that 'uqflow simulate' wrote, "
                "or a reference signal as CSV."
            )

    def look_up(name: str, unit: str | None) -> LazyArray | None:
        with open_hdf5(path) as file:
            is_mri = "kspace" in file or "image" in file
            stand_ins = _MRI_REGIONS if name == "fluid" and is_mri else ()
            names = (f"truth/{name}", *stand_ins)
            return next((lazy_array(file, each, unit) for each in names if each in file), None)

    return look_up
