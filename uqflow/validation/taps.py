"""The pressure on a body's wall against a table of pressure taps."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import chdtrc

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.fields.outline import Outline, along_the_chord
from uqflow.uncertainty.coverage import effective_count
from uqflow.uncertainty.tally import Tally, standard_scores
from uqflow.validation.outcome import Trace, Validation

_FARTHEST = 2.0  # spacings of the wall's points that a tap may lie off the wall
_FINER = 16  # places between two of the wall's points
_RARE = 0.01  # a misfit less probable than this is not explained by the stated uncertainties


@dataclass(frozen=True)
class Taps:
    """Readings of ``"cp"``, or of the ``"pressure"`` in Pa, with their std; all ``(tap,)``.

    ``place`` is ``(tap, 2)`` for ``"xy"`` in metres, and for ``"chord"``, which is x/c and +1 or −1
    for the upper or lower side. It is ``(tap,)`` for the arc length ``"s"``, and for the
    ``"angle"`` in degrees from the point that faces the stream, over the upper side.
    """

    name: str
    value: Array
    std: Array
    kind: Literal["xy", "chord", "s", "angle"]
    place: Array
    warnings: tuple[str, ...] = ()


def against_taps(result: Result, taps: Taps, remove_offset: bool) -> Validation:
    """Hold the wall's mean, or its one frame, against the ``taps``.

    The notes say whether an offset or a scale explains a misfit: a wrong reference pressure gives
    the first, and a wrong speed or density the second. ``remove_offset`` takes the first off.
    """
    name = next(
        (n for n in (f"surface/mean_{taps.name}", f"surface/{taps.name}") if n in result), ""
    )
    if not name or len(result.dims(name)) > 1:
        lacking = "too few frames for a mean" if name else f"no {taps.name} on the wall"
        raise InputError(f"the result has {lacking}; see its warnings.")
    wall, validation = Outline(result["surface/position"]), Validation(warnings=list(taps.warnings))
    rows = _rows(wall, taps, result)
    order, count = np.argsort(rows), len(wall.points)
    value, std = (
        np.interp(rows[order], np.arange(count), result[each], period=count)
        for each in (name, f"{name}_std")
    )
    reference, combined = taps.value[order], np.hypot(std, taps.std[order])
    known, unit = np.isfinite(value + reference), result.labels[name].units
    if not known.any():
        raise InputError("the result has no pressure at any of the taps; no vector is near them.")
    validation.notes += _explanations(value[known], reference[known], combined[known], unit)
    if remove_offset:
        reference = reference + np.average(
            (value - reference)[known], weights=combined[known] ** -2
        )
        validation.notes.append("The taps are shifted by the mean difference.")
    if not taps.std.any():
        validation.notes.append("The taps state no uncertainty, and are taken as exact.")
    if taps.kind == "angle":
        validation.notes.append("Angles count from the point that faces the stream, over the top.")
    scores = standard_scores(value - reference, combined)
    tally = Tally(unit, missing=int(np.sum(np.isfinite(reference) & ~known)))
    tally.add(value - reference, combined, scores)
    tally.independent = effective_count(scores)
    validation.record(f"surface_{taps.name}", tally)
    s = rows[order] * result["surface/s"][1]
    validation.trace = Trace(
        f"surface_{taps.name}", unit, "Arc length (m)", s, value, std, reference
    )
    return validation


def _rows(wall: Outline, taps: Taps, result: Result) -> Array:
    """Each tap's place among the wall's points, as a fractional index."""
    count, place = len(wall.points), taps.place
    step, stream = wall.perimeter / count, result.findings.get("free_stream_angle", 0.0)
    if taps.kind == "s":
        return np.asarray(place / result["surface/s"][1] % count)
    rows = np.arange(_FINER * count) / _FINER
    fine = np.column_stack(
        [np.interp(rows, np.arange(count), each, period=count) for each in wall.points.T]
    )
    if taps.kind == "xy":
        misfit = np.linalg.norm(fine - place[:, None], axis=-1)
        if (off := misfit.min(axis=1)).max() > _FARTHEST * step:
            raise InputError(
                f"tap {off.argmax() + 1} lies {off.max():.3g} m off the wall; give x and y in the "
                "field's coordinates with their unit, or use 'x/c' and 'side'."
            )
    elif taps.kind == "angle":
        sense = -1 if np.cos(np.radians(stream)) >= 0 else 1
        wanted = np.exp(1j * np.radians(stream + 180 + sense * place))
        misfit = np.abs(np.angle((fine - wall.centroid) @ [1, 1j] / wanted[:, None]))
    else:
        chord, is_upper = along_the_chord(fine, stream)
        misfit = np.abs(chord - place[:, :1]) + (is_upper != (place[:, 1:] > 0))
    return np.asarray(misfit.argmin(axis=1) / _FINER)


def _explanations(value: Array, reference: Array, std: Array, unit: str) -> list[str]:
    """Which of result = tap, = tap + a, = b·tap and = b·tap + a is the simplest that fits."""
    unit, one = "" if unit == "1" else f" {unit}", np.ones_like(value)
    models = {
        "The stated uncertainties explain the differences": [],
        "An offset of {0:+.3g}" + unit + " explains the rest": [one],
        "A scale of {0:+.1%} explains the rest": [reference],
        "An offset of {0:+.3g}" + unit + " and a scale of {1:+.1%} explain the rest": [
            one,
            reference,
        ],
    }
    fits = []
    for words, terms in models.items():
        if (free := len(value) - len(terms)) > 0:
            design, scores = (
                np.reshape(terms, (len(terms), len(value))).T / std[:, None],
                (value - reference) / std,
            )
            factors = np.linalg.lstsq(design, scores)[0]
            misfit = float(np.sum((scores - design @ factors) ** 2))
            sentence = (
                f"{words.format(*factors)} (χ² = {misfit:.3g} for {free} degrees of freedom)."
            )
            fits.append((len(terms), misfit, free, sentence))
    if fitting := [fit for fit in fits if chdtrc(fit[2], fit[1]) > _RARE]:
        return [min(fitting)[3]]
    _, misfit, free, _ = fits[-1]
    return [
        f"Neither an offset nor a scale explains the differences: with both, χ² is "
        f"{misfit:.3g} for {free} degrees of freedom."
    ]
