"""The record of an import: how the files were understood, and what the user should check."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import h5py

from uqflow.formats.containers.hdf5 import text_attribute, write_lines, write_warnings
from uqflow.formats.disk.output import writable_hdf5


@dataclass
class Notes:
    """``facts`` say how the source was read; ``warnings`` are what the user should check.

    ``alerts`` are warnings that are shown but not stored, since each method gives them itself.
    ``pictures`` draw PNG files by name, which go into a folder beside the measurement.
    """

    facts: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    alerts: list[str] = field(default_factory=list)
    pictures: dict[str, Callable[[], bytes]] = field(default_factory=dict, repr=False)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)


def write_notes(path: Path, notes: Notes) -> None:
    """Store the notes in the measurement file. ``inspect`` shows the facts and the warnings, and
    every result repeats the warnings.
    """
    with writable_hdf5(path, "r+") as file:
        write_lines(file, "imported", (f"{name}: {fact}" for name, fact in notes.facts.items()))
        write_warnings(file, [f"On import: {warning}" for warning in notes.warnings])


def read_notes(file: h5py.File) -> dict[str, str]:
    """The facts that `write_notes` stored, by their names."""
    lines = (text_attribute(file, "imported") or "").splitlines()
    return {name: fact for name, _, fact in (line.partition(": ") for line in lines)}
