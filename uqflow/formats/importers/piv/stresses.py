"""Brings a mean field's Reynolds stresses to one convention: the covariances ⟨u′v′⟩, complete."""

import re

import numpy as np

from uqflow.core.arrays import Array
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv.field import COMPONENTS, Field
from uqflow.formats.importers.piv.units import is_squared_velocity
from uqflow.piv.measurement import STRESSES

_STATED_COUNT = re.compile(
    r"(?:(?:number[ _]?of[ _]?|\bn_?|\b)(?:snapshots|samples)|number of (?:images|fields|frames))"
    r"\s*[=:]\s*\"?(\d{1,9})\b|based on (\d{1,9}) data sets",
    re.IGNORECASE,
)
_ROUNDING = 0.02
"""The share by which printed stresses may break |uv|² ≤ uu · vv."""
_WITHOUT = "The mean pressure is wrong without them; export them all, or import the snapshots."


def stated_snapshots(header: str) -> dict[str, float]:
    """The constant ``snapshots`` if a header states it, as in ``AUXDATA Snapshots="500"``."""
    found = _STATED_COUNT.search(header)
    return {"snapshots": float(found[1] or found[2])} if found else {}


def gather(field: Field, notes: Notes) -> None:
    """Leave ``field.values`` with a complete set of covariances under `STRESSES`, or with none.

    Stresses with a minus sign are negated, and the fluctuations' standard deviations are squared
    where a normal stress is absent. Counts of snapshots per node become one constant. Whatever
    cannot be used is dropped with a warning. Units stay the file's.
    """
    values, units = field.values, field.units
    given = {}
    for name in STRESSES:
        for stored, sign in ((f"-{name}", -1), (name, 1)):
            if stored in values:
                given[name], units[name] = sign * values.pop(stored), units.get(stored, "")
    normal = [given[u + u] for u in COMPONENTS if u + u in given]
    if np.nansum(normal) < -0.5 * np.nansum(np.abs(normal)):  # noise may give a few either sign
        given = {name: -array for name, array in given.items()}
        notes.facts["Sign of the stresses"] = "reversed, as the file's normal stresses are negative"
    for u in COMPONENTS:
        if (rms := values.pop(f"{u}_rms", None)) is not None and u + u not in given:
            unit = units.get(f"{u}_rms")
            given[u + u], units[u + u] = rms**2, f"({unit})^2" if unit else ""
    counts = values.pop("snapshots", None)
    if not given:
        return
    usable = _usable(given, field, notes)
    values |= {name: given[name] for name in usable}
    if usable and counts is not None:
        _count_snapshots(field, counts, notes)


def _usable(given: dict[str, Array], field: Field, notes: Notes) -> tuple[str, ...]:
    """The names of the stresses to keep: all that the field needs, or none."""
    needed = STRESSES if len(field.axes.get("z", ())) > 1 else STRESSES[:3]
    if absent := [name for name in needed if name not in given]:
        notes.warn(
            f"Of the Reynolds stresses the file has {', '.join(given)} but not "
            f"{', '.join(absent)}, so none were used. {_WITHOUT}"
        )
        return ()
    kept = STRESSES if len(given) == len(STRESSES) and "w" in field.values else needed
    for name in kept:
        if field.units[name] and not is_squared_velocity(field.units[name]):
            notes.warn(
                f"The Reynolds stress {name} is in [{field.units[name]}], not a velocity squared, "
                "so no stress was used. The mean pressure is wrong without them; export the "
                "covariances ⟨u′v′⟩ in m²/s², or import the snapshots."
            )
            return ()
    return kept


def _count_snapshots(field: Field, counts: Array, notes: Notes) -> None:
    """Take the median count. A node with fewer than two snapshots is a missing vector."""
    few = counts < 2
    field.values = {name: np.where(few, np.nan, array) for name, array in field.values.items()}
    counts = counts[counts >= 2]
    if counts.size:
        field.constants["snapshots"] = typical = float(np.floor(np.median(counts)))
        if (share := np.mean(counts < typical / 2)) > 0.05:
            notes.warn(
                f"The mean is of {typical:.0f} snapshots at most nodes, but {share:.0%} of them "
                "have under half as many, and a larger sampling error than is stated. Give a "
                "lower --snapshots to cover them."
            )


def check(field: Field, notes: Notes) -> None:
    """Test a field in SI for stresses that no covariances could be, and for stds that are the
    turbulence's own. Either is dropped, with a warning.
    """
    values = field.values
    if "uv" not in values:
        return
    uu, uv, vv = (np.nan_to_num(values[name]).astype(float) for name in ("uu", "uv", "vv"))
    # Nodes count by their stresses' size, since those of a free stream only scatter about zero.
    size, excess = np.sqrt(uu**2 + uv**2 + vv**2), uv**2 - uu * vv
    size, bound = size * (uu * vv > 0), _ROUNDING * uu * vv
    problem = None
    if size[np.abs(excess) < bound].sum() > 0.9 * size.sum():
        problem = "are products of one snapshot's fluctuations (uv² = uu · vv), not averages"
    elif size[excess > bound].sum() > 0.25 * size.sum():
        problem = "cannot be covariances, as uv² exceeds uu · vv; check their units and columns"
    if problem:
        notes.warn(f"The Reynolds stresses {problem}. None were used. {_WITHOUT}")
        field.values = {name: array for name, array in values.items() if name not in STRESSES}
        return
    for u in [u for u in COMPONENTS if f"{u}_std" in values and u + u in values]:
        normal = values[u + u]
        ratio = (values[f"{u}_std"] ** 2)[normal > 0] / normal[normal > 0]
        if ratio.size and np.mean(np.abs(ratio - 1) < 5 * _ROUNDING) > 0.9:
            del values[f"{u}_std"]
            notes.warn(
                f"{u}_std equals √{u}{u}, so it is the turbulence and not the uncertainty of the "
                "mean. It was left out."
            )
