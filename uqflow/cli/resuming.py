"""Which checkpoint belongs to a run, and what becomes of it."""

import hashlib
import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from uqflow import __version__
from uqflow.cli.console import print_warning
from uqflow.compute.checkpoint import Checkpoint
from uqflow.compute.fingerprint import code_digest
from uqflow.compute.interrupts import Interrupted
from uqflow.core.errors import InputError
from uqflow.core.settings import Settings
from uqflow.formats.containers.hdf5 import open_hdf5
from uqflow.formats.containers.links import check_links
from uqflow.formats.result import sha256_of

_WORTH_KEEPING_SECONDS = 10.0


class InputChanged(InputError):
    """The input file changed during the run. Blocks may have read either version, so the checkpoint
    is dropped.
    """


class WatchedInput:
    """The input's SHA-256, taken before the work, and a check that the file has not changed while
    the blocks were reading it. Of tracks in several files, it is the SHA-256 of their digests.
    """

    def __init__(self, path: Path) -> None:
        files = [path] if _is_hdf5(path) else _track_files(path)
        self._states = {file: _state(file) for file in (*files, *_linked_files(path))}
        self.digests = {file: sha256_of(file) for file in self._states}
        joined = "".join(self.digests[file] for file in files)
        self.sha256 = joined if len(files) == 1 else hashlib.sha256(joined.encode()).hexdigest()

    def check_unchanged(self) -> None:
        for path, before in self._states.items():
            if _state(path) not in (before, None) and sha256_of(path) != self.digests[path]:
                raise InputChanged(f"{path} changed during the run; run the command again.")


def _is_hdf5(path: Path) -> bool:
    return path.is_file() and bool(h5py.is_hdf5(path))


def _track_files(path: Path) -> list[Path]:
    from uqflow.formats.importers.tracks.sources import track_files  # slow to import

    return track_files(path)


def _state(path: Path) -> tuple[int, ...] | None:
    try:
        state = path.stat()
    except OSError:
        return None
    return state.st_ino, state.st_size, state.st_mtime_ns


def _linked_files(path: Path) -> list[Path]:
    """Other files that hold part of an HDF5 file's data."""
    if not _is_hdf5(path):
        return []
    files: set[Path] = set()
    with open_hdf5(path) as file:
        check_links(file, path.resolve().parent, files)
    return sorted(files - {path.resolve()})


def fingerprint(method: str, source: WatchedInput, settings: Settings) -> str:
    """A digest of all that decides the numbers: code, input and settings, but not the workers or
    the cluster.
    """

    def spelled(value: Any) -> str:
        return sha256_of(value) if isinstance(value, Path) and value.is_file() else repr(value)

    facts = [method, __version__, code_digest(), *source.digests.values()]
    text = json.dumps([*facts, settings.model_dump(warnings=False)], default=spelled)
    return hashlib.sha256(text.encode()).hexdigest()


@contextmanager
def resumable(output: Path, run: str, notify: Callable[[str], None]) -> Iterator[Checkpoint]:
    """Open the checkpoint of the run whose fingerprint is ``run``, and say whether it resumes.

    The checkpoint stays if the run is interrupted or fails. After bad input it is removed, unless
    it holds work that is worth keeping.
    """
    checkpoint = Checkpoint(output, run, print_warning)
    resumed, began = checkpoint.has_work, time.monotonic()
    if resumed:
        notify(f"Resuming from the checkpoint beside {output}.")
    elif checkpoint.others():
        notify(
            f"The checkpoint beside {output} is from other input, settings or code; starting anew."
        )
    try:
        yield checkpoint
    except InputError as error:
        # Bad input leaves nothing behind, unless much was done: the file may only have been away.
        little_done = not resumed and time.monotonic() - began < _WORTH_KEEPING_SECONDS
        if little_done or isinstance(error, InputChanged):
            checkpoint.discard()
        raise
    except (KeyboardInterrupt, Interrupted):
        if checkpoint.has_work:
            notify("Interrupted. Finished blocks are saved; the same command goes on from there.")
        raise
    finally:
        checkpoint.close()
