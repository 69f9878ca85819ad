"""PIVlab's MAT-files (its export and its saved session), and the header of its text files."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv.columns import Columns, to_fields
from uqflow.formats.importers.piv.field import Field
from uqflow.formats.importers.piv.settings import PivImport
from uqflow.formats.text.cells import looks_numeric, to_number

Variables = Mapping[str, Sliceable | str]
# Each column's name in an export and its row in a session's results; validated vectors first.
_FILTERED = {"u_filtered": 7, "v_filtered": 8, "typevector_filtered": 9}
_ORIGINAL = {"u_original": 3, "v_original": 4, "typevector_original": 5}


def is_pivlab(variables: Variables) -> bool:
    return any(name.startswith(("resultslist{", "u_original")) for name in variables)


def read(path: Path, variables: Variables, settings: PivImport, notes: Notes) -> Iterator[Field]:
    """Yield each frame of a PIVlab session or MAT export, with its validated vectors if any.

    A session stores pixels, which are converted by its calibration. The statistics that PIVlab
    appends as frames are marked as such: they are a mean, sum, standard deviation or turbulent
    energy, and never a shear stress.
    """
    is_session = not any(name.startswith("u_original") for name in variables)
    notes.facts["Format"] = f"PIVlab {'session' if is_session else 'export'}, whose y runs downward"
    length, speed, scales = _calibration(variables, is_session)
    labels = [f"x [{length}]", f"y [{length}]", f"u [{speed}]", f"v [{speed}]", "typevector"]
    statistics = np.ravel(_numbers(variables, "ismean")) if is_session else np.zeros(0)
    frames = _frame_count(variables, is_session)
    for frame in range(1, frames + 1):
        arrays = _frame_arrays(variables, frame, is_session)
        if arrays is None:
            raise InputError(f"{path}: frame {frame} has no vectors; analyse all frames in PIVlab.")
        data = [np.ravel(array[...]) * scale for array, scale in zip(arrays, scales, strict=True)]
        w = _numbers(variables, f"w_original{{{frame}}}", "w_original")  # of stereo PIV
        if w.size == len(data[0]):
            data.append(np.ravel(w))
        columns = Columns(
            f"{path}, frame {frame}",
            [*labels, f"w [{speed}]"][: len(data)],
            data.__getitem__,
            lambda _, problem: InputError(f"{path}: {problem}"),
        )
        for field in to_fields(columns, settings, notes):
            field.time_step_unset = _is_unset(*_factors(variables))
            field.statistic = "other" if statistics[frame - 1 : frame].any() else None
            yield field


def apply_header(field: Field, header: str) -> None:
    """Tell the field what the header of PIVlab's text or Tecplot export says about it.

    Its conversion factors decide the units, since some versions swap the labels m/s and m/frame.
    """
    if "pivlab" not in header.lower():
        return
    number = r"\):\s*-?(\d[\d.]*(?:,\d+)?(?:e[-+]?\d+)?)"
    found = [re.search(rf"-> {unit}{number}", header, re.IGNORECASE) for unit in ("m", "m/s")]
    if found[0] and found[1] and all(looks_numeric(factor[1]) for factor in found if factor):
        metres, speed = to_number(found[0][1]), to_number(found[1][1])
        length, velocity = ("px", "px/frame") if metres == speed == 1 else ("m", "m/s")
        field.units |= dict.fromkeys("xy", length) | dict.fromkeys("uvw", velocity)
        field.time_step_unset = _is_unset(metres, speed)
    if kind := re.search(
        r"(mean|stdev|sum|tke) of frames (?:(\d+):(\d+) &)?", header, re.IGNORECASE
    ):
        field.statistic = "mean" if kind[1].lower() == "mean" else "other"
        if kind[2]:
            field.constants["snapshots"] = int(kind[3]) - int(kind[2]) + 1


def _is_unset(metres: float, speed: float) -> bool:
    """Whether the factors from px to m and from px/frame to m/s show a time step of 1 s, which is
    also what PIVlab uses when it is told to give displacements.
    """
    return metres == speed != 1


def _numbers(variables: Variables, *names: str) -> Array:
    """The first of the named arrays that the file has, or an empty one."""
    items = (variables.get(name, "") for name in names)
    return next((np.asarray(i[...]) for i in items if not isinstance(i, str)), np.zeros(0))


def _factors(variables: Variables) -> tuple[float, float]:
    """From px to m and from px/frame to m/s, without the sign that turns an axis. 1 if absent."""
    metres, speed = (
        abs(float(np.append(_numbers(variables, *names), 1)[0]))
        for names in (["calxy"], ["calu", "caluv"])
    )
    return metres, speed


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
    metres, speed = _factors(variables)
    stated = variables.get("units")
    if isinstance(stated, str) and not is_session and stated.count("[") == 2:
        length, velocity = (part.partition("]")[0] for part in stated.split("[")[1:])
        return length, velocity, [1.0] * 5
    if metres == speed == 1:
        return "px", "px/frame", [1.0] * 5
    factors = [metres, metres, speed, speed, 1.0] if is_session else [1.0] * 5
    return "m", "m/s", factors
