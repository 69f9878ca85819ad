"""PIVlab's MAT-files: its export, and its saved session."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Sliceable
from uqflow.core.errors import InputError
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv.columns import Columns, to_fields
from uqflow.formats.importers.piv.field import Field
from uqflow.formats.importers.piv.settings import PivImport

Variables = Mapping[str, Sliceable | str]
# Each column's name in an export and its row in a session's results; validated vectors first.
_FILTERED = {"u_filtered": 7, "v_filtered": 8, "typevector_filtered": 9}
_ORIGINAL = {"u_original": 3, "v_original": 4, "typevector_original": 5}


def is_pivlab(variables: Variables) -> bool:
    return any(name.startswith(("resultslist{", "u_original")) for name in variables)


def read(path: Path, variables: Variables, settings: PivImport, notes: Notes) -> Iterator[Field]:
    is_session = not any(name.startswith("u_original") for name in variables)
    notes.facts["Format"] = f"PIVlab {'session' if is_session else 'export'}, whose y runs downward"
    length, speed, scales = _calibration(variables, is_session)
    labels = [f"x [{length}]", f"y [{length}]", f"u [{speed}]", f"v [{speed}]", "typevector"]
    frames = _frame_count(variables, is_session)
    for frame in range(1, frames + 1):
        arrays = _frame_arrays(variables, frame, is_session)
        if arrays is None:
            raise InputError(f"{path}: frame {frame} has no vectors; analyse all frames in PIVlab.")
        data = [np.ravel(array[...]) * scale for array, scale in zip(arrays, scales, strict=True)]
        origin = f"{path}, frame {frame}"
        columns = Columns(
            origin, labels, data.__getitem__, lambda _, problem: InputError(f"{path}: {problem}")
        )
        yield from to_fields(columns, settings, notes)


def _frame_count(variables: Variables, is_session: bool) -> int:
    prefix = "resultslist{1," if is_session else "u_original{"
    numbers = [name[len(prefix) : -1] for name in variables if name.startswith(prefix)]
    return max((int(number) for number in numbers if number.isdecimal()), default=1)


def _frame_arrays(variables: Variables, frame: int, is_session: bool) -> list[Sliceable] | None:
    """x, y, u, v and the vector type. A file of one frame has no index for it."""
    for vectors in (_FILTERED, _ORIGINAL):
        arrays = []
        for name, row in ({"x": 1, "y": 2} | vectors).items():
            keys = (f"{name}{{{frame}}}", name)
            if is_session:
                keys = (f"resultslist{{{row},{frame}}}", f"resultslist{{{row}}}")
            item = next((variables[key] for key in keys if key in variables), "")
            if not isinstance(item, str):
                arrays.append(item)
        if len(arrays) == 5 and len({array.shape for array in arrays}) == 1:
            return arrays
    return None


def _calibration(variables: Variables, is_session: bool) -> tuple[str, str, list[float]]:
    """The units of length and velocity, and the factors that bring x, y, u, v and the vector type
    to them.

    A session stores pixels beside its calibration. An export is already calibrated.
    """

    def number(*names: str) -> float:
        items = [variables.get(name, "") for name in names]
        return next((abs(float(np.ravel(i[...])[0])) for i in items if not isinstance(i, str)), 1.0)

    metres, speed = number("calxy"), number("calu", "caluv")
    stated = variables.get("units")
    if isinstance(stated, str) and not is_session and stated.count("[") == 2:
        length, velocity = (part.partition("]")[0] for part in stated.split("[")[1:])
        return length, velocity, [1.0] * 5
    if metres == speed == 1:
        return "px", "px/frame", [1.0] * 5
    factors = [metres, metres, speed, speed, 1.0] if is_session else [1.0] * 5
    # With a time step of 0 or of 1 s, PIVlab's velocities are displacements.
    return "m", "m/frame" if metres == speed else "m/s", factors
