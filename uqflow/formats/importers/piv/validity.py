"""Finds the vectors that were not measured: by their flags, as placeholders, or as zeros."""

import re
from collections.abc import Mapping, Sequence
from unicodedata import normalize

import numpy as np
from scipy import ndimage

from uqflow.core.arrays import Array
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv.field import COMPONENTS, STDS, Field
from uqflow.formats.importers.piv.grid import Blame
from uqflow.formats.importers.piv.roles import FLAGS
from uqflow.formats.importers.piv.settings import PivImport
from uqflow.formats.importers.placeholders import HUGE, placeholders

_GOOD_WORDS = re.compile(r"valid|good|ok|accepted")
_BAD_WORDS = re.compile(
    r".*(invalid|bad|rejected|outside|disabled|substituted|interpolated|replaced|masked|outlier).*|"
)
_TRUTH = {"true": 1, "yes": 1, "false": 0, "no": 0}


def flags_from_words(role: str, words: Sequence[str], blame: Blame) -> tuple[str, Array]:
    """A flag column of text as a role and numbers. "Valid" and "Rejected" become ``valid`` with
    1 and 0, while "True" and "False" keep the column's own meaning.
    """
    distinct, rows = np.unique(
        [normalize("NFKC", word).lower().strip(" .") for word in words], return_inverse=True
    )
    if set(distinct) <= set(_TRUTH):
        return role, np.array([_TRUTH[word] for word in distinct], float)[rows]
    for number, word in enumerate(distinct):
        if role == "mask" or not (_GOOD_WORDS.fullmatch(word) or _BAD_WORDS.fullmatch(word)):
            raise blame(
                int(np.argmax(rows == number)),
                f"'{word[:40]}' is no known {role} of a vector; correct it, or leave the column "
                "out with --names -=NAME.",
            )
    return "valid", np.array([bool(_GOOD_WORDS.fullmatch(word)) for word in distinct], float)[rows]


def read_flags(
    data: Mapping[str, Array], stated: tuple[int, ...] | None, blame: Blame, notes: Notes
) -> tuple[Array, Array | None]:
    """Two boolean arrays shaped like u: the vector is invalid; it lies in a body (None if the
    file marks no body).

    ``data`` holds u, v and any flag or mask, by role. ``stated`` are the flags of a valid vector,
    if the user or the file defines them.
    """
    name = next((name for name in FLAGS if name in data), None)
    body = np.nan_to_num(data["mask"]) != 0 if "mask" in data else None
    blank = (data["u"] == 0) & (data["v"] == 0) | np.isnan(data["u"]) | np.isnan(data["v"])
    if body is not None and body[~blank].all() and (~body).any() and body.any():
        notes.warn(
            "'mask' was read as true inside a body, but only there are vectors given. If it marks "
            "the fluid, give --names valid=mask."
        )
    if name is None:
        return np.zeros(blank.shape, bool), body
    flag = data[name]
    if name == "vectortype":
        body = flag == 0
    if stated is not None:
        good, rule = np.isin(flag, stated), f"is {' or '.join(map(str, stated))}"
    elif name == "vectortype":  # PIVlab: 2 is interpolated, 3 a second peak
        good, rule = np.isin(flag, (1, 3)), "is 1 or 3"
    elif name in ("chc", "isvalid", "valid"):
        good, rule = flag > 0, "is positive"
    elif name == "invalid" or (name == "flags" and "mask" in data):  # OpenPIV: 2 is interpolated
        good, rule = flag == 0, "is 0"
    else:
        good, rule = _by_evidence(name, flag, blank, blame), "is not that of the blanked vectors"
    notes.facts.setdefault("Valid vectors", f"where '{name}' {rule} (see --valid-flags)")
    fluid = ~blank if body is None else ~blank & ~body
    if stated is None and np.count_nonzero(fluid & ~good) > np.count_nonzero(fluid & good):
        notes.warn(
            f"A vector was taken as valid where '{name}' {rule}, which rejects most vectors of "
            "a frame. If the flag means the opposite, give --valid-flags."
        )
    return ~good, body


def _by_evidence(name: str, flag: Array, blank: Array, blame: Blame) -> Array:
    """Which vectors are valid, for a flag whose meaning the file does not state.

    Programs disagree on whether 0 or 1 is good, but most write a bad vector as zero or NaN. If
    all other vectors share one flag value, that value means valid. Otherwise the user must say.
    """
    flag = np.nan_to_num(flag, nan=-1)
    in_use = np.unique(flag[~blank])
    if len(in_use) > 1:
        shown = ", ".join(f"{value:g}" for value in in_use[:8])
        raise blame(
            int(np.argmax(~blank & (flag != flag[~blank][0]))),
            f"'{name}' takes the values {shown}, and the file does not say which mark a good "
            "vector; give them with --valid-flags.",
        )
    return np.isin(flag, in_use)


def blank_invalid(field: Field, settings: PivImport, notes: Notes) -> None:
    """Set to NaN, in place, the vectors that were not measured: placeholders, zeros that stand
    for "no vector", and those inside a body.
    """
    vectors = np.array([field.values[name] for name in COMPONENTS if name in field.values])
    invalid = ~(np.abs(vectors) < HUGE).all(axis=0)
    marks = placeholders(vectors[:, ~invalid]) + (
        [] if settings.missing_value is None else [settings.missing_value]
    )
    marked = np.array(marks, vectors.dtype)
    if marks:
        invalid |= np.isin(vectors, marked).any(axis=0)
        notes.facts.setdefault("Placeholder", f"{marks[0]:g} was taken as a missing vector")
    zero = (vectors == 0).all(axis=0)
    if settings.zeros == "missing" or (settings.zeros == "auto" and field.zeros_are_missing):
        invalid |= zero
        notes.facts.setdefault("Zero vectors", "taken as missing")
    elif settings.zeros == "auto":
        unmasked = zero if field.body is None else zero & ~field.body
        if (filled := unmasked & patches(zero | invalid)).any():
            invalid |= filled
            notes.warn(
                "Patches of vectors that are exactly zero were taken as missing. If the fluid is "
                "at rest there, give --zeros measured."
            )
    if field.body is not None:
        invalid |= field.body
        field.body = None if settings.body == "none" else field.body
    field.values = {
        name: np.where(invalid | np.isin(array, marked), np.nan, array)
        for name, array in field.values.items()
    }
    for name in [name for name in STDS if name in field.values]:
        field.values[name] = _without_zeros(field.values[name], ~invalid & ~zero, notes)


def _without_zeros(std: Array, measured: Array, notes: Notes) -> Array:
    """The std with its zeros replaced by the frame's 95th percentile, or NaN if it has only zeros.

    DaVis writes 0 where it has no estimate, which would make that vector count as exact.
    """
    known = measured & (std > 0)
    unknown = measured & (std == 0)
    if not unknown.any():
        return std
    if not known.any():
        return np.full_like(std, np.nan)
    notes.warn(
        "Some vectors have an uncertainty of 0, as DaVis writes for those it filled in. They were "
        "given the 95th percentile of their frame's."
    )
    return np.where(unknown, np.percentile(std[known], 95), std).astype(std.dtype)


def patches(marked: Array) -> Array:
    """The connected regions of ``marked`` that contain a block of 2 × 2 (× 2) nodes.

    This tells an area that was blanked from a wall or a stagnation point, where the velocity is
    truly zero but only one node thick.
    """
    blocks = ndimage.binary_opening(marked, np.ones((2,) * marked.ndim, bool))
    return np.asarray(ndimage.binary_propagation(blocks, mask=marked))
