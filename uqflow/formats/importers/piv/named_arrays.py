"""Arrays named x, y, u, v and so on, in a NumPy, MATLAB, netCDF or HDF5 file."""

import math
import re
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import permutations
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError, naming
from uqflow.formats.disk.lazy import squeezed, taken
from uqflow.formats.disk.limits import MAX_VECTORS
from uqflow.formats.importers.arrays.any_file import listing
from uqflow.formats.importers.labels import split_label
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv import columns, roles, validity
from uqflow.formats.importers.piv.continuity import CLEARLY_SMALLER, relative_divergence
from uqflow.formats.importers.piv.field import (
    COMPONENTS,
    COORDINATES,
    QUANTITIES,
    STATISTICS,
    Field,
)
from uqflow.formats.importers.piv.grid import even_axis, is_constant
from uqflow.formats.importers.piv.settings import PivImport
from uqflow.formats.importers.piv.tables import unnamed_labels
from uqflow.formats.importers.piv.units import set_time, stated_unit

_CONSTANTS = {
    "density": ("density", "rho"),
    "kinematic_viscosity": ("kinematicviscosity", "nu"),
    "window_overlap": ("windowoverlap", "overlap"),
    "snapshots": ("snapshots", "nsnapshots", "samples", "nsamples"),
}


def to_fields(
    path: Path, arrays: Mapping[str, Sliceable], settings: PivImport, notes: Notes
) -> Iterator[Field]:
    """Yield the frames of a file's arrays, given by name.

    Three layouts are read: one matrix with a row per vector; 1-D lists x, y, u, v of equal length;
    and u, v on a grid, with x and y as axes or as meshes.
    """
    blame = partial(_blame, path)
    with naming(path):
        labels, named = _by_role(arrays, settings, notes)
    if "u" not in named and any(array.dtype.kind == "c" for array in arrays.values()):
        raise blame(0, "it holds complex numbers; if it is k-space, use 'uqflow import mri'.")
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
    elif len(set(COORDINATES) & set(named)) < 2 or len(set(COMPONENTS) & set(named)) < 2:
        raise blame(
            0,
            f"it holds {listing(arrays)}; save arrays named x, y, u and v, or say which they are "
            "with --names x=NAME,y=NAME,u=NAME,v=NAME.",
        )
    elif len(shape := named["u" if "u" in named else "v"].shape) == 1:
        lists = [role for role in named if named[role].shape == shape]
        data = [np.asarray(named[role][...], float) for role in lists]
        names = [f"{role} [{stated_unit(labels[role]) or ''}]" for role in lists]
        listed = columns.Columns(str(path), names, data.__getitem__, blame)
        for field in columns.to_fields(listed, settings.model_copy(update={"names": None}), notes):
            yield _with_constants(field, arrays)
    else:
        units = {role: unit for role, label in labels.items() if (unit := stated_unit(label))}
        for field in _gridded(path, named, units, settings, notes):
            yield _with_constants(field, arrays)


def _blame(path: Path, row: int, problem: str) -> InputError:
    return InputError(f"{path}: {problem}")


def _by_role(
    arrays: Mapping[str, Sliceable], settings: PivImport, notes: Notes
) -> tuple[dict[str, str], dict[str, Sliceable]]:
    """By role, each array's label and the array without its axes of length 1.

    If a coordinate is there both as an axis and as a mesh (``x`` and ``X``) in one unit, the axis
    is taken.
    """
    real = [name for name in arrays if arrays[name].dtype.kind != "c"]
    real.sort(key=lambda name: math.prod(arrays[name].shape))
    # A field of a MATLAB struct is known by its own name.
    labels = [re.sub(r"^[^\[]*\.", "", name) for name in real]
    if len(arrays) > 1:
        labels = roles.renamed(labels, settings.names)
    items: list[Sliceable] = [squeezed(arrays[name]) for name in real]
    for x in COORDINATES:
        units = set()
        for position in [n for n, label in enumerate(labels) if roles.role_of(label) == x]:
            if (unit := stated_unit(labels[position])) in units:
                labels[position] = ""
            units.add(unit)
    if not {"v", "w", "v_mean"} & set(map(roles.role_of, labels)):
        _split_vectors(labels, items)
    positions = roles.assign(labels, notes)
    return (
        {role: labels[position] for role, position in positions.items()},
        {role: items[position] for role, position in positions.items()},
    )


