"""From a raw file's list of readouts to a Cartesian k-space, one frame at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.disk import lazy
from uqflow.formats.disk.limits import MAX_SPARSITY, check_size
from uqflow.formats.importers.mri.raw.readouts import Lines, occurrences, ranks
from uqflow.formats.importers.notes import Notes
from uqflow.mri.measurement import AXES, Measurement


@dataclass
class _Layout:
    """Where each readout goes.

    ``position`` holds, by axis name, each readout's index along that axis, and ``first_column`` the
    kx index of its first kept sample. ``sizes`` are the axes' lengths. ``width`` is the length of
    kx before the readout oversampling is removed.
    """

    readouts: Array
    position: dict[str, Array]
    first_column: Array
    sizes: dict[str, int]
    width: int


def on_grid(lines: Lines, dynamic: bool, notes: Notes) -> Measurement:
    """Place all readouts of ``lines`` in k-space, and give that with its sampling and pixel size.

    With ``dynamic``, the repetition counter numbers frames; without, repeats that are averaged.
    """
    layout = _lay_out(lines, dynamic, notes)
    sizes = layout.sizes
    # With the frame first, a frame is one block of the file.
    order = ("frame", *(axis for axis in AXES if axis != "frame"))
    shape = tuple(sizes[axis] for axis in order)
    unused = [i for i, axis in enumerate(order) if sizes[axis] == 1 and axis not in ("ky", "kx")]
    kspace_of = lru_cache(maxsize=1)(lambda frame: _kspace(lines, layout, frame))
    sampling_of = lru_cache(maxsize=1)(lambda frame: _sampling(layout, frame))
    kspace = lazy.along(0, shape, np.complex64, lambda i, rest: kspace_of(i)[rest])
    sampling = lazy.along(
        0, shape, bool, lambda i, rest: np.broadcast_to(sampling_of(i), shape[1:])[rest]
    )
    shared = sampling_of(0)[0, 0, 0, 0]
    pattern: lazy.Lazy | Array | None = lazy.without_axes(sampling, unused)
    if all((sampling_of(frame) == shared).all() for frame in range(shape[0])):
        pattern = None if shared.all() else shared if sizes["kz"] > 1 else shared[0]
    return Measurement(
        kspace=lazy.without_axes(kspace, unused),
        axes=tuple(axis for i, axis in enumerate(order) if i not in unused),
        sampling=pattern,
        pixel_size=_pixel_size(lines, layout),
    )


def _lay_out(lines: Lines, dynamic: bool, notes: Notes) -> _Layout:
    """Turn the readouts' counters into indices of a k-space whose centre is at ``n // 2``.

    Frames, slices and encodings are numbered in the order of their counters, without gaps. Lines
    and partitions keep their distance from the header's centre, so skipped ones stay empty.
    """
    readouts = lines.readouts
    position = {
        "frame": ranks(readouts["repetition"] * dynamic, readouts["phase"]),
        "slice": ranks(readouts["slice"]),
        "encoding": ranks(readouts["set"]),
    }
    if dynamic and len(np.unique(readouts["repetition"])) > 1:
        notes.facts["Repetitions"] = "taken as frames (--repetitions-as repetition averages them)"
    sizes = {axis: int(values.max()) + 1 for axis, values in position.items()}
    for axis, counter, size, centre in zip(
        ("kz", "ky"), ("partition", "line"), lines.matrix, lines.centre, strict=False
    ):
        numbers = readouts[counter].astype(np.int32)
        size = 1 if axis == "kz" and np.ptp(numbers) == 0 else size
        offsets = numbers - (numbers if size == 1 and not np.ptp(numbers) else centre or size // 2)
        sizes[axis] = _fitting_size(size, offsets.min(), offsets.max())
        position[axis] = (offsets + sizes[axis] // 2) % sizes[axis]
    averages = ranks(readouts["repetition"] * (not dynamic), readouts["average"])
    position["repetition"] = _repeat_numbers(ranks(*position.values()), averages, notes)
    first, last = _readout_extent(readouts)
    width = _fitting_size(lines.matrix[2], first.min(), last.max())
    sizes |= {
        "repetition": int(position["repetition"].max()) + 1,
        "coil": int(readouts["coils"][0]),
        "kx": max(2, round(width / lines.oversampling)),
    }
    _check_credible(sizes | {"kx": width}, int((last - first + 1).sum()))
    if sizes["kx"] < width:
        notes.facts["Readout oversampling"] = f"removed, {width} → {sizes['kx']} samples"
    return _Layout(readouts, position, first + width // 2, sizes, width)


def _fitting_size(size: int, lowest: int, highest: int) -> int:
    """The length of a k-axis that holds the samples from ``lowest`` to ``highest``, counted from k
    = 0.

    That is the header's ``size`` unless they do not fit. One sample beyond an end still fits,
    because +n/2 and −n/2 are the same frequency in a discrete Fourier transform.
    """
    overflow = max(-(size // 2) - lowest, highest - (size - 1) // 2)
    if overflow <= 0 or (overflow == 1 and highest - lowest < size):
        return size
    return int(2 * max(-lowest, highest + 1))


def _readout_extent(readouts: Array) -> tuple[Array, Array]:
    """The first and last kept sample's offset from k = 0, once a reversed readout is turned."""
    samples = readouts["samples"].astype(np.int32)
    before = np.where(readouts["reversed"], readouts["skip_last"], readouts["skip_first"])
    kept = samples - readouts["skip_first"] - readouts["skip_last"]
    centre = np.where(readouts["centre"] > 0, readouts["centre"], before + kept // 2)
    return before - centre, before - centre + kept - 1


def _repeat_numbers(places: Array, averages: Array, notes: Notes) -> Array:
    """How often each readout's place in k-space was measured before it."""
    order = np.argsort(averages, kind="stable")
    repeats = np.empty(len(order), np.int32)
    repeats[order] = occurrences(places[order])
    if doubled := len(places) - int(ranks(places, averages).max()) - 1:
        notes.warn(
            f"{doubled} lines have the same counters as another and were taken as its repetitions. "
            "If they are velocity encodings, give --encoding-counter order; if they are other "
            "times of the heartbeat, --cardiac-phases."
        )
    return repeats


def _check_credible(sizes: dict[str, int], measured: int) -> None:
    """Refuse a header whose k-space is far larger than the ``measured`` samples could fill."""
    if math.prod(sizes.values()) > MAX_SPARSITY * measured * sizes["coil"]:
        shape = ", ".join(f"{axis} {size}" for axis, size in sizes.items())
        raise InputError(
            f"it declares the size ({shape}), but fills less than 1/{MAX_SPARSITY} of it; it is "
            "cut off or its header is wrong, so export it again."
        )
    check_size("A frame", [size for axis, size in sizes.items() if axis != "frame"], 8)


def _rows_of(layout: _Layout, frame: int) -> Iterator[tuple[Array, tuple[int, ...], slice | Array]]:
    """Each readout of a frame, with its ``(repetition, slice, encoding, kz, ky)`` and columns."""
    rows = np.flatnonzero(layout.position["frame"] == frame)
    axes = ("repetition", "slice", "encoding", "kz", "ky")
    places = zip(*(layout.position[axis][rows].tolist() for axis in axes), strict=True)
    readouts = layout.readouts[rows]
    counts = readouts["samples"] - readouts["skip_first"] - readouts["skip_last"]
    starts = layout.first_column[rows].tolist()
    for readout, place, start, count in zip(readouts, places, starts, counts.tolist(), strict=True):
        if start >= 0 and start + count <= layout.width:
            yield readout, place, slice(start, start + count)
        else:
            yield readout, place, np.arange(start, start + count) % layout.width


def _frame_shape(layout: _Layout, coils: int) -> tuple[int, ...]:
    """``(repetition, slice, encoding, coil, kz, ky, kx)``, with kx still oversampled."""
    outer = (layout.sizes[axis] for axis in ("repetition", "slice", "encoding"))
    return (*outer, coils, layout.sizes["kz"], layout.sizes["ky"], layout.width)


def _kspace(lines: Lines, layout: _Layout, frame: int) -> Array:
    """Read one frame, as ``(repetition, slice, encoding, coil, kz, ky, kx)``.

    Reversed readouts are turned round and the readout oversampling is removed. What was not
    measured is 0.
    """
    kspace = np.zeros(_frame_shape(layout, layout.sizes["coil"]), np.complex64)
    by_readout = np.moveaxis(kspace, 3, -2)
    stored = lines.read(layout.readouts[layout.position["frame"] == frame])
    for (readout, place, columns), samples in zip(_rows_of(layout, frame), stored, strict=True):
        kept = samples[:, readout["skip_first"] : samples.shape[1] - readout["skip_last"]]
        by_readout[place][:, columns] = kept[:, ::-1] if readout["reversed"] else kept
    if not np.isfinite(kspace).all():
        raise InputError(f"frame {frame} of the k-space holds NaN or infinity; export it again.")
    if layout.sizes["kx"] == layout.width:
        return kspace
    cropped = np.empty((*kspace.shape[:-1], layout.sizes["kx"]), np.complex64)
    for image in np.ndindex(kspace.shape[:4]):
        cropped[image] = central_band(kspace[image], layout.sizes["kx"])
    return cropped * _sampling(layout, frame)


def _sampling(layout: _Layout, frame: int) -> Array:
    """Which samples of one frame were measured; shaped like `_kspace`, with one coil.

    Once oversampling is removed, a sample counts as measured if it lies within the acquired stretch
    of kx.
    """
    sampled = np.zeros(_frame_shape(layout, 1), bool)
    by_readout = sampled[:, :, :, 0]
    for _, place, columns in _rows_of(layout, frame):
        by_readout[place][columns] = True
    count = layout.sizes["kx"]
    nearest = np.rint((np.arange(count) - count // 2) * layout.width / count) + layout.width // 2
    return sampled[..., np.clip(nearest.astype(int), 0, layout.width - 1)]


def central_band(readouts: Array, count: int) -> Array:
    """Remove readout oversampling: keep the middle ``count`` pixels of the field of view.

    ``readouts`` is complex ``(..., kx)`` with k = 0 at ``n // 2``, and the result is ``(...,
    count)``. Both Fourier transforms are unitary, so white noise stays white and keeps its variance
    per sample.
    """
    width = readouts.shape[-1]
    profile = scipy.fft.ifft(scipy.fft.ifftshift(readouts, -1), norm="ortho")
    middle = np.r_[: count - count // 2, width - count // 2 : width]
    return np.asarray(scipy.fft.fftshift(scipy.fft.fft(profile[..., middle], norm="ortho"), -1))


def _pixel_size(lines: Lines, layout: _Layout) -> tuple[float, ...] | None:
    """The pixel's edges ``([z,] y, x)`` in m: the encoded field of view over the matrix."""
    if lines.field_of_view is None:
        return None
    counts = (layout.sizes["kz"], layout.sizes["ky"], layout.width)
    edges = tuple(length / n for length, n in zip(lines.field_of_view, counts, strict=True))
    edges = edges if counts[0] > 1 else edges[1:]
    return edges if all(0 < edge < np.inf for edge in edges) else None
