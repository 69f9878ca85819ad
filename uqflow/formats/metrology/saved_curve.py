"""A calibration curve as the entry ``curve`` of a JSON summary, and back."""

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.calibration.basis import BASES
from uqflow.calibration.curve import Component, Curve, Excess
from uqflow.core.errors import InputError
from uqflow.core.summary import FORMAT_VERSION
from uqflow.formats.metrology.any_unit import Unit
from uqflow.formats.text.decoding import read_text


@dataclass(frozen=True)
class SavedCurve:
    """A curve, the units of its table, and a digest of each set of points that went into it."""

    curve: Curve
    written_in: tuple[Unit | None, Unit | None]
    points_sha256: tuple[str, ...]


def describe_curve(saved: SavedCurve) -> dict[str, Any]:
    """Everything that applying the curve, or using it as a prior, needs."""
    return asdict(saved.curve) | {
        "written_in": saved.written_in,
        "points_sha256": saved.points_sha256,
    }


def read_curve(path: Path) -> SavedCurve:
    """The curve in a summary that ``uqflow calibrate`` wrote."""
    text = read_text(path)
    try:
        summary = json.loads(text)
        if summary["format_version"] <= FORMAT_VERSION:
            return _restored(summary["curve"])
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(
            f"{path} holds no calibration curve; give the JSON that 'uqflow calibrate' wrote."
        ) from None
    raise InputError(f"{path} is from a later uqflow; upgrade.")


def _restored(entry: dict[str, Any]) -> SavedCurve:
    low, high = _numbers(entry["basis"]["domain"], 2).tolist()
    basis, excess, rival = (
        BASES[entry["basis"].get("form", "polynomial")]((low, high), entry["basis"]["degree"]),
        entry["excess"],
        entry["rival"],
    )
    components = [
        part | {"factor": _numbers(part["factor"], basis.size, -1), "dof": part["dof"] or math.inf}
        for part in entry["components"]
    ]
    if not (components and low < high and (low > 0 or basis.form == "polynomial")):
        raise ValueError
    (indication, reference), (first, second) = entry["units"], entry["written_in"]
    curve = Curve(
        basis,
        _numbers(entry["coefficients"], basis.size),
        tuple(Component(**part) for part in components),
        (indication, reference),
        excess and Excess(**excess),
        rival and _numbers(rival, basis.size + 1),
        dict(entry["doubts"]),
        tuple(entry["not_covered"]),
    )
    written_in = first and tuple(first), second and tuple(second)
    return SavedCurve(curve, written_in, tuple(entry["points_sha256"]))


def _numbers(listed: Any, *shape: int) -> np.ndarray:
    """Raises ValueError unless they are finite and fill the shape."""
    return np.asarray_chkfinite(listed, np.float64).reshape(shape)
