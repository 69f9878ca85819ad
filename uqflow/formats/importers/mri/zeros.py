"""Tell the zeros that mark unmeasured k-space from measured samples that happen to be 0."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.disk.lazy import along
from uqflow.formats.importers.notes import Notes
from uqflow.mri.measurement import K_AXES, Measurement

_FEW = 0.01
"""Up to this share of the samples may be scattered zeros and still count as measured."""
_HANDFUL = 8
"""This many scattered zeros count as measured however small the array is."""


def with_sampling_from_zeros(scan: Measurement, all_zeros: bool, notes: Notes) -> Measurement:
    """Give the scan the sampling pattern that the zeros in its k-space imply.

    With ``all_zeros``, every sample that is 0 in all coils is unmeasured; otherwise `_unmeasured`
    decides. Frames are read one at a time, and a pattern that all images share is stored once.
    """
    if scan.image is not None:
        raise InputError("--sampling describes k-space, and these are images; leave it out.")
    axes = tuple(axis for axis in scan.axes if axis != "frame")
    others = tuple(i for i, axis in enumerate(axes) if axis not in K_AXES)

    @lru_cache(maxsize=1)
    def examine(frame: int) -> tuple[Array, int]:
        index = tuple(frame if axis == "frame" else slice(None) for axis in scan.axes)
        kspace = scan.kspace[index]
        if bad := np.count_nonzero(~np.isfinite(kspace)):
            raise InputError(
                f"the k-space holds NaN or infinity in {bad} samples; repair them, or set those "
                "that were not measured to 0."
            )
        zero = (kspace == 0).all(axis=_positions(axes, "coil"), keepdims=True)
        unmeasured = zero if all_zeros else _unmeasured(kspace, zero, axes)
        kept = int(np.count_nonzero((kspace == 0) & ~unmeasured))
        return np.broadcast_to(~unmeasured, kspace.shape), kept

    first = np.asarray(examine(0)[0].all(axis=others, keepdims=True))
    shared, measured, kept = True, 0.0, 0
    for frame in range(scan.size("frame")):
        sampled, zeros = examine(frame)
        shared = shared and bool((sampled == first).all())
        measured, kept = measured + sampled.mean() / scan.size("frame"), kept + zeros
    if not measured:
        raise InputError("the k-space holds only zeros; check the variable.")
    notes.facts["Zeros"] = _assumption(measured, kept)
    if shared:
        return replace(scan, sampling=None if first.all() else first.squeeze(others))
    if "frame" not in scan.axes:
        return replace(scan, sampling=examine(0)[0])
    position = scan.axes.index("frame")
    sampling = along(position, scan.kspace.shape, bool, lambda i, rest: examine(i)[0][rest])
    return replace(scan, sampling=sampling)


def _positions(axes: tuple[str, ...], *names: str) -> tuple[int, ...]:
    return tuple(i for i, axis in enumerate(axes) if axis in names)


def _unmeasured(kspace: Array, zero: Array, axes: tuple[str, ...]) -> Array:
    """Which of one frame's zeros were never measured. ``zero`` is true where all coils hold 0.

    Three explanations are tried in turn: only whole lines were skipped; also the points that are 0
    in every image; every zero. The first is taken that leaves no more zeros than chance would give.
    """
    if not zero.any():
        return zero
    lines = zero.all(axes.index("kx"), keepdims=True) | zero.all(axes.index("ky"), keepdims=True)
    images = _positions(axes, "repetition", "slice", "encoding")
    by_chance = _zeros_by_chance(kspace, kspace.size // zero.size)
    for unmeasured in (lines, lines | zero.all(images, keepdims=True)):
        left = np.count_nonzero(zero & ~unmeasured)
        if left <= max(_FEW * np.count_nonzero(~zero), _HANDFUL, 2 * by_chance):
            return np.asarray(unmeasured)
    return zero


def _zeros_by_chance(kspace: Array, coils: int) -> float:
    """How many measured samples are expected to be exactly 0.

    Digitised noise takes the value 0 about as often as each of its four neighbours, ±1 and ±i
    steps, so those are counted. Several coils are all but never 0 at once.
    """
    if coils > 1:
        return 0.0
    size = np.abs(kspace[kspace != 0])
    return np.count_nonzero(size <= 1.001 * size.min()) / 4 if size.size else 0.0


def _assumption(measured: float, kept: int) -> str:
    parts = []
    if measured < 1 - 1e-12:
        parts.append(f"{1 - measured:.1%} of the samples are 0 and taken as not measured")
    if kept:
        parts.append(f"{kept} scattered zeros are taken as measured")
    if not parts:
        return "none, so it is fully sampled"
    return "; ".join(parts) + " (--sampling zeros|full|FILE overrules this)"
