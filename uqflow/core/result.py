"""What every engine returns: fields, scalar measurands, findings and warnings."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, Literal, Protocol, Self, cast, get_args

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from uqflow.core.arrays import Array, Fillable, Sliceable
from uqflow.core.errors import nearest_name
from uqflow.uncertainty.field_error import FieldError
from uqflow.uncertainty.measurand import Measurand

FORMAT_VERSION = 3
"""Of result files and their JSON. In version 1, a field's std held the random noise alone.
Version 2 has the whole std, and version 3 also its sources."""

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

    def create(
        self, name: str, label: Label, shape: tuple[int, ...], dtype: Any, compressed: bool = False
    ) -> None: ...

    def alias(self, name: str, other: str) -> None: ...

    def append(self, name: str, label: Label, rows: Array) -> None: ...

    def array(self, name: str) -> Fillable: ...


class MemoryStorage:
    """Keeps a result's arrays in memory, for callers of the Python API who write no file."""

    def __init__(self) -> None:
        self._parts: dict[str, list[Array]] = {}

    def alias(self, name: str, other: str) -> None:
        self._parts[name] = self._parts[other]

    def create(
        self, name: str, label: Label, shape: tuple[int, ...], dtype: Any, compressed: bool = False
    ) -> None:
        self._parts[name] = [np.full(shape, np.nan if dtype.kind == "f" else 0, dtype)]

    def append(self, name: str, label: Label, rows: Array) -> None:
        self._parts.setdefault(name, []).append(rows)

    def array(self, name: str) -> Fillable:
        if len(self._parts[name]) > 1:
            self._parts[name] = [np.concatenate(self._parts[name])]
        return self._parts[name][0]


def _nothing_open() -> None:
    """Closes a result that holds no file."""


def _storable(dtype: DTypeLike) -> np.dtype[Any]:
    """netCDF has no booleans."""
    return np.dtype(np.int8) if np.dtype(dtype).kind == "b" else np.dtype(dtype)


@dataclass(eq=False, repr=False)
class Result(Mapping[str, Array]):
    """A method's outcome, SI throughout. It maps the fields' names to their arrays.

    Attributes
    ----------
    method : the command, such as ``"mri-ut"``.
    settings : every setting as resolved, JSON-ready.
    findings : what else the run established (noise level, counts), JSON-ready. The report lists it.
    provenance : the input's name and SHA-256, the version, the time.
    labels : the fields by name; a slash in a name makes a group.
    errors : the error sources of the measured fields, whose variances add up to each ``_std``.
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
    errors: list[FieldError] = field(default_factory=list)
    format_version: int = FORMAT_VERSION
    close: Callable[[], None] = field(default=_nothing_open)

    # A mapping would compare all arrays, and have no hash.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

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
        self,
        name: str,
        label: Label,
        shape: tuple[int, ...],
        dtype: DTypeLike = np.float64,
        compressed: bool = False,
    ) -> Fillable:
        """A real-valued field to fill frame by frame. It starts as NaN, or 0 for integers.

        A ``compressed`` one is packed plane by plane in a file, so write whole planes.
        """
        self.labels[name] = label
        self.storage.create(name, label, tuple(shape), _storable(dtype), compressed)
        return self.storage.array(name)

    def alias(self, name: str, other: str) -> None:
        """Give the field ``other`` a second ``name``. Its values are stored once."""
        self.labels[name] = self.labels[other]
        self.storage.alias(name, other)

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

    def refer(self, name: str, label: Label, values: Sliceable) -> None:
        """Give a result in memory a field that stays where it is, such as in a file."""
        self.labels[name] = label
        self.storage.append(name, label, cast(Array, values))

    def lazy(self, name: str) -> Fillable:
        """A field, without reading it: index it to get the part you need."""
        return self.storage.array(name)

    def dims(self, name: str) -> tuple[str, ...]:
        return self.labels[name].dims

    def __getitem__(self, name: str) -> Array:
        if name not in self.labels:
            hint = (
                f"; the nearest is {nearest_name(str(name), self.labels)!r}" if self.labels else ""
            )
            raise KeyError(f"{name!r} is not a field of this result{hint}")
        return np.asarray(self.lazy(name)[...])

    def __contains__(self, name: object) -> bool:
        return name in self.labels

    def __iter__(self) -> Iterator[str]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)

    def __bool__(self) -> bool:
        return True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        measured = [name for name in self.labels if f"{name}_std" in self.labels]
        lines = [f"<Result of {self.method}: {len(self)} fields, {len(self.warnings)} warnings>"]
        for kind, names in (
            ("fields with a _std", measured),
            ("measurands", list(self.measurands)),
        ):
            more = f" and {len(names) - _MOST_LISTED} more" * (len(names) > _MOST_LISTED)
            lines += [f"  {kind}: {', '.join(names[:_MOST_LISTED])}{more}"] * bool(names)
        return "\n".join(lines)

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write the result file that the method's command would, for ``uqflow report`` and others.

        An existing file is replaced only with ``overwrite``, and only by a complete one.
        """
        from uqflow.formats.result import save_result

        save_result(self, path, overwrite)

    def to_xarray(self, group: str = "") -> Any:
        """The fields as an ``xarray.Dataset``, with their coordinates and units.

        A group of fields has its own axes, so ask for it by name, such as ``"particles"``.
        """
        import xarray

        variables = {
            leaf: (label.dims, self[name], {"units": label.units, "long_name": label.description})
            for name, label in self.labels.items()
            for within, _, leaf in [name.rpartition("/")]
            if within == group.strip("/")
        }
        return xarray.Dataset(variables, attrs={"command": self.method} | self.provenance)