def _split_vectors(labels: list[str], items: list[Sliceable]) -> None:
    """Append u, v and w from one array ``velocity`` that has the components on its last or first
    axis. The array's own label is cleared.
    """
    for position, (name, unit) in enumerate(map(split_label, labels[:])):
        shape = items[position].shape
        ends = [axis for axis in {0, len(shape) - 1} if len(shape) > 1 and shape[axis] in (2, 3)]
        if name in ("velocity", "vel", "u") and len(ends) == 1:
            labels[position] = ""
            for number, u in enumerate(COMPONENTS[: shape[ends[0]]]):
                labels.append(f"{u} [{unit or ''}]")
                items.append(squeezed(taken(items[position], ends[0], [number])))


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
    named, units, settings = _in_plane(path, named, units, settings, notes)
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
    one_frame = tuple(size for name, size in zip(order, shape, strict=True) if name != "t")
    for role in [role for role in STATISTICS if role in named]:
        if named[role].shape not in (shape, one_frame, ()):
            notes.warn(f"The array for {role} is not shaped like the velocity, and was left out.")
            del named[role]
    times = np.ravel(named["t"][...]).astype(float) if "t" in named else None
    frames = shape[order.index("t")] if "t" in order else 1
    if times is not None and len(times) != frames:
        raise InputError(f"{path}: 't' has {len(times)} values for {frames} frames; correct it.")
    for frame in range(frames):
        own = {
            role: _frame_of(path, role, array, order, shape, frame)
            for role, array in named.items()
            if role in (*QUANTITIES, *roles.FLAGS, "mask")
        }
        # Without a word on its meaning, an array of flags is OpenPIV's: 0 is valid.
        good = settings.valid_flags or ((0,) if "flags" in own else None)
        invalid, body = validity.read_flags(own, good, partial(_blame, path), notes)
        values = {role: np.where(invalid, np.nan, own[role]) for role in QUANTITIES if role in own}
        field = Field(str(path), dict(axes), values, dict(units), body)
        if times is not None:
            set_time(field, float(times[frame]), units.get("t", ""))
        yield field


def _in_plane(
    path: Path,
    named: Mapping[str, Sliceable],
    units: dict[str, str],
    settings: PivImport,
    notes: Notes,
) -> tuple[dict[str, Sliceable], dict[str, str], PivImport]:
    """Rename a plane at constant x or y so that it lies in x and y. The constant coordinate is
    dropped, and so is a whole field called T, which is no time.
    """
    varying = [x for x in COORDINATES if x in named and not is_constant(named[x][...])]
    with naming(path):
        new = roles.plane_names(named, varying, notes)
    dropped = set(COORDINATES) - set(varying)
    if "t" in named and len(named["t"].shape) > 1:
        dropped.add("t")
    arrays = {new.get(role, role): array for role, array in named.items() if role not in dropped}
    if absent := [role for role in "xyuv" if role not in arrays]:
        raise InputError(f"{path}: it has no array {absent[0]} that varies; see --names.")
    if settings.axes:
        axes = tuple(new.get(axis, axis) for axis in settings.axes)
        settings = settings.model_copy(update={"axes": axes})
    return arrays, {new.get(role, role): unit for role, unit in units.items()}, settings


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
    present = [role for role in COMPONENTS if role in named]
    scores = [
        relative_divergence(
            axes, {role: _frame_of(path, role, named[role], order, shape, 0) for role in present}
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
