"""Reading whatever ``derive`` can take, as a result whose velocities all have error sources."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.core.result import Label, Result
from uqflow.derive.settings import DeriveSettings
from uqflow.fields.tracks.table import Tracks
from uqflow.fields.vectors.errors import velocity_errors
from uqflow.formats.assumed_errors import errors_of
from uqflow.formats.chain.source import read_source
from uqflow.formats.chain.tracks import tracks_of
from uqflow.formats.disk.lazy import full_index
from uqflow.formats.result import is_result, read_result
from uqflow.piv.measurement import Measurement
from uqflow.uncertainty.field_error import FieldError
from uqflow.uncertainty.forms import Noise, Size
from uqflow.uncertainty.time_average import SAMPLING

Source = Result | Measurement | Tracks | str | PathLike[str]

_EDDY_LENGTH = 2.0  # nodes: the smallest eddies that a grid resolves, whose gradients are largest


def read_any(path: Path, columns: Sequence[str] = ()) -> Any:
    """A result, a PIV measurement or tracks, whichever is at ``path``. Fields stay on the disk."""
    is_stored = path.is_file() and h5py.is_hdf5(path) and is_result(path)
    return read_result(path) if is_stored else read_source(path, columns)


def read_velocities(source: Source, settings: DeriveSettings) -> tuple[Result, Tracks | None]:
    """The source as a result, and its tracks if it is of particles."""
    if isinstance(source, str | PathLike):
        source = read_any(Path(source), settings.columns)
    if isinstance(source, Measurement):
        return _of_vectors(source, settings), None
    if isinstance(source, Tracks):
        table = Result("table")
        for warning in source.origin.warnings:
            table.warn(*warning)
        return table, source
    assert isinstance(source, Result)
    if settings.velocity_std is not None:
        raise InputError(f"a result of {source.method} has its own std; leave out --velocity-std.")
    if source.method == "ptv-uq":
        return source, tracks_of(source)
    if "velocity" not in source and "u" not in source:
        raise InputError("this result holds no velocities; give the source that it was made from.")
    return replace(source, errors=errors_of(source)), None


def _of_vectors(vectors: Measurement, settings: DeriveSettings) -> Result:
    if vectors.errors or vectors.noise_correlation:
        raise InputError("these vectors come from a result of piv-uq; give that result itself.")
    known = {"density": vectors.density, "kinematic_viscosity": vectors.kinematic_viscosity}
    result = Result("vectors", settings=known)
    for note in vectors.notes:
        result.warn(note)
    for name, axis in vectors.axes.items():
        result.put(name, Label((name,), "m", name), axis)
    if vectors.t is not None:
        result.put("t", Label(("frame",), "s", "time"), np.asarray(vectors.t, float))
    dims = ("frame",) * vectors.has_frames + tuple(reversed(vectors.axes))
    for name, field in vectors.components.items():
        result.refer(name, Label(dims, "m s-1", name), _Field(vectors, field, np.nan))
        std = vectors.std_of(name) if settings.velocity_std is None else settings.velocity_std
        if std is not None:
            result.refer(f"{name}_std", Label(dims, "m s-1", name), _Field(vectors, std, np.nan))
    if vectors.mask is not None:
        result.refer("fluid", Label(dims, "1", "outside all bodies"), _Field(vectors, 1.0, 0.0))
    result.errors = velocity_errors(result, vectors.window_overlap)
    for name, field in vectors.stresses.items():
        result.refer(name, Label(dims, "m2 s-2", name), _Field(vectors, field, np.nan))
    if vectors.stresses:
        _add_sampling_error(vectors, result)
    return result


def _add_sampling_error(means: Measurement, result: Result) -> None:
    """The mean of N independent snapshots has the std √(uu / N)."""
    if means.snapshots is None:
        result.warn(
            "The vectors are means, but the file does not say of how many snapshots, so their "
            "sampling error is in no bar. Give it the attribute 'snapshots'.",
            "serious",
        )
        return
    stds: dict[str, Size] = {}
    for name in (name for name in means.components if name * 2 in result):
        stds[name] = f"errors/{name}_sampling"
        std = np.sqrt(np.maximum(result[name * 2], 0) / means.snapshots)
        result.put(f"errors/{name}_sampling", result.labels[name], std)
    assumed = f"The means' sampling error is assumed to be alike over {2 * _EDDY_LENGTH:g} nodes."
    source = replace(SAMPLING, dof=means.snapshots - 1, over_frames="new")
    result.errors.append(FieldError(source, Noise(stds, length=_EDDY_LENGTH), assumed))


@dataclass(frozen=True)
class _Field:
    """A measurement's number or field, shaped like its ``u``, with ``masked`` inside bodies."""

    vectors: Measurement
    values: Sliceable | float
    masked: float
    dtype = np.dtype(float)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.vectors.u.shape)

    def __getitem__(self, index: Any) -> Array:
        index = full_index(index, self.shape)
        if not self.vectors.has_frames:
            return self._frame(0)[index]
        if isinstance(index[0], slice):
            return np.array([self._frame(f)[index[1:]] for f in range(self.shape[0])[index[0]]])
        return self._frame(index[0])[index[1:]]

    def _frame(self, frame: int) -> Array:
        values, mask = self.vectors.in_frame(self.values, frame).astype(float), self.vectors.mask
        if mask is not None:
            values[self.vectors.in_frame(mask, frame) != 0] = self.masked
        return values
