"""An HDF5 file may draw on other files, but only on those in its own folder."""

from pathlib import Path

import h5py

from uqflow.core.errors import InputError
from uqflow.formats.disk.reading import readable_hdf5

_CURE = "store the data in the file itself, or in a file beside it"


def check_links(file: h5py.File, folder: Path, checked: set[Path] | None = None) -> None:
    """Refuse external links and virtual datasets that leave ``folder``, and raw external storage.

    HDF5 looks for an absent file in other places, and fills an absent virtual source with zeros,
    so each target must exist.
    """
    own = Path(file.filename).resolve()
    checked = checked if checked is not None else set()
    checked.add(own)
    for name, target, inner in _references(file):
        path = own if target == "." else (Path(file.filename).parent / target).resolve()
        if not path.is_relative_to(folder):
            raise InputError(
                f"'{name}' is an external link to {target}, outside the file's folder, and is not "
                f"followed; {_CURE}."
            )
        if "%" in target or not path.is_file():
            raise InputError(f"'{name}' is an external link to {target}, which is absent; {_CURE}.")
        with readable_hdf5(path) as other:
            if path not in checked:
                check_links(other, folder, checked)
            if other.get(inner) is None:
                raise InputError(f"'{name}' links to '{inner}', which {target} lacks; {_CURE}.")


def _references(file: h5py.File) -> list[tuple[str, str, str]]:
    """Each reference's own name, its file, and its name there."""
    names: list[bytes] = []
    file.id.links.visit(names.append)
    found = []
    for name in names:
        kind, shown = file.id.links.get_info(name).type, name.decode(errors="replace")
        if kind == h5py.h5l.TYPE_EXTERNAL:
            target, inner = (part.decode(errors="replace") for part in file.id.links.get_val(name))
            found.append((shown, target, inner))
        elif kind == h5py.h5l.TYPE_HARD and isinstance(dataset := file[name], h5py.Dataset):
            if dataset.external:
                raise InputError(
                    f"'{shown}' keeps its values in external raw storage, which is not followed; "
                    "store them in the file itself."
                )
            if dataset.is_virtual:
                found += [(shown, s.file_name, s.dset_name) for s in dataset.virtual_sources()]
    return list(dict.fromkeys(found))


def stored_bytes(dataset: h5py.Dataset) -> int:
    """How much a dataset takes on disk; for a virtual one, at most."""
    if not dataset.is_virtual:
        return int(dataset.id.get_storage_size())
    own = Path(dataset.file.filename)
    names = {source.file_name for source in dataset.virtual_sources()}
    return sum((own if name == "." else own.parent / name).stat().st_size for name in names)
