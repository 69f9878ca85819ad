"""Sampling patterns: making a variable-density one, and making others like a given one."""

from itertools import product

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.operators.arrays import SPACE

_HALF_DENSITY_RADIUS = 0.15
"""In cycles per pixel: where a variable-density pattern is half as dense as at its centre."""
_CENTRE_SHARE = 0.15
"""The share of a pattern's samples that form its fully sampled centre."""
_WIDEST_CENTRE = 24
_LARGEST_SHIFT = 3
_BLOCK = 12
_MOST_SHIFTS = 8
_CANDIDATES_PER_PATTERN = 4


def variable_density(
    shape: tuple[int, ...], share: float, lines: bool, rng: np.random.Generator
) -> Array:
    """A random boolean pattern of ``shape`` ``(kz, ky, kx)``, centred, that keeps ``share`` of
    k-space.

    It has a full centre, and beyond that a density that falls as 1 / (1 + (|k| / k₀)²). With
    ``lines``, whole readouts are kept or dropped. Patterns from equal generators are nested, so
    that a sweep only ever adds samples.
    """
    drawn = (*shape[:2], 1) if lines else shape
    offsets = np.ix_(*(np.arange(n) - n // 2 for n in drawn))
    radius = np.sqrt(sum((offset / n) ** 2 for offset, n in zip(offsets, drawn, strict=True)))
    order = rng.exponential(size=drawn) * (1 + (radius / _HALF_DENSITY_RADIUS) ** 2)
    count = max(1, round(share * order.size))
    axes = sum(n > 1 for n in drawn)
    width = min(_WIDEST_CENTRE, ((0.5 if lines else _CENTRE_SHARE) * count) ** (1 / axes))
    order[np.max(np.abs(np.broadcast_arrays(*offsets)), axis=0) <= width / 2] = 0
    pattern = np.zeros(drawn, bool)
    pattern.flat[np.argsort(order, axis=None, kind="stable")[:count]] = True
    return np.broadcast_to(pattern, shape)


def squared_radius(shape: tuple[int, ...]) -> Array:
    """|k|² of every grid point in (cycles per pixel)², as a flat array in the FFT's order."""
    return np.ravel(sum(np.ix_(*(np.fft.fftfreq(n) ** 2 for n in shape))))


def moved_patterns(sampled: Array, count: int) -> list[Array]:
    """Up to ``count`` patterns that are built like ``sampled``, but miss other samples.

    Each is the pattern itself, shifted by a few samples, mirrored through the centre, or both. So
    a random, regular or one-sided pattern stays one, with the same density and gaps. Shifts stay
    within half of the fully sampled centre, and the smallest come first. A candidate that leaves
    out few of the measured samples shows little, and is dropped.

    All patterns are ``(encoding, kz, ky, kx)`` in the FFT's order.
    """
    core = sampled
    for axis in range(4):  # the search is quick on the axes that vary
        core = core.take([0], axis) if (core == core.take([0], axis)).all() else core
    whole = np.asarray(core.all(axis=0))
    reach = []
    for line in (whole[:, 0, 0], whole[0, :, 0], whole[0, 0, :]):
        half_centre = min(np.argmin(np.r_[line[1:], False]), np.argmin(np.r_[line[:0:-1], False]))
        reach.append(int(np.clip((half_centre + 1) // 2, 1, _LARGEST_SHIFT)) * (len(line) > 1))
    shifts = sorted(product(*(range(-n, n + 1) for n in reach)), key=lambda s: np.abs(s).sum())
    mirrored = np.roll(np.flip(core, SPACE), 1, SPACE)
    candidates: dict[bytes, Array] = {}
    for shift in shifts[: _CANDIDATES_PER_PATTERN * count]:
        for start in (mirrored, core):
            candidate = np.roll(start, shift, SPACE)
            candidates.setdefault(candidate.tobytes(), candidate)
    left_out = {key: np.count_nonzero(core & ~other) for key, other in candidates.items()}
    enough = max(left_out.values()) / 2
    chosen = [other for key, other in candidates.items() if left_out[key] >= enough][:count]
    return [np.broadcast_to(other, sampled.shape) for other in chosen]


def turned_pattern(sampled: Array) -> Array | None:
    """A pattern of whole readouts with ky and kx exchanged, so that it undersamples the readout.

    A scan of whole readouts has all of the object's detail along x. Undersampled with this pattern,
    its image therefore loses real detail. None if the pattern is not of that kind, or if turning
    hardly changes it. Patterns are ``(encoding, kz, ky, kx)`` in the FFT's order.
    """
    lines, readout = np.asarray(sampled.any(axis=3)), np.asarray(sampled.any(axis=(1, 2)))[:, None]
    if not (sampled == lines[..., None] & readout[:, :, None]).all():
        return None
    turned = (
        _stretched(readout, sampled.shape[2])[..., None]
        & _stretched(lines, sampled.shape[3])[:, :, None]
    )
    turned = np.broadcast_to(turned, sampled.shape)
    enough = np.count_nonzero(~sampled) * sampled.mean() / 2
    return turned if np.count_nonzero(sampled & ~turned) >= enough else None


def _stretched(line: Array, size: int) -> Array:
    """A pattern along its last axis, brought to another ``size`` at the same frequencies.

    Whole blocks are repeated or left out, so that every second to fourth line stays just that.
    """
    old, new = line.shape[-1], np.fft.fftfreq(size, 1 / size)
    source = new + _BLOCK * np.rint(new * (old / size - 1) / _BLOCK)
    source -= _BLOCK * np.sign(source) * (np.abs(source) > old // 2)
    return line[..., np.rint(source).astype(int) % old]


def retrospective_patterns(sampled: Array, count: int, start: int) -> list[tuple[Array, bool]]:
    """Up to ``count`` patterns like ``sampled`` that miss other samples, and if each is turned.

    Shifted and turned ones alternate, and all keep the fully sampled centre, as a real scan does.
    Frames with another ``start`` get other ones. All are ``(encoding, kz, ky, kx)``.
    """

    def shifted(pattern: Array) -> list[Array]:
        moved, centre = moved_patterns(pattern, _MOST_SHIFTS), _full_centre(pattern)
        others = [each | centre for each in moved if (pattern & ~(each | centre)).any()]
        # Where the centre is all that was measured, the others are narrower ones.
        return others or [pattern & _full_centre(pattern, share) for share in (0.8, 0.7, 0.9, 0.6)]

    turned = turned_pattern(sampled)
    kinds = [[(each, False) for each in shifted(sampled)]]
    kinds += [] if turned is None else [[(each, True) for each in (turned, *shifted(turned))]]
    chosen = []
    for kind in kinds:
        taken = min(max(count // len(kinds), 1), len(kind))
        chosen += [kind[(start + n * len(kind) // taken) % len(kind)] for n in range(taken)]
    return chosen


def _full_centre(sampled: Array, share: float = 1.0) -> Array:
    """``(kz, ky, kx)``: the samples within this ``share`` of the way to the first missing one.

    Along an axis on which the pattern does not depend, as along whole readouts, it has no end.
    """
    measured = sampled.all(axis=0)
    core = np.asarray(measured)
    for axis in range(3):
        core = core.take([0], axis) if (core == core.take([0], axis)).all() else core
    lines = np.asarray(core.any(axis=2, keepdims=True))
    if not lines.all() and (core == lines & core.any(axis=(0, 1))).all():  # an asymmetric echo
        core = lines
    radius = squared_radius(core.shape).reshape(core.shape)
    return measured & (radius < share**2 * radius[~core].min(initial=np.inf))
