"""Finished blocks, kept beside the output until the run succeeds.

A run is resumed by running it again: each stage finds its saved blocks by its key. The journal
grows by one record per block of a map, and per finished reduction. A second file holds the running
total of the reduction under way, and is replaced every few seconds.
"""

import os
import re
import struct
import threading
import time
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from uqflow.compute.encoding import decode, encode
from uqflow.compute.errors import ResourceError

INTERVAL = 2.0
"""Seconds between saves of a running total."""
_LONGEST_INTERVAL = 20.0
_INTERVAL_PER_SAVE_TIME = 60
# A checkpoint serves only the code that wrote it, so a new layout needs no migration.
_MAGIC = b"uqflow checkpoint, format_version 1\n"
_HEAD = struct.Struct("<16sqQI")  # stage key, block number, length and CRC of the body
_CHECK = struct.Struct("<I")  # CRC of the head
_NAME_DIGITS = 12

Place = tuple[Path, int]


class _Damaged(Exception):
    pass


class Checkpoint:
    """The finished blocks of one run, in files beside its ``output``.

    ``fingerprint`` is a hex digest of the input, the settings and the code. It is part of the
    files' names, so a run never picks up the work of a different one. ``warn`` is told when a
    damaged file is dropped.
    """

    def __init__(self, output: Path, fingerprint: str, warn: Callable[[str], None]) -> None:
        self.seed = bytes.fromhex(fingerprint)
        stem = f"{output.name}.{fingerprint[:_NAME_DIGITS]}"
        self.path = output.with_name(f"{stem}.checkpoint")
        self._total_path = output.with_name(f"{stem}.total.checkpoint")
        self._output, self._warn = output, warn
        self._places: dict[bytes, dict[int, Place]] = {}
        self._journal: BinaryIO | None = None
        self._syncing: threading.Thread | None = None
        self._total_due = self._sync_due = time.monotonic() + INTERVAL
        self._warned_of_type = False
        self._journal_end = self._index(self.path)
        self._index(self._total_path)

    @property
    def has_work(self) -> bool:
        return bool(self._places) or self._journal is not None or self._total_path.exists()

    def others(self) -> list[Path]:
        """Checkpoints for this output from other input, settings or code."""
        own = self.path.name.removesuffix("checkpoint")
        return [path for path in checkpoints_of(self._output) if not path.name.startswith(own)]

    def saved(self, key: bytes) -> set[int]:
        """The numbers under which a stage's results were saved by earlier runs."""
        return set(self._places.get(key, ()))

    def load(self, key: bytes, number: int) -> Any:
        """`LookupError` if the record has changed since the run began."""
        path, offset = self._places[key][number]
        with suppress(OSError, ValueError, _Damaged), path.open("rb") as file:
            file.seek(offset)
            record = _read_record(file)
            if record is not None and record[:2] == (key, number):
                return decode(record[2])
        raise LookupError(number)

    def save(self, key: bytes, number: int, value: Any) -> None:
        """Add a result to the journal. Once written, it outlives even a killed process."""
        if (record := self._record(key, number, value)) is None:
            return
        with self._writing():
            if self._journal is None:
                self._journal = self.path.open("ab")
                self._journal.truncate(self._journal_end)  # drops a record that a kill cut short
                if not self._journal_end:
                    self._journal.write(_MAGIC)
            self._journal.writelines(record)
            self._journal.flush()
        self._sync_now_and_then(self._journal)

    def total_is_due(self) -> bool:
        return time.monotonic() >= self._total_due

    def save_total(self, key: bytes, merged: int, total: Any) -> None:
        """Replace the running total by that of the first ``merged`` blocks."""
        began = time.monotonic()
        if (record := self._record(key, merged, total)) is not None:
            scratch = self._total_path.with_suffix(".new.checkpoint")
            with self._writing():
                with scratch.open("wb") as file:
                    file.writelines([_MAGIC, *record])
                    file.flush()
                    os.fsync(file.fileno())
                scratch.replace(self._total_path)
        now = time.monotonic()
        pause = min(_INTERVAL_PER_SAVE_TIME * (now - began), _LONGEST_INTERVAL)
        self._total_due = now + max(INTERVAL, pause)

    def close(self) -> None:
        if self._syncing is not None:
            self._syncing.join()
        if self._journal is not None:
            with suppress(OSError):  # a failed write was reported when it happened
                self._journal.close()

    def discard(self) -> None:
        self.close()
        remove_checkpoints(self._output, but=self.others())

    def _index(self, path: Path) -> int:
        """Note where a file's records lie, and return the end of the last whole one."""
        try:
            records, end = _scan(path)
        except FileNotFoundError:
            return 0
        except (_Damaged, OSError):
            self._warn(f"The checkpoint {path} is damaged and is not used; its work is done again.")
            with self._writing():
                path.unlink()
            return 0
        for key, number, offset in records:
            self._places.setdefault(key, {})[number] = (path, offset)
        return end

    def _record(self, key: bytes, number: int, value: Any) -> list[Any] | None:
        try:
            body = encode(value)
        except TypeError as error:
            if not self._warned_of_type:
                self._warn(f"Some blocks are left out of the checkpoint: {error}.")
            self._warned_of_type = True
            return None
        checksum = 0
        for part in body:
            checksum = zlib.crc32(part, checksum)
        head = _HEAD.pack(key, number, sum(map(len, body)), checksum)
        return [head, _CHECK.pack(zlib.crc32(head)), *body]

    def _sync_now_and_then(self, journal: BinaryIO) -> None:
        """Against the loss of the node. It waits for the disk, so it has a thread of its own."""
        if time.monotonic() >= self._sync_due and not (self._syncing and self._syncing.is_alive()):
            self._sync_due = time.monotonic() + INTERVAL
            syncing = threading.Thread(target=_sync, args=(journal,), daemon=True)
            syncing.start()
            self._syncing = syncing

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ResourceError(
                f"Cannot write the checkpoint {self.path}: {error.strerror}. Free some space on "
                "that disk and run the same command again, or choose another folder with -o."
            ) from None


