"""Particles and vectors against the true ones."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.uncertainty.coverage import effective_count, grid_of_points
from uqflow.uncertainty.tally import Tally, standard_scores
from uqflow.validation.frames import analysed_frames
from uqflow.validation.outcome import TruthLookup, Validation

UNMATCHED = -1
_MANY_UNMATCHED = 0.05
_FEWEST_TO_ALIGN = 50


def check_particles(
    result: Result, truth: TruthLookup, radius: float | None, validation: Validation
) -> None:
    """Pair found particles and vectors with true ones, and tally their errors along each axis.

    A particle's partner must lie within ``radius`` metres (default: one pixel). The counts of
    matches and the tallies are added to ``validation``.
    """
    true_position, true_frame = _required(truth, "position", "m"), _required(truth, "frame", None)
    if true_position.shape != (len(true_frame), 3):
        raise InputError("/truth/particles needs a position (n, 3) for each frame number (n).")
    radius = radius or _pixel_size(result, truth)
    frame, position = result["particles/frame"], result["particles/position"]
    shared = _shared_error(result, true_frame, true_position, radius)
    partner = match_particles(frame, position - shared, true_frame, true_position, radius)
    if (partner == UNMATCHED).all():
        raise InputError(
            f"no particle lies within {radius:.3g} m of a true one; check that the truth belongs "
            "to this result, or widen --match-radius."
        )
    frames = analysed_frames(result, int(true_frame.max()) + 1)
    in_view = (true_frame >= frames.start) & (true_frame < frames.stop)
    if (volume := np.array(result.findings.get("volume", []))).size:
        inside = np.all((true_position >= volume[:, 0]) & (true_position <= volume[:, 1]), axis=1)
        inside[partner[partner != UNMATCHED]] = True
        in_view &= inside
    validation.matching = {"radius": radius, "particles": _counts(partner, in_view.sum())}
    if "ghost_share" in result.findings:
        validation.notes.append(
            f"{np.mean(partner == UNMATCHED):.1%} of the particles match no true one; the result "
            f"estimates {result.findings['ghost_share']:.1%} ghosts."
        )
    if shared.any():
        validation.notes.append(
            "All particles share a shift, turn or stretch of "
            f"{np.sqrt(np.mean(shared**2) * 3):.3g} m (RMS). It was taken off to pair them, and is "
            "part of their errors."
        )
    _tally_group(result, truth, "particles", partner, (frame, position), validation)
    starts, ends = truth("vectors/start", None), truth("vectors/end", None)
    if "vectors/start" in result and starts is not None and ends is not None:
        true_start, true_end = starts[...].astype(np.int64), ends[...].astype(np.int64)
        start, end = result["vectors/start"], result["vectors/end"]
        linked = match_vectors(partner[start], partner[end], true_start, true_end)
        expected = np.sum(in_view[true_start] & in_view[true_end])
        validation.matching["vectors"] = _counts(linked, expected)
        _tally_group(result, truth, "vectors", linked, (frame[start], position[start]), validation)
    _explain(validation, shared.any())


def _shared_error(result: Result, true_frame: Array, true_position: Array, radius: float) -> Array:
    """The affine part ``(n, 3)`` of the position errors, or zeros if it does not hinder pairing.

    Cameras that all moved carry the whole scene along. Its particles are then wrong, but no ghosts.
    """
    frame, position = result["particles/frame"], result["particles/position"]
    design = np.column_stack([np.ones(len(position)), np.nan_to_num(position) / radius])
    shared = np.zeros_like(position)
    for reach in (4, 4, 3, 3, 2, 2, 1, 1):
        partner = match_particles(
            frame, position - shared, true_frame, true_position, reach * radius
        )
        if len(rows := np.flatnonzero(partner != UNMATCHED)) < max(
            _FEWEST_TO_ALIGN, len(frame) / 2
        ):
            return np.zeros_like(position)
        shared = (
            design @ np.linalg.lstsq(design[rows], position[rows] - true_position[partner[rows]])[0]
        )
    return shared * (np.linalg.norm(shared, axis=1).max() > radius / 4)


def match_particles(
    frame: Array, position: Array, true_frame: Array, true_position: Array, radius: float
) -> Array:
    """For each found particle, the row of its true partner, or `UNMATCHED`.

    Frames are ``(n,)``, and positions ``(n, 3)`` in the unit of ``radius``. The partner is the
    nearest true particle of the same frame within ``radius``. If several found particles have the
    same nearest one, only the closest of them gets it.
    """
    partner = np.full(len(frame), UNMATCHED)
    rows = np.flatnonzero(np.isfinite(position).all(axis=1))
    # As a fourth coordinate, the frame keeps different frames farther apart than the radius.
    tree = KDTree(np.column_stack([true_position / radius, 2.0 * true_frame]))
    points = np.column_stack([position[rows] / radius, 2.0 * frame[rows]])
    distance, nearest = tree.query(points, distance_upper_bound=1.0)
    order = np.argsort(distance, kind="stable")[: np.isfinite(distance).sum()]
    claimed, first = np.unique(nearest[order], return_index=True)
    partner[rows[order[first]]] = claimed
    return partner


def match_vectors(start: Array, end: Array, true_start: Array, true_end: Array) -> Array:
    """For each found vector, the row of the true vector with the same ends, or `UNMATCHED`.

    All four arguments are rows of the true particles: ``start`` and ``end`` are the partners of the
    found vectors' two ends.
    """
    linked = np.full(len(start), UNMATCHED)
    if len(true_start):
        order = np.argsort(true_start)
        rows = order[np.searchsorted(true_start[order], start).clip(max=len(order) - 1)]
        linked = np.where((true_start[rows] == start) & (true_end[rows] == end), rows, linked)
    return linked


def _required(truth: TruthLookup, name: str, unit: str | None) -> Array:
    values = truth(f"particles/{name}", unit)
    if values is None or not np.isfinite(read := values[...]).all() or not read.size:
        raise InputError(f"/truth/particles/{name} is missing or has gaps; give a PTV simulation.")
    return np.asarray(read)


def _pixel_size(result: Result, truth: TruthLookup) -> float:
    stored = truth("pixel_size", "m")
    size = result.findings.get("pixel_size") if stored is None else stored[...].max()
    if not size:
        raise InputError("the size of a pixel is not known; give --match-radius, such as '50 µm'.")
    return float(size)


def _counts(partner: Array, true: int) -> dict[str, Any]:
    matched = int(np.sum(partner != UNMATCHED))
    return {"found": len(partner), "true": int(true), "matched": matched}


def _tally_group(
    result: Result,
    truth: TruthLookup,
    group: str,
    partner: Array,
    place: tuple[Array, Array],
    validation: Validation,
) -> None:
    """Tally every field of the group that has an uncertainty and a truth."""
    rows = np.flatnonzero(partner != UNMATCHED)
    frame, position = (coordinate[rows] for coordinate in place)
    for name, label in result.labels.items():
        if not (name.startswith(f"{group}/") and f"{name}_std" in result and len(rows)):
            continue
        if (true := truth(name, label.units)) is None:
            continue
        if true.shape[1:] != (3,) or true.shape[0] <= partner.max():
            raise InputError(f"/truth/{name} is {true.shape}; give x, y and z for each row.")
        error, std = result[name][rows] - true[...][partner[rows]], result[f"{name}_std"][rows]
        scores = standard_scores(error, std)
        for index, axis in enumerate("xyz"):
            tally = Tally(label.units)
            tally.add(error[:, index], std[:, index], scores[:, index])
            # A field that only long tracks have is not missing from the short ones.
            tally.missing = int(np.sum(np.isfinite(error[:, index]) & np.isnan(std[:, index])))
            tally.independent = effective_count(grid_of_points(frame, position, scores[:, index]))
            validation.record(f"{name.partition('/')[2]}_{axis}", tally)


def _explain(validation: Validation, aligned: bool | np.bool_) -> None:
    radius = validation.matching["radius"]
    validation.notes.append(
        f"A particle is paired with the nearest true one within {radius:.3g} m, and a vector "
        "counts if both its ends lie on one true track. The rest are ghosts, wrong links or large "
        "errors, and are in no statistic."
    )
    for group in ("particles", "vectors"):
        counts = validation.matching.get(group)
        if counts and counts["matched"] < (1 - _MANY_UNMATCHED) * counts["found"]:
            validation.warnings.append(
                f"{1 - counts['matched'] / counts['found']:.1%} of the {group} match no true one. "
                "The coverage is that of the others."
            )
    if not aligned and any(
        3 * tally.rms_uncertainty > radius
        for name, tally in validation.quantities.items()
        if name.startswith("position_")
    ):
        validation.warnings.append(
            "The match radius is under three standard uncertainties, so it cuts off large errors "
            "and flatters the coverage; widen --match-radius."
        )
