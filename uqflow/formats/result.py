"""Result files: netCDF-4, with the summary, the settings and the provenance as attributes."""

import hashlib
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from uqflow import __version__
from uqflow.core.arrays import Array, Fillable
from uqflow.core.errors import InputError
from uqflow.core.result import Label, MemoryStorage, Result
from uqflow.core.summary import parse_summary, summarise
from uqflow.formats.containers.hdf5 import open_hdf5, stored_array, text_attribute
from uqflow.formats.disk.output import check_outputs, replacing_together, writable_hdf5
from uqflow.formats.disk.reading import readable_hdf5
from uqflow.formats.error_sources import restore_errors

_ROWS_PER_CHUNK = 16384
_COMPRESSED = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
_VALUES_PER_SLAB = 2**22


class FileStorage:
    """A result's arrays, kept in an open file."""

    def __init__(self, file: h5py.File, netcdf: h5netcdf.File | None = None) -> None:
        self._file = file
        self._netcdf = netcdf
        self._rows: dict[str, int] = {}
        self._waiting: dict[str, list[Array]] = {}
        self._growing: dict[str, tuple[h5py.Dataset, str]] = {}

    def create(
        self, name: str, label: Label, shape: tuple[int, ...], dtype: Any, compressed: bool = False
    ) -> None:
        chunks = (*[1] * (len(shape) - 2), *shape[-2:])
        options = {"chunks": chunks, **_COMPRESSED} if compressed else {}
        self._define(name, label, shape, dtype, **options)

    def alias(self, name: str, other: str) -> None:
        self._file[name] = self._file[other]

    def append(self, name: str, label: Label, rows: Array) -> None:
        if name not in self._rows:
            chunks = (_ROWS_PER_CHUNK, *rows.shape[1:])
            shape = (None, *rows.shape[1:])
            self._define(name, label, shape, rows.dtype, chunks=chunks, **_COMPRESSED)
            self._growing[name] = self._file[name], label.dims[0]
            self._rows[name], self._waiting[name] = 0, []
        self._waiting[name].append(rows.copy())
        # A compressed chunk that is written in parts is packed again for each, and leaves holes.
        waiting = sum(map(len, self._waiting[name]))
        self._write_waiting(name, waiting - (self._rows[name] + waiting) % _ROWS_PER_CHUNK)

    def _write_waiting(self, name: str, count: int | None = None) -> None:
        if not self._waiting.get(name) or (count is not None and count <= 0):
            return
        waiting, dataset = np.concatenate(self._waiting[name]), self._growing[name][0]
        rows, start = waiting[:count], self._rows[name]
        self._waiting[name], self._rows[name] = [waiting[len(rows) :].copy()], start + len(rows)
        if len(rows):
            dataset.resize(max(self._rows[name], len(dataset)), axis=0)
            dataset[start : self._rows[name]] = rows

    def close_axes(self) -> None:
        """Give each grown axis its length. That visits every field, so it is done only once."""
        for name in self._growing:
            self._write_waiting(name)
        for name, (_, axis) in self._growing.items():
            group = self._group(name)
            group.resize_dimension(axis, group.dimensions[axis].size)

    def array(self, name: str) -> Fillable:
        self._write_waiting(name)
        return self._file[name]

    def _group(self, name: str) -> Any:
        group: Any = self._netcdf
        for part in name.split("/")[:-1]:
            group = group.groups[part] if part in group.groups else group.create_group(part)
        return group

    def _define(
        self, name: str, label: Label, shape: tuple[int | None, ...], dtype: Any, **options: Any
    ) -> None:
        group = self._group(name)
        for dim, size in zip(label.dims, shape, strict=True):
            if dim not in group.dimensions:
                group.dimensions[dim] = size
            elif size is not None and group.dimensions[dim].size != size:
                raise ValueError(f"{name} gives the axis {dim} a second length, {size}")
        fill = np.nan if dtype.kind == "f" else None
        leaf = name.rpartition("/")[2]
        variable = group.create_variable(leaf, label.dims, dtype, fillvalue=fill, **options)
        variable.attrs.update(units=label.units, long_name=label.description)


