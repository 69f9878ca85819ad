"""A simulation's answer, stored under ``/truth`` with the names that its result will have."""

from pathlib import Path

import h5py

from uqflow.core.arrays import Array


def write_truth(path: Path, truth: dict[str, tuple[Array, str]]) -> None:
    """Add ``{name: (values, units)}`` to a measurement file."""
    with h5py.File(path, "r+", locking=False) as file:
        for name, (values, units) in truth.items():
            compression = "gzip" if values.ndim else None
            dataset = file.create_dataset(f"truth/{name}", data=values, compression=compression)
            dataset.attrs["units"] = units
