"""Outputs appear whole or not at all."""

import errno
import os
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

import h5py

from uqflow.compute.errors import ResourceError, disk_trouble
from uqflow.compute.interrupts import catching_dropped, uninterrupted
from uqflow.core.errors import InputError

_FULL = (errno.ENOSPC, errno.EDQUOT)


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse, before any work, to write over an input or, unasked, over an earlier output."""
    sources = [path for path in inputs if path.exists()]
    for output in outputs:
        with writing_in(output.parent):
            if not output.parent.is_dir():
                raise InputError(f"The folder {output.parent} does not exist; create it first.")
            if not output.exists():
                continue
        if any(output.samefile(source) for source in sources):
            raise InputError(f"{output} is the input, which is never written; choose another -o.")
        if not output.is_file():
            kind = "a folder" if output.is_dir() else "a device or pipe"
            raise InputError(f"{output} is {kind}; give -o a file name.")
        if not overwrite:
            raise InputError(f"{output} exists; add --overwrite to replace it.")


def scratch_name(path: Path) -> Path:
    """A hidden, unique name beside ``path``. The next `sole_writer` clears what a kill leaves."""
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside ``path``, which takes its place if the block succeeds."""
    with replacing_together([path]) as (scratch,):
        yield scratch


@contextmanager
def replacing_together(paths: Sequence[Path], stale: Sequence[Path] = ()) -> Iterator[list[Path]]:
    """Yield a scratch path for each of ``paths``. None is replaced until all are on the disk.

    The first is moved into place last, so Make may take it as the sign that all is done.
    ``stale`` files, which would tell of the old content, are removed in the same step.
    """
    scratches = [scratch_name(path) for path in paths]
    try:
        for scratch in scratches:
            with writing_in(scratch.parent), scratch.open("xb") as file:
                file.write(b"\0")  # a full disk may still grant an empty file
                file.flush()
                file.truncate(0)
        with _no_write_unnoticed():
            yield scratches
        for scratch in scratches:
            with writing_in(scratch.parent), scratch.open("rb+") as written:
                os.fsync(written.fileno())
        with uninterrupted(), writing_in(paths[0].parent):
            for path in stale:
                path.unlink(missing_ok=True)
            for scratch, path in reversed(list(zip(scratches, paths, strict=True))):
                scratch.replace(path)
    except Exception as error:
        if cause := disk_trouble(error):
            raise ResourceError(
                f"Cannot write {paths[0]}: {cause}. Nothing was replaced. Free some space on that "
                "disk and run the same command again, or choose another folder with -o."
            ) from None
        raise
    finally:
        for scratch in scratches:
            with suppress(OSError):
                scratch.unlink()


def writable_hdf5(
    path: Path | str, mode: Literal["w", "r+"], track_order: bool = False
) -> h5py.File:
    """An HDF5 file whose data are written at once, so that a full disk is an ordinary error.

    By default HDF5 holds data back until a dataset is closed. If that write fails, the dataset is
    left half freed, and closing the file crashes the process.
    """
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_file_locking(False, ignore_when_disabled=True)
    access.set_libver_bounds(h5py.h5f.LIBVER_EARLIEST, h5py.h5f.LIBVER_LATEST)
    access.set_sieve_buf_size(0)
    elements, slots, _, preemption = access.get_cache()
    access.set_cache(elements, slots, 0, preemption)
    if mode == "r+":
        return h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDWR, access))
    creation = h5py.h5p.create(h5py.h5p.FILE_CREATE)
    creation.set_obj_track_times(False)
    if track_order:
        order = h5py.h5p.CRT_ORDER_TRACKED | h5py.h5p.CRT_ORDER_INDEXED
        creation.set_link_creation_order(order)
        creation.set_attr_creation_order(order)
    return h5py.File(h5py.h5f.create(os.fsencode(path), h5py.h5f.ACC_TRUNC, creation, access))


@contextmanager
def _no_write_unnoticed() -> Iterator[None]:
    """Raise `OSError` if a write failed inside a finaliser, where Python drops exceptions.

    A library may write its last buffer there. If the disk has room again a moment later, the file
    would close without an error and have a hole in it.
    """
    failures: list[str] = []

    def catch(error: BaseException | None) -> bool:
        if disk_trouble(error):
            failures.append(str(error))
        return bool(failures)

    with catching_dropped(catch):
        try:
            yield
        except Exception:
            if not failures:
                raise
    if failures:
        raise OSError(failures[0])


@contextmanager
def writing_in(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cure = "Free some space, or choose" if error.errno in _FULL else "Choose"
        raise ResourceError(
            f"Cannot write in {folder.absolute()}: {error.strerror}. {cure} another folder with -o."
        ) from None
