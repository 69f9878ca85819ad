"""A result's fields as sheets: rows over some axes, and columns over the fields and their
short axes. The CSV and VTK writers share them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.result import Result

Writers = dict[Path, Callable[[Path], None]]
"""Each file of an export, and what writes it to the path it is given."""

_MAIN = ("pressure", "velocity", "particles/position", "u")
_OTHERS = {
    "vectors": "vectors/velocity",
    "flow_rate": "flow_rate",
    "sweep": "sweep/flow_rate",
    "probes": "probe_pressure",
    "differences": "pressure_difference",
    "forces": "force",
}
_NUMBERED = {"component": 1, "encoding": 0}
_LISTS = ("particles", "vectors")
_ERROR_SOURCES = "errors/"


@dataclass
class Sheet:
    """The fields that vary over ``dims``. ``name`` is empty for the result's main sheet."""

    result: Result
    name: str
    group: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    fields: list[str]

    def coordinate(self, dim: str) -> tuple[Array, str]:
        """The values along an axis and their unit; its indices if it has none."""
        name = self.group + dim
        if name in self.result and self.result.labels[name].dims == (dim,):
            return self.result[name], self.result.labels[name].units
        first = int(dim in ("probe", "pair", "body"))  # numbered as in the report
        return first + np.arange(self.shape[self.dims.index(dim)]), "1"

    def read(self, field: str, index: dict[str, int | slice]) -> Array:
        """Part of a field as ``(row axes…, column)``."""
        dims = self.result.labels[field].dims
        values = np.asarray(self.result.lazy(field)[tuple(index.get(d, slice(None)) for d in dims)])
        kept = [dim for dim in dims if not isinstance(index.get(dim), int)]
        rows = [axis for axis, dim in enumerate(kept) if dim in self.dims]
        values = np.moveaxis(values, rows, range(len(rows)))
        return values.reshape(*values.shape[: len(rows)], len(self.columns(field)))

    def columns(self, field: str) -> list[str]:
        """Such as ``position_x``, ``position_cov_xy`` or ``velocity_2``."""
        names = [""]
        # Only a scan has its components in an order of its own.
        numbered = _NUMBERED if self.result.method == "mri-ut" else {}
        for dim, size in zip(
            self.result.labels[field].dims, self.result.lazy(field).shape, strict=True
        ):
            if dim not in self.dims:
                is_spatial = dim not in numbered and size <= 3
                marks = (
                    "xyz"[:size]
                    if is_spatial
                    else [str(numbered.get(dim, 0) + n) for n in range(size)]
                )
                names = [name + mark for name in names for mark in marks]
        leaf = field.removeprefix(self.group)
        return [f"{leaf}_{name}" if name else leaf for name in names]


def _row_dims(result: Result, field: str) -> tuple[str, ...]:
    dims = result.labels[field].dims
    if field.partition("/")[0] in _LISTS:
        return dims[:1]
    return tuple(dim for dim in dims if dim not in (*_NUMBERED, "axis", "other_axis"))


def _sheet(result: Result, name: str, anchor: str) -> Sheet:
    group = anchor[: anchor.rfind("/") + 1]
    dims = _row_dims(result, anchor)
    sizes = dict(zip(result.labels[anchor].dims, result.lazy(anchor).shape, strict=True))

    def belongs(field: str) -> bool:
        leaf, own = field.removeprefix(group), _row_dims(result, field)
        is_map = own[-2:] == ("y", "x") and own == dims[-len(own) :]
        is_coordinate = result.labels[field].dims == (leaf,)
        in_group = field.startswith(group) and "/" not in leaf
        return in_group and not is_coordinate and (own == dims or is_map)

    fields = sorted(filter(belongs, result.labels), key=lambda f: (not f.startswith(anchor), f))
    return Sheet(result, name, group, dims, tuple(sizes[dim] for dim in dims), fields)


def sheets(result: Result) -> list[Sheet]:
    """The main sheet, and then one for each other set of axes on which something was measured."""
    measured = [
        name
        for name in result
        if f"{name}_std" in result and _row_dims(result, name)
        if not name.startswith(_ERROR_SOURCES)
    ]
    measured.sort(key=lambda name: -len(_row_dims(result, name)))
    maps = [name for name in measured if "/" not in name and result.dims(name)[-2:] == ("y", "x")]
    main = next((anchor for anchor in (*_MAIN, *maps) if anchor in result), None)
    found = [_sheet(result, "", main)] if main else []
    for name, anchor in _OTHERS.items():
        if anchor in result and _row_dims(result, anchor):
            found.append(_sheet(result, name, anchor))
    for anchor in measured:
        group = anchor.rpartition("/")[0]
        if group != "sweep" and not any(anchor in sheet.fields for sheet in found):
            is_free = group and all(sheet.group != f"{group}/" for sheet in found)
            found.append(_sheet(result, (group if is_free else anchor).replace("/", "_"), anchor))
    return found


def export_path(path: Path, *parts: str) -> Path:
    """``flow.h5`` with ``("vectors", "csv")`` is ``flow.vectors.csv``."""
    return path.with_name(".".join(filter(None, (path.stem, *parts))))
