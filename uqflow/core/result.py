"""What every engine returns: fields, scalar measurands, findings and warnings."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, get_args

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from uqflow.core.arrays import Array, Fillable
from uqflow.uncertainty.measurand import Measurand

FORMAT_VERSION = 2
"""Of result files and their JSON. In version 1, a field's std held the random noise alone."""

Level = Literal["serious", "caution", "note"]
"""How much a warning matters. ``serious``: the value or its interval is probably wrong.
``caution``: it may be, or it rests on an assumption to check. ``note``: the numbers stand."""

_MOST_LISTED = 6


def listed(noun: str, numbers: Sequence[float]) -> str:
    """Where a warning applies: ``frame 3``, or ``frames 1, 2, … and 5 more``."""
    shown = ", ".join(f"{number:.10g}" for number in numbers[:_MOST_LISTED])
    more = len(numbers) - _MOST_LISTED
    return f"{noun}{'s' * (len(numbers) > 1)} {shown}" + f" and {more} more" * (more > 0)


@dataclass(frozen=True)
class Label:
    """What a field means: its axes' names, its SI unit, and a description for readers.

    Within a group of fields, axes of one name have one length.
    """

    dims: tuple[str, ...]
    units: str
    description: str


class Storage(Protocol):
    """Where a result keeps its arrays. A file-backed one keeps long recordings out of memory."""

    def create(self, name: str, label: Label, shape: tuple[int, ...], dtype: Any) -> None: ...

    def append(self, name: str, label: Label, rows: Array) -> None: ...

    def array(self, name: str) -> Fillable: ...


class MemoryStorage:
    """Keeps a result's arrays in memory, for callers of the Python API who write no file."""

    def __init__(self) -> None:
        self._parts: dict[str, list[Array]] = {}

    def create(self, name: str, label: Label, shape: tuple[int, ...], dtype: Any) -> None:
        self._parts[name] = [np.full(shape, np.nan if dtype.kind == "f" else 0, dtype)]

    def append(self, name: str, label: Label, rows: Array) -> None:
        self._parts.setdefault(name, []).append(rows)

    def array(self, name: str) -> Fillable:
        if len(self._parts[name]) > 1:
            self._parts[name] = [np.concatenate(self._parts[name])]
        return self._parts[name][0]


def _storable(dtype: DTypeLike) -> np.dtype[Any]:
    """netCDF has no booleans."""
    return np.dtype(np.int8) if np.dtype(dtype).kind == "b" else np.dtype(dtype)


@dataclass
class Result:
    """A method's outcome, SI throughout. ``result["velocity"]`` reads a whole field.

    Attributes
    ----------
    method : the command, such as ``"mri-ut"``.
    settings : every setting as resolved, JSON-ready.
    findings : what else the run established (noise level, counts), JSON-ready. The report lists it.
    provenance : the input's name and SHA-256, the version, the time.
    labels : the fields by name; a slash in a name makes a group.
    format_version : that of the file which it was read from, or else the newest.
    """

    method: str
    storage: Storage = field(default_factory=MemoryStorage, repr=False)
    settings: dict[str, Any] = field(default_factory=dict)
    measurands: dict[str, Measurand] = field(default_factory=dict)
    findings: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    provenance: dict[str, str] = field(default_factory=dict)
    labels: dict[str, Label] = field(default_factory=dict)
    warning_levels: dict[str, Level] = field(default_factory=dict)
    format_version: int = FORMAT_VERSION

    def warn(self, message: str, level: Level = "caution") -> None:
        """Add a warning, once. `warnings` is kept in order, with the most serious first."""
        if message not in self.warnings:
            self.warning_levels[message] = level
            self.warnings.append(message)
            self.warnings.sort(key=lambda text: get_args(Level).index(self.level_of(text)))

    def level_of(self, warning: str) -> Level:
        return self.warning_levels.get(warning, "caution")

    def gather_warnings(self) -> None:
        """Repeat the measurands' warnings, so that `warnings` is all that needs reading."""
        for measurand in self.measurands.values():
            for warning in measurand.warnings:
                self.warn(warning)

    def allocate(
        self, name: str, label: Label, shape: tuple[int, ...], dtype: DTypeLike = np.float64
    ) -> Fillable:
        """A real-valued field to fill frame by frame. It starts as NaN, or 0 for integers."""
        self.labels[name] = label
        self.storage.create(name, label, tuple(shape), _storable(dtype))
        return self.storage.array(name)

    def put(self, name: str, label: Label, values: ArrayLike) -> None:
        """Store a whole real-valued field."""
        array = np.asarray(values)
        stored = self.allocate(name, label, array.shape, array.dtype)
        if array.size:
            stored[...] = array.astype(stored.dtype, copy=False)

    def append(self, name: str, label: Label, rows: Array) -> None:
        """Grow a field along its first axis. No rows still make the field exist."""
        self.labels[name] = label
        self.storage.append(name, label, rows.astype(_storable(rows.dtype), copy=False))

    def lazy(self, name: str) -> Fillable:
        """A field, without reading it: index it to get the part you need."""
        return self.storage.array(name)

    def __getitem__(self, name: str) -> Array:
        return np.asarray(self.lazy(name)[...])

    def __contains__(self, name: str) -> bool:
        return name in self.labels
