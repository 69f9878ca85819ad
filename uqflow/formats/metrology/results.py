"""Measurands from the methods' result files and their JSON summaries."""

from pathlib import Path

import h5py

from uqflow.core.errors import InputError, naming
from uqflow.core.result import Result
from uqflow.core.summary import parse_summary
from uqflow.formats.result import open_result
from uqflow.formats.text.decoding import read_text

RESULT_SUFFIXES = (".json", ".h5", ".hdf5", ".nc")


def holds_result(path: Path) -> bool:
    return path.suffix.lower() in RESULT_SUFFIXES or h5py.is_hdf5(path)


def read_result(path: Path) -> Result:
    """A result's measurands, settings and provenance. Its fields are not read."""
    if path.suffix.lower() != ".json":
        with open_result(path) as result:
            return result
    text = read_text(path)
    with naming(path):
        return parse_summary(text, f"{path} is not a method's summary; give its RESULT.h5.")


def choose_measurand(results: dict[Path, Result], asked: str | None) -> str:
    """The name ``asked`` for, which all results must hold, or else the only one that they share."""
    shared = set.intersection(*(set(result.measurands) for result in results.values()))
    if asked is None and len(shared) == 1:
        return shared.pop()
    for path, result in results.items():
        if asked not in result.measurands:
            problem = f"has no measurand '{asked}'" if asked else "needs --measurand NAME"
            raise InputError(
                f"{path} {problem}; it holds {', '.join(result.measurands) or 'none'}."
            )
    return str(asked)


def from_same_data(results: dict[Path, Result]) -> list[str]:
    """Each group of results that were made from the same frames of one file, as "a and b"."""
    by_data: dict[tuple[str, str], list[str]] = {}
    for path, result in results.items():
        if digest := result.provenance.get("input_sha256"):
            by_data.setdefault((digest, result.settings.get("frames", ":")), []).append(str(path))
    return [" and ".join(names) for names in by_data.values() if len(names) > 1]
