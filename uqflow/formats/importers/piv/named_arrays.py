"""Arrays named x, y, u, v and so on, in a NumPy, MATLAB or netCDF file."""

import math
from collections.abc import Iterator, Mapping
from itertools import permutations
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.core.units import conversion_factor
from uqflow.formats.disk.lazy import squeezed
from uqflow.formats.disk.limits import MAX_VECTORS
from uqflow.formats.importers.arrays.any_file import listing
from uqflow.formats.importers.labels import split_label
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv import columns
from uqflow.formats.importers.piv.continuity import CLEARLY_SMALLER, relative_divergence
from uqflow.formats.importers.piv.field import COMPONENTS, COORDINATES, STDS, Field
from uqflow.formats.importers.piv.grid import even_axis
from uqflow.formats.importers.piv.settings import PivImport
from uqflow.formats.importers.piv.tables import unnamed_labels

_CONSTANTS = {
    "density": ("density", "rho"),
    "kinematic_viscosity": ("kinematicviscosity", "nu"),
    "window_overlap": ("windowoverlap", "overlap"),
}


def to_fields(
    path: Path, arrays: Mapping[str, Sliceable], settings: PivImport, notes: Notes
) -> Iterator[Field]:
    """Yield the frames of a file's arrays, given by name.

    Three layouts are read: one matrix with a row per vector; 1-D lists x, y, u, v of equal length;
    and u, v on a grid, with x and y as axes or as meshes.
    """

    def blame(row: int, problem: str) -> InputError:
        return InputError(f"{path}: {problem}")

    labels = _labels(path, arrays)
    if "u" not in labels and any(array.dtype.kind == "c" for array in arrays.values()):
        raise blame(0, "it holds complex numbers; if it is k-space, use 'uqflow import mri'.")
    named = {role: squeezed(arrays[label]) for role, label in labels.items()}
    if (
        len(arrays) == 1
        and len((table := next(iter(arrays.values()))).shape) == 2
        and table.shape[1] < 20
    ):
        rows = np.asarray(table[...], float).T
        names = (
            [""] * len(rows)
            if settings.columns
            else unnamed_labels(len(rows), rows.__getitem__, blame, notes)
        )
        yield from columns.to_fields(
            columns.Columns(str(path), names, rows.__getitem__, blame), settings, notes
        )
    elif not set("xyuv") <= set(named):
        raise blame(0, f"it holds {listing(arrays)}; save arrays named x, y, u and v.")
    elif len(named["u"].shape) == 1:
        lists = [role for role in named if named[role].shape == named["u"].shape]
        data = [np.asarray(named[role][...], float) for role in lists]
        listed = columns.Columns(
            str(path), [labels[role] for role in lists], data.__getitem__, blame
        )
        for field in columns.to_fields(listed, settings, notes):
            yield _with_constants(field, arrays)
    else:
        units = {role: unit for role, label in labels.items() if (unit := split_label(label)[1])}
        for field in _gridded(path, named, units, settings, notes):
            yield _with_constants(field, arrays)


def _labels(path: Path, arrays: Mapping[str, Sliceable]) -> dict[str, str]:
    """By role, the name of its array. If a coordinate is there both as an axis and as a mesh (``x``
    and ``X``), the axis is taken.
    """
    labels: dict[str, str] = {}
    for label in sorted(arrays, key=lambda label: np.prod(arrays[label].shape)):
        role = columns.role_of(label.rpartition(".")[2])
        if role is None or arrays[label].dtype.kind == "c":
            continue
        if role in labels and role not in COORDINATES:
            raise InputError(
                f"{path}: '{labels[role]}' and '{label}' could each be {role}; keep one."
            )
        labels.setdefault(role, label)
    return labels


def constant_of(label: str) -> str | None:
    """Which constant of the measurement a name such as ``rho`` stands for, or None."""
    name = split_label(label)[0]
    return next((constant for constant, names in _CONSTANTS.items() if name in names), None)


def _with_constants(field: Field, arrays: Mapping[str, Sliceable]) -> Field:
    for label, array in arrays.items():
        if (constant := constant_of(label)) is None or math.prod(array.shape) != 1:
            continue
        (name, unit), value = split_label(label), float(np.ravel(array[...])[0].real)
        if name != "overlap" or value < 1:  # more is a number of pixels
            field.constants[constant], field.units[constant] = value, unit or ""
    return field


def _gridded(
    path: Path,
    named: Mapping[str, Sliceable],
    units: dict[str, str],
    settings: PivImport,
    notes: Notes,
) -> Iterator[Field]:
    """Yield the frames of arrays that are already on a grid, with their axes in any order."""
    axes, along = {}, {}
    for name in COORDINATES:
        if name in named and named[name].shape:
            axes[name], along[name] = _axis(path, name, np.asarray(named[name][...], float))
    if (nodes := math.prod(map(len, axes.values()))) > MAX_VECTORS:
        raise InputError(
            f"{path}: {nodes} vectors are above the limit of {MAX_VECTORS}; crop them."
        )
    order = _order(path, named, axes, along, settings, notes)
    shape = named["u"].shape
    times = (
        np.ravel(named["t"][...]) * conversion_factor(units.get("t", "s"), "s")
        if "t" in named
        else None
    )
    frames = shape[order.index("t")] if "t" in order else 1
    if times is not None and len(times) != frames:
        raise InputError(f"{path}: 't' has {len(times)} values for {frames} frames; correct it.")
    for frame in range(frames):
        own = {
            role: _frame_of(path, role, array, order, shape, frame)
            for role, array in named.items()
            if role in (*COMPONENTS, *STDS, "mask", "valid", "isvalid", "invalid", "flags")
        }
        body = own.pop("mask", None)
        values = {role: own.pop(role) for role in (*COMPONENTS, *STDS) if role in own}
        for role, flag in own.items():
            good = flag > 0 if role in ("valid", "isvalid") else flag == 0
            good = np.isin(flag, settings.valid_flags) if settings.valid_flags else good
            values = {name: np.where(good, array, np.nan) for name, array in values.items()}
        time = None if times is None else float(times[frame])
        yield Field(
            str(path),
            dict(axes),
            values,
            dict(units),
            None if body is None else body != 0,
            time=time,
        )


