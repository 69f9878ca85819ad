"""What all frames of a slice share: the coils' noise, their compression and their sensitivities."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.mri.acquisition.averaging import Average
from uqflow.mri.acquisition.background_noise import from_background
from uqflow.mri.acquisition.calibration import AMPLE_CENTRE, NARROWEST_CENTRE, Calibration
from uqflow.mri.acquisition.noise import Noise
from uqflow.mri.acquisition.sensitivities import estimate_maps, unit_norm
from uqflow.mri.measurement import Measurement

SUPPLIED = "supplied"
_LARGE = 2**18
_KEPT_ENERGY = 0.98
"""The share of the signal's energy that coil compression keeps."""


def is_large(measurement: Measurement) -> bool:
    """Whether the scan is worth the shortcuts: single precision, fewer coils, pooled points.

    It is from 2¹⁸ points of the k-space grid, over all frames, slices, encodings and coils. That
    depends on the file alone, so no setting changes a frame's values.
    """
    return math.prod(measurement.data.shape) // measurement.size("repetition") >= _LARGE


@dataclass(frozen=True)
class Receiver:
    """The coils as the reconstruction sees them.

    Attributes
    ----------
    noise : that of the first frame, which also serves every frame without repetitions.
    whitener : ``(virtual coil, coil)``, to channels with independent unit noise. A large,
        undersampled scan keeps only the channels that hold signal.
    maps : the virtual coils' sensitivities ``(virtual coil, 1, z, y, x)``; None for one coil.
    other_maps : a second estimate of them, if the centre of k-space is too narrow for a good one.
    source : where the maps came from, in words.
    """

    noise: Noise
    whitener: Array
    maps: Array | None = None
    other_maps: Array | None = None
    source: str = ""
    warnings: tuple[str, ...] = ()


def readable_frames(measurement: Measurement, slice_: int, wanted: range) -> Iterator[Average]:
    """All frames in order. One that is broken is skipped, unless it is among the ``wanted``."""
    for frame in range(measurement.size("frame")):
        try:
            yield Average.read(measurement, frame, slice_)
        except InputError:
            if frame in wanted:
                raise


def frame_noise(measurement: Measurement, average: Average, level: float | None) -> Noise:
    """From the file's best source or, without any, from the background."""
    return average.noise(measurement, level) or from_background(average.kspace, average.counts)


def find_receiver(
    measurement: Measurement,
    slice_: int,
    frames: range,
    noise: Noise,
    first: Average,
    pattern: Array | None = None,
    compress: bool = True,
) -> Receiver:
    """Whiten the coils, compress them if that pays, and find their sensitivities.

    ``first`` is the first readable frame and ``noise`` its noise. Supplied maps are used as they
    are. Otherwise they are estimated from the widest centre of k-space that the scan offers,
    after a sweep's ``pattern``. Which ``frames`` are analysed changes nothing.
    """
    whitener, shape = noise.whitener(), first.counts.shape[1:]
    supplied = measurement.read_coil_maps(slice_)
    if noise.coils == 1 and supplied is None:
        return Receiver(noise, whitener)
    calibration = _calibration(measurement, slice_, frames, first, pattern, supplied is None)
    share = float(np.mean(first.counts * (True if pattern is None else pattern) > 0))
    if compress and share < 1 and is_large(measurement):
        whitener = _compression(calibration.whitened(whitener).kspace, share) @ whitener
    dtype = np.complex64 if is_large(measurement) else np.complex128
    if supplied is not None:
        maps = unit_norm(np.tensordot(whitener, supplied, 1))[:, None]
        return Receiver(noise, whitener, maps.astype(dtype), source=SUPPLIED)
    white, other, warnings = calibration.whitened(whitener), None, []
    if not calibration.reaches(NARROWEST_CENTRE, shape):
        warnings.append(_narrow_centre(calibration, shape, refuse=pattern is None))
        other = estimate_maps(white, shape, other=True).astype(dtype)
    maps = estimate_maps(white, shape).astype(dtype)
    return Receiver(noise, whitener, maps, other, calibration.source, tuple(warnings))


def _calibration(
    measurement: Measurement,
    slice_: int,
    frames: range,
    first: Average,
    pattern: Array | None,
    needed: bool,
) -> Calibration:
    """The centre of k-space to take the sensitivities from.

    In order of preference it is the ``first`` frame's own, the separate calibration lines, the
    average over the frames, and that over the encodings. The first that is wide enough is taken or,
    failing that, the widest. Unless maps are ``needed``, no further frame is read.
    """
    shape, kept = first.counts.shape[1:], True if pattern is None else pattern
    of = partial(Calibration.of, shape=shape)
    options = [of(first.kspace, first.counts * kept, source="the centre of k-space")]

    def widest() -> Calibration:
        ample = (option for option in options if option.reaches(AMPLE_CENTRE, shape))
        return next(ample, None) or max(options, key=lambda option: math.prod(option.widths))

    if (lines := measurement.read_calibration(slice_)) is not None:
        options.append(
            of(np.moveaxis(lines, 1, 0), np.asarray(lines.any(axis=1)), source="calibration lines")
        )
    if widest().reaches(AMPLE_CENTRE, shape) or not needed:
        return widest()
    every = readable_frames(measurement, slice_, frames)
    parts = (of(frame.kspace, frame.counts * kept, source="") for frame in every)
    mean = Calibration.mean_of(parts, "the frames' average")
    # Lines from different frames disagree where the flow changes, and that makes ghosts. The
    # reference encoding is the one that the flow changes least.
    options += [mean.encoding(0), mean]
    if not widest().reaches(NARROWEST_CENTRE, shape):
        encodings = map(mean.encoding, range(len(mean.counts)))
        options.append(Calibration.mean_of(encodings, "the encodings' average"))
    return widest()


def _compression(centre: Array, share: float) -> Array:
    """Orthonormal rows ``(virtual coil, coil)``: the principal components of a whitened centre.

    Enough are kept for nearly all of the signal, and for unfolding a ``share`` of k-space.
    """
    flat = centre.reshape(len(centre), -1)
    energies, vectors = np.linalg.eigh(flat @ flat.conj().T)
    # Every channel holds the same noise, which is no reason to keep it.
    signal = np.maximum(energies[::-1] - 2 * np.count_nonzero(flat.any(axis=0)), 0)
    kept = 1 + np.searchsorted(np.cumsum(signal), _KEPT_ENERGY * signal.sum())
    kept = max(kept, round(1 / share) + 1)
    return vectors[:, ::-1][:, :kept].conj().T


def _narrow_centre(calibration: Calibration, shape: tuple[int, ...], refuse: bool) -> str:
    """The warning for too small a centre. Where it is aliased throughout, an error instead."""
    widths = [w for w, n in zip(calibration.widths, shape, strict=True) if n > 1]
    size = " × ".join(map(str, widths))
    gaps = (calibration.centre([min(3, n) for n in shape]) == 0).all(axis=(0, 1))
    if refuse and gaps.mean() >= 1 / 3 and not calibration.reaches(3, shape):
        raise InputError(
            f"The fully sampled centre of k-space is only {size}, also in the frames' average, so "
            "the coil sensitivities cannot be found and the image would be folded. Add the "
            "scanner's reference lines as 'calibration', or the sensitivities as 'coil_maps'."
        )
    return (
        f"The fully sampled centre of k-space is only {size}, so the coil sensitivities are "
        "rough. The stds include an estimate of their error; a centre of "
        f"{AMPLE_CENTRE} or more, or 'calibration' lines, would remove it."
    )