@contextmanager
def create_result(path: Path, method: str) -> Iterator[Result]:
    """A new result file at ``path``, as a `Result` whose fields are written straight to disk.

    The settings, measurands, warnings and provenance become root attributes when the context ends
    without an error.
    """
    with (
        writable_hdf5(path, "w", track_order=True) as file,
        h5netcdf.File(file, "w") as netcdf,
    ):
        result = Result(method, storage := FileStorage(file, netcdf))
        yield result
        storage.close_axes()
        summary = summarise(result)
        for key, value in summary["settings"].items():
            netcdf.attrs[key] = value if type(value) in (str, int, float) else json.dumps(value)
        netcdf.attrs.update(result.provenance, command=method)
        netcdf.attrs["format_version"] = result.format_version
        netcdf.attrs["settings"] = json.dumps(summary["settings"])
        netcdf.attrs["summary"] = json.dumps(summary, allow_nan=False)


def save_result(result: Result, path: str | PathLike[str], overwrite: bool = False) -> None:
    """Write a ``result`` that is in memory or in another file to ``path``, a slab at a time."""
    path = Path(path)
    check_outputs([path], [], overwrite)
    with replacing_together([path]) as (scratch,), create_result(scratch, result.method) as saved:
        for name, label in result.labels.items():
            values = result.lazy(name)
            if label.dims[:1] in (("particle",), ("vector",)):
                for start in range(0, values.shape[0] or 1, _ROWS_PER_CHUNK):
                    saved.append(name, label, values[start : start + _ROWS_PER_CHUNK])
                continue
            if math.prod(values.shape) <= _VALUES_PER_SLAB:
                saved.put(name, label, values[...])
                continue
            stored = saved.allocate(name, label, values.shape, values.dtype)
            rows = max(1, _VALUES_PER_SLAB // math.prod(values.shape[1:]))
            for start in range(0, values.shape[0], rows):
                stored[start : start + rows] = values[start : start + rows]
        for name in ("settings", "measurands", "findings", "warnings", "warning_levels", "errors"):
            setattr(saved, name, getattr(result, name))
        saved.format_version = result.format_version
        saved.provenance = {"uqflow_version": __version__} | result.provenance


def is_result(path: Path) -> bool:
    with open_hdf5(path) as file:
        return "summary" in file.attrs


@contextmanager
def open_result(path: Path | str) -> Iterator[Result]:
    """Open a result file of any release, in a ``with`` statement.

    Parameters
    ----------
    path : the ``RESULT.h5`` that a method wrote.

    Yields
    ------
    Result : its measurands, warnings and settings, and its fields in SI. ``result["pressure"]``
        reads a whole field, and ``result.lazy("pressure")[0]`` one frame; both need the file open.

    Examples
    --------
    >>> with create_result(Path("p.h5"), "piv-pressure") as result:
    ...     result.put("pressure", Label(("y", "x"), "Pa", "Pressure"), np.eye(2))
    >>> with open_result("p.h5") as result:
    ...     result["pressure"].shape, result.labels["pressure"].units
    ((2, 2), 'Pa')
    """
    with open_hdf5(Path(path)) as file:
        result = _read_summary(file)

        def note_field(name: str, item: h5py.HLObject) -> None:
            if isinstance(item, h5py.Dataset) and "long_name" in item.attrs:
                result.labels[name] = _label(item)

        file.visititems(note_field)
        # That visits a field once, even if it has two names.
        for name in (name for name in file if name not in result.labels):
            note_field(name, file[name])
    # Opened anew, so that the caller's own errors are not blamed on this file.
    with readable_hdf5(path, held=True) as file:
        result.storage = FileStorage(file)
        yield result


def read_result(path: Path) -> Result:
    """A result that holds no open file, so that it can go to other processes. Each field is read
    from ``path`` where it is indexed."""
    with open_result(path) as opened:
        result = replace(opened, storage=MemoryStorage(), labels={})
        for name, label in opened.labels.items():
            result.refer(name, label, stored_array(opened.lazy(name)))
    return result


def _read_summary(file: h5py.File) -> Result:
    text = text_attribute(file, "summary")
    if text is None:
        raise InputError("this is not a uqflow result; give the file that a method wrote.")
    result = parse_summary(text, "its summary is damaged; run the method again.")
    result.errors = restore_errors(json.loads(text).get("error_sources", []))
    return result


def _label(dataset: h5py.Dataset) -> Label:
    # A coordinate is its own dimension scale, and has none attached.
    scales = [axis[0] if len(axis) else dataset for axis in dataset.dims]
    return Label(
        tuple(scale.name.rpartition("/")[2] for scale in scales),
        text_attribute(dataset, "units") or "1",
        text_attribute(dataset, "long_name") or "",
    )


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
