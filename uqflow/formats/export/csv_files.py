"""A result as CSV files for spreadsheets: SI values, with the unit in each column's name."""

import csv
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.formats.export.scan_axes import along_axes, components_by_axis
from uqflow.formats.export.sheets import Sheet, Writers, export_path, sheets

_ROWS_AT_ONCE = 16384


def csv_writers(result: Result, path: Path) -> Writers:
    writers: Writers = {
        export_path(path, sheet.name, "csv"): partial(_write_sheet, sheet)
        for sheet in sheets(result)
    }
    if result.measurands:
        writers[export_path(path, "measurands", "csv")] = partial(_write_measurands, result)
    return writers


def _as_text(text: str) -> str:
    """A spreadsheet would run text that begins like a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _label(name: str, unit: str) -> str:
    return _as_text(name if unit == "1" else f"{name} [{unit}]")


def _write_measurands(result: Result, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(("measurand", "value", "std", "lower", "upper", "coverage", "unit"))
        for name, item in result.measurands.items():
            numbers = np.array([item.value, item.std, *item.interval, item.coverage])
            writer.writerow((_as_text(name), *_cells(numbers), _as_text(item.unit)))


def _write_sheet(sheet: Sheet, path: Path) -> None:
    coordinates = {dim: sheet.coordinate(dim) for dim in sheet.dims}
    header = [_label(dim, unit) for dim, (_, unit) in coordinates.items()]
    for field in sheet.fields:
        header += [_label(name, sheet.result.labels[field].units) for name in sheet.columns(field)]
    # A scan's components are numbered as it stored them, and repeated along x, y and z.
    axes = components_by_axis(sheet.result)
    turned = [field for field in ("velocity", "velocity_std") if axes and field in sheet.fields]
    header += [_label(f"{field}_{axis}", "m s-1") for field in turned for axis in axes]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        for index in _blocks(sheet):
            along = (
                np.atleast_1d(coordinates[dim][0][index.get(dim, slice(None))])
                for dim in sheet.dims
            )
            columns = list(np.meshgrid(*along, indexing="ij"))
            for field in sheet.fields:
                columns += list(np.moveaxis(sheet.read(field, index), -1, 0))
            for field in turned:
                columns += along_axes(sheet, field, index).values()
            shape = columns[0].shape
            writer.writerows(
                zip(*(_cells(np.broadcast_to(c, shape)) for c in columns), strict=True)
            )


def _blocks(sheet: Sheet) -> Iterator[dict[str, int | slice]]:
    """Single entries of the outer axes and a stretch of the next, so that memory stays small."""
    split = next(
        i for i in range(len(sheet.dims)) if math.prod(sheet.shape[i + 1 :]) <= _ROWS_AT_ONCE
    )
    step = _ROWS_AT_ONCE // max(1, math.prod(sheet.shape[split + 1 :]))
    for outer in np.ndindex(sheet.shape[:split]):
        for start in range(0, sheet.shape[split], step):
            parts: tuple[int | slice, ...] = (*outer, slice(start, start + step))
            yield dict(zip(sheet.dims, parts, strict=False))


def _cells(values: Array) -> list[str]:
    """Every digit that is needed to get the value back. NaN is an empty cell."""
    digits = "%.9g" if values.dtype == np.float32 else "%r"
    return ["" if value != value else digits % value for value in values.ravel().tolist()]
