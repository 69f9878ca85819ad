"""Arrays that state their units and dimensions, as those of netCDF and HDF5 do."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from uqflow.core.arrays import Sliceable
from uqflow.core.errors import InputError
from uqflow.core.units import to_si
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv import named_arrays, roles
from uqflow.formats.importers.piv.field import COMPONENTS, COORDINATES, Field
from uqflow.formats.importers.piv.settings import PivImport

_UNITS = {"density": "kg m-3", "kinematic_viscosity": "m2 s-1"}


class Variable(NamedTuple):
    """``unit`` and ``dimensions``, the names of the array's axes, are empty if not stated."""

    array: Sliceable
    unit: str
    dimensions: tuple[str, ...]


def as_text(value: Any) -> str:
    """An attribute as text, whether it is stored as such, as UTF-8 or as Windows-1252."""
    item = np.ravel(value)[0] if np.size(value) == 1 else ""
    if not isinstance(item, bytes):
        return str(item)
    try:
        return item.decode()
    except UnicodeDecodeError:
        return item.decode("cp1252", "replace")


def to_fields(
    path: Path,
    variables: Mapping[str, Variable],
    attributes: Mapping[str, Any],
    settings: PivImport,
    notes: Notes,
) -> Iterator[Field]:
    """Yield the frames of a file's variables. ``attributes`` are the file's own, and may state the
    fluid, the window overlap and the number of snapshots.
    """
    labels = {name: f"{name} [{own.unit}]" if own.unit else name for name, own in variables.items()}
    if "uv_prime" in labels and {"pivpy_schema_version", "delta_t"} & set(attributes):
        labels["uv_prime"] = "-" + labels["uv_prime"]
        notes.facts["Sign of the stresses"] = "pivpy's uv_prime is −⟨u′v′⟩, and was negated"
    arrays = {labels[name]: variable.array for name, variable in variables.items()}
    for name, value in attributes.items():
        constant = named_arrays.constant_of(name)
        if constant and np.asarray(value).dtype.kind in "iuf":
            arrays[name] = np.asarray(value)
        elif constant:  # text, which may bring a unit
            unit = _UNITS.get(constant, "1")
            try:
                arrays[f"{name} [{unit}]"] = np.array(to_si(as_text(value), unit))
            except InputError as error:
                notes.warn(f"The attribute '{name}' was left out: {error}")
    if settings.axes is None:
        new = dict(zip(labels, roles.renamed(list(labels.values()), settings.names), strict=True))
        axes = _axes(variables, {name: roles.role_of(label) for name, label in new.items()})
        settings = settings.model_copy(update={"axes": axes})
    yield from named_arrays.to_fields(path, arrays, settings, notes)


def _axes(
    variables: Mapping[str, Variable], role: Mapping[str, str | None]
) -> tuple[str, ...] | None:
    """The velocity's axes, such as ``("y", "x", "t")``, if its dimensions tell them.

    A dimension is that of the coordinate which lies along it, and the one left over is time.
    """
    velocity = next(
        (
            v
            for name, v in variables.items()
            if (role[name] or "").removesuffix("_mean") in COMPONENTS
        ),
        None,
    )
    if velocity is None or len(velocity.dimensions) != len(velocity.array.shape):
        return None
    along = {
        variable.dimensions[0]: str(role[name])
        for name, variable in variables.items()
        if role[name] in COORDINATES and len(variable.dimensions) == 1
    }
    sizes = zip(velocity.dimensions, velocity.array.shape, strict=True)
    axes = tuple(along.get(dimension, "t") for dimension, size in sizes if size > 1)
    has_components = not {"v", "w", "v_mean"} & set(role.values())
    return axes if len(axes) == len(set(axes)) > 1 and not has_components else None
