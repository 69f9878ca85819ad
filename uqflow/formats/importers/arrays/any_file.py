"""One way to read MATLAB, NumPy and BART files, and to pick an array from them."""

from collections.abc import Callable, Mapping
from pathlib import Path

import h5py

from uqflow.core.arrays import Sliceable
from uqflow.core.errors import InputError, nearest_name
from uqflow.formats.importers.arrays import bart, matlab5, matlab73, numpy_files
from uqflow.formats.importers.parsing import parsing

SUFFIXES = (".mat", ".npy", ".npz", *bart.SUFFIXES)
_MOST_LISTED = 12


def read_variables(path: Path) -> Mapping[str, Sliceable | str]:
    """A file's arrays and texts by name, with the axes as its own program shows them."""
    suffix = path.suffix.lower()
    if suffix in bart.SUFFIXES:
        return bart.read_cfl(path)
    if suffix == ".npy":
        return numpy_files.read_npy(path)
    if suffix == ".npz":
        return numpy_files.read_npz(path)
    if suffix != ".mat":
        raise InputError(f"{path} is not an array file; give one of {', '.join(SUFFIXES)}.")
    with parsing(path, "a MAT-file"):
        return (matlab73 if h5py.is_hdf5(path) else matlab5).read_variables(path)


def read_arrays(path: Path) -> dict[str, Sliceable]:
    """Like `read_variables`, without the texts."""
    return {name: item for name, item in read_variables(path).items() if not isinstance(item, str)}


def listing(arrays: Mapping[str, Sliceable]) -> str:
    """The arrays' names and shapes, for an error message."""
    entries = [f"{name} ({'×'.join(map(str, item.shape))})" for name, item in arrays.items()]
    more = ", …" if len(entries) > _MOST_LISTED else ""
    return ", ".join(entries[:_MOST_LISTED]) + more or "no array of numbers"


def choose_array(
    path: Path, name: str | None, fits: Callable[[Sliceable], int], cure: str
) -> tuple[str, Sliceable]:
    """Pick one array of a file, and return its name and the lazy array.

    It is the one called ``name``, if that is given, or else the file's only array. Among several,
    ``fits`` scores each (0 means unusable) and the single best is taken. A tie is an error that
    lists the arrays and ends with ``cure``.
    """
    arrays = read_arrays(path)
    if name is not None and arrays:
        if name not in arrays:
            raise InputError(
                f"{path} has no array '{name}'; the nearest is '{nearest_name(name, arrays)}', "
                f"and it holds {listing(arrays)}."
            )
        return name, arrays[name]
    scores = {key: 1 if len(arrays) == 1 else fits(array) for key, array in arrays.items()}
    best = max(scores.values(), default=0)
    fitting = [key for key, score in scores.items() if score == best > 0]
    if len(fitting) != 1:
        raise InputError(f"{path} holds {listing(arrays)}; {cure}.")
    return fitting[0], arrays[fitting[0]]


def split_reference(reference: str) -> tuple[Path, str | None]:
    """Split a flag's ``FILE`` or ``FILE:VARIABLE`` into the path and the variable, if any."""
    file, colon, name = reference.rpartition(":")
    if colon and not Path(reference).exists() and Path(file).suffix.lower() in SUFFIXES:
        return Path(file), name
    return with_bart_suffix(Path(reference)), None


def with_bart_suffix(path: Path) -> Path:
    """Add ``.cfl`` to a path that lacks it, since BART's commands name files without a suffix."""
    data = Path(f"{path}.cfl")
    return data if not path.exists() and data.is_file() else path
