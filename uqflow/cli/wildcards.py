"""Wildcards in file arguments. Windows' shells hand them over unexpanded, as quotes do."""

import glob
from pathlib import Path

from uqflow.core.errors import InputError


def matching_files(paths: list[Path]) -> list[Path]:
    """``paths`` with each pattern replaced by its matches, in the order of their names.

    A path that exists is never a pattern. One that matches nothing is kept, for its reader to name.
    """
    found = []
    for path in paths:
        matches = [] if path.exists() else sorted(glob.glob(str(path)))  # noqa: PTH207
        found += [Path(match) for match in matches] or [path]
    return found


def matching_file(path: Path) -> Path:
    """The one file that ``path`` stands for."""
    first, *others = matching_files([path])
    if others:
        raise InputError(f"{path} matches {len(others) + 1} files, and one is needed; name it.")
    return first