def _axis(path: Path, name: str, values: Array) -> tuple[Array, int | None]:
    """The even 1-D axis of a coordinate. For a mesh, also the array axis along which it varies."""
    along = None
    if values.ndim > 1:
        along = int(np.argmax([np.ptp(values, axis=axis).max() for axis in range(values.ndim)]))
        mesh = np.moveaxis(values, along, 0).reshape(values.shape[along], -1)
        values = mesh[:, 0]
        if np.ptp(mesh, axis=1).max() > 0.02 * np.abs(np.diff(values)).mean():
            raise InputError(f"{path}: the grid of '{name}' is turned or curved; resample it.")
    found = even_axis(values) if (np.abs(values) < 1e30).all() else None
    if found is None or not np.array_equal(found[1], np.arange(len(values))):
        raise InputError(f"{path}: '{name}' is uneven; resample the field onto an even grid.")
    return found[0], along


def _order(
    path: Path,
    named: Mapping[str, Sliceable],
    axes: dict[str, Array],
    along: dict[str, int | None],
    settings: PivImport,
    notes: Notes,
) -> tuple[str, ...]:
    """The names of the axes of u, such as ``("t", "y", "x")``.

    They come from ``--axes``, or else from the coordinates' lengths. Where several orders fit, as
    on a square grid, the one with clearly the least divergence is taken.
    """
    shape = named["u"].shape
    lengths = {name: len(axis) for name, axis in axes.items()}
    spatial = [
        order
        for order in permutations(axes)
        if all(
            along[name] in (None, i) or len(named[name].shape) > len(axes)
            for i, name in enumerate(order)
        )
    ]
    orders = (
        spatial if len(shape) == len(axes) else [o for s in spatial for o in (("t", *s), (*s, "t"))]
    )
    if "t" in named and named["t"].shape:
        lengths["t"] = named["t"].shape[0]
    fitting = [
        order
        for order in ([settings.axes] if settings.axes else orders)
        if len(order) == len(shape) == len(set(order))
        and set(axes) <= set(order) <= {"t", *axes}
        and all(lengths.get(name, size) == size for name, size in zip(order, shape, strict=True))
    ]
    if not fitting:
        sizes = ", ".join(f"{name} {length}" for name, length in lengths.items())
        raise InputError(
            f"{path}: 'u' has the shape {shape}, which does not fit the coordinates ({sizes}); "
            "check them and --axes."
        )
    why = "as given" if settings.axes else "from the coordinates' shapes"
    if len(fitting) > 1:
        fitting, why = (
            _by_continuity(path, named, axes, fitting),
            "since only then is the flow nearly free of divergence",
        )
    notes.facts["Array axes"] = f"{','.join(fitting[0])}, {why}"
    return fitting[0]


def _by_continuity(
    path: Path,
    named: Mapping[str, Sliceable],
    axes: dict[str, Array],
    orders: list[tuple[str, ...]],
) -> list[tuple[str, ...]]:
    """Of ``orders``, the one in which the first frame has clearly the least divergence."""
    shape = named["u"].shape
    roles = [role for role in COMPONENTS if role in named]
    scores = [
        relative_divergence(
            axes, {role: _frame_of(path, role, named[role], order, shape, 0) for role in roles}
        )
        for order in orders
    ]
    best, second = np.argsort(scores)[:2]
    if not scores[best] < CLEARLY_SMALLER * scores[second]:
        options = " or ".join(",".join(order) for order in orders[:4])
        raise InputError(
            f"{path}: the shape {shape} does not tell the arrays' axes apart; give --axes, such as "
            f"{options}."
        )
    return [orders[best]]


def _frame_of(
    path: Path,
    role: str,
    array: Sliceable,
    order: tuple[str, ...],
    shape: tuple[int, ...],
    frame: int,
) -> Array:
    """One frame of ``array`` as ``([z,] y, x)``. ``order`` and ``shape`` are those of u. A std,
    flag or mask may also be one field or one number for all frames.
    """
    spatial = [name for name in order if name != "t"]
    field_shape = tuple(size for name, size in zip(order, shape, strict=True) if name != "t")
    if array.shape == shape:
        values = array[tuple(frame if name == "t" else slice(None) for name in order)]
    elif array.shape in (field_shape, ()) and role not in COMPONENTS:
        values = np.broadcast_to(array[...], field_shape)
    else:
        raise InputError(
            f"{path}: '{role}' has the shape {array.shape}, but 'u' has {shape}; make them match."
        )
    values = values.astype(np.result_type(values, np.float32))
    return np.asarray(values.transpose([spatial.index(name) for name in "zyx" if name in spatial]))