def checkpoints_of(output: Path) -> list[Path]:
    """Every checkpoint file that any run has left for this output."""
    name = re.escape(output.name) + rf"\.[0-9a-f]{{{_NAME_DIGITS}}}(\.total)?(\.new)?\.checkpoint"
    return sorted(p for p in output.parent.glob("*.checkpoint") if re.fullmatch(name, p.name))


def remove_checkpoints(output: Path, but: Collection[Path] = ()) -> None:
    for path in checkpoints_of(output):
        if path not in but:
            with suppress(OSError):
                path.unlink()


def _sync(file: BinaryIO) -> None:
    with suppress(OSError, ValueError):
        os.fsync(file.fileno())


def _scan(path: Path) -> tuple[list[tuple[bytes, int, int]], int]:
    with path.open("rb") as file:
        start = file.read(len(_MAGIC))
        if not _MAGIC.startswith(start):
            raise _Damaged
        records, end = [], len(_MAGIC) if start == _MAGIC else 0
        while (record := _read_record(file)) is not None:
            records.append((record[0], record[1], end))
            end = file.tell()
    return records, end


def _read_record(file: BinaryIO) -> tuple[bytes, int, bytes] | None:
    """None at the end of the file, which a kill may have put in the middle of a record."""
    head, check = file.read(_HEAD.size), file.read(_CHECK.size)
    if len(check) < _CHECK.size:
        return None
    if _CHECK.pack(zlib.crc32(head)) != check:
        raise _Damaged
    key, number, length, checksum = _HEAD.unpack(head)
    if length > os.fstat(file.fileno()).st_size - file.tell():
        return None
    body = file.read(length)
    if zlib.crc32(body) != checksum:
        raise _Damaged
    return key, number, body
