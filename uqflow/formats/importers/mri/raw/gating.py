"""Give a raw cine its time axis, from the readouts' time stamps.

A retrospectively gated scan measures a few lines over and over until the next heartbeat. A short
beat then leaves the last values of the phase counter empty, and the same value stands for different
parts of a short and a long beat. So each beat is stretched to the beats' mean length, and the
frames are formed at even steps of that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.disk.lazy import Spool
from uqflow.formats.importers.mri.raw.readouts import (
    SIEMENS_TICK,
    Lines,
    occurrences,
    places,
    ranks,
)
from uqflow.formats.importers.mri.settings import MriImport
from uqflow.formats.importers.notes import Notes

_BLOCK_BYTES = 2**23
_LONGEST_PAUSE = 1.5
"""The next trigger ends a beat only if it comes within this multiple of the time measured in it.
Otherwise beats were skipped in between."""


@dataclass(frozen=True)
class Timed:
    """Image readouts whose counters give their frames.

    ``t`` and ``period`` are in s, where the stamps tell them. ``noise_gain`` is the factor by which
    forming the frames changed the noise's variance.
    """

    lines: Lines
    t: Array | None = None
    period: float | None = None
    noise_gain: float = 1.0


def in_time(lines: Lines, settings: MriImport, notes: Notes) -> Timed:
    """Time the frames of ``lines``, which holds only image readouts, and rebin them if need be.

    The stamps since the last trigger divide the readouts into heartbeats, whose mean length is the
    period. If the beats differ, each readout is placed at its fraction of the mean beat, and even
    frames are formed from those. Otherwise the counters' frames stay, each at its readouts' mean
    time.
    """
    readouts = lines.readouts
    stamps = readouts["since_trigger"].astype(np.int64)
    is_cine = np.ptp(readouts["phase"]) > 0 or settings.cardiac_phases is not None
    if not is_cine:
        return _timed_by_clock(lines, settings, notes)
    if not np.ptp(stamps):
        if settings.cardiac_phases is not None:
            raise InputError("it has no physiological time stamps; leave out --cardiac-phases.")
        return Timed(lines)
    order, beat = _beats(readouts)
    lengths, is_clocked = _beat_lengths(readouts[order], beat)
    phases = np.bincount(beat[np.unique(ranks(beat, readouts["phase"][order]), True)[1]])
    # A scan may stop in the middle of its last beat.
    is_uneven = len(np.unique(phases[:-1])) > 1 or phases[-1] > phases[0]
    rebins = settings.cardiac_phases is not None or lines.is_retrospective or is_uneven
    # Rebinned frames divide the period evenly, so a given period leaves no use for the tick.
    tick = _tick(lines, settings, Notes() if rebins and settings.period else notes)
    period = settings.period or float(lengths.mean()) * tick
    if rebins:
        per_beat = round(float(np.median(phases)))
        count = settings.cardiac_phases or max(2, per_beat)
        fraction = np.empty(len(order))
        fraction[order] = _fraction_of_cycle(stamps[order], lengths[beat], float(lengths.mean()))
        timed = _rebinned(lines, fraction, count, per_beat, notes)
        frames = np.unique(timed.lines.readouts["phase"])
        timed = replace(timed, t=frames * period / count, period=period)
        _describe_beats(1e3 * tick * lengths, notes)
    else:
        timed = Timed(lines, _means(stamps, readouts["phase"]) * tick, period)
        if not is_clocked and settings.period is None:
            notes.warn(
                "The heartbeat's length is not in the file, so the frames were taken to fill it. "
                "If they end before the next trigger, give --period."
            )
    repeated = np.ptp(readouts["repetition"]) > 0 and settings.repetitions_as != "repetition"
    if repeated:
        notes.warn(
            "The cine is repeated, so its frames are not one cycle. For a stroke volume, average "
            "the repeats with --repetitions-as repetition."
        )
    is_rising = timed.t is not None and (np.diff(timed.t) > 0).all()
    return timed if is_rising and not repeated else replace(timed, t=None, period=None)


def _beats(readouts: Array) -> tuple[Array, Array]:
    """The readouts' order in time, and the number of the heartbeat of each in that order.

    A beat begins where the time since the trigger falls back. In a file that was sorted by its
    counters, the readouts of each line are taken to be one beat.
    """
    stamps = readouts["since_trigger"].astype(np.int64)
    order = np.arange(len(stamps))
    if not 0 < np.count_nonzero(np.diff(stamps) < 0) <= len(stamps) / 2:
        order = np.lexsort((stamps, places(readouts, "phase")))
    return order, np.r_[0, np.cumsum(np.diff(stamps[order]) < 0)]


def _describe_beats(lengths: Array, notes: Notes) -> None:
    """State the beats' ``lengths`` (ms), and warn of those that are not the same kind of beat."""
    notes.facts["Heartbeats"] = f"{len(lengths)}, of {lengths.min():.0f} to {lengths.max():.0f} ms"
    if odd := np.count_nonzero(np.abs(lengths / np.median(lengths) - 1) > 0.4):
        notes.warn(
            f"{odd} of {len(lengths)} heartbeats are more than 40% off the typical length, as "
            "after a missed trigger or an extra beat. Their lines may blur the flow curve."
        )


def _means(values: Array, counter: Array) -> Array:
    """The mean of ``values`` at each value of the counter."""
    number = ranks(counter)
    return np.asarray(np.bincount(number, values) / np.bincount(number))


def _timed_by_clock(lines: Lines, settings: MriImport, notes: Notes) -> Timed:
    """Frames that follow each other in real time are timed by the scanner's clock."""
    readouts = lines.readouts
    ticks = _means(readouts["clock"], readouts["repetition"])
    if settings.repetitions_as == "repetition" or len(ticks) < 2 or np.diff(ticks).min() <= 0:
        return Timed(lines)
    return Timed(lines, (ticks - ticks[0]) * _tick(lines, settings, notes))


def _tick(lines: Lines, settings: MriImport, notes: Notes) -> float:
    """The unit of the time stamps in s. MRD leaves it to the vendor."""
    if settings.time_stamp_unit is not None:
        return settings.time_stamp_unit
    tick = SIEMENS_TICK if lines.vendor in ("siemens", "") else 1e-3
    if lines.vendor != "siemens":
        notes.warn(
            f"The file does not state the unit of its time stamps, and {1e3 * tick:g} ms was "
            "taken. Times and volumes are proportional to it; give --time-stamp-unit or --period."
        )
    return tick


def _beat_lengths(readouts: Array, beat: Array) -> tuple[Array, bool]:
    """Each beat's length in ticks, and whether the scanner's clock gave most of them.

    A trigger's time of day is a readout's clock less its time since the trigger. Without a clock,
    and for the last beat, a beat is taken to end one step after its last readout.
    """
    stamps = readouts["since_trigger"].astype(np.int64)
    steps = np.diff(stamps)
    step = np.median(steps[steps > 0]) if (steps > 0).any() else 1.0
    last = np.r_[np.flatnonzero(np.diff(beat)), len(beat) - 1]
    measured = stamps[last] + step
    between = np.diff(readouts["clock"][last].astype(np.int64) - stamps[last])
    is_next = (between > stamps[last][:-1]) & (between < _LONGEST_PAUSE * measured[:-1])
    if not readouts["clock"].any() or not is_next.any():
        return measured, False
    # The scan may end, or pause, before a beat does.
    typical = np.maximum(measured, np.median(between[is_next]))
    return np.where(np.r_[is_next, False], np.r_[between, 0], typical), True


def _fraction_of_cycle(stamps: Array, lengths: Array, mean: float) -> Array:
    """Where readouts fall in the mean beat, from 0 to 1.

    ``stamps`` are their times since the trigger and ``lengths`` those of their own beats, in the
    unit of ``mean``. Systole lasts about as long in a short beat as in a long one, and diastole
    takes up the difference. So the first half of the mean beat keeps its times, and only the rest
    is stretched. A very short beat keeps at most its first 70%.
    """
    kept = np.minimum(0.5 * mean, 0.7 * lengths)
    stretched = kept + (stamps - kept) * (mean - kept) / (lengths - kept)
    return np.asarray(np.where(stamps > kept, stretched, stamps) / mean)


def _rebinned(lines: Lines, fraction: Array, count: int, per_beat: int, notes: Notes) -> Timed:
    """``count`` frames, from readouts taken at each ``fraction`` of their heartbeat.

    A typical beat holds ``per_beat`` values of the phase counter. If every line was followed
    through a whole beat, each is interpolated in time. Otherwise the frames are undersampled by
    design, and each readout goes to the frame nearest to it.
    """
    readouts = lines.readouts
    form = (readouts[name] for name in ("samples", "centre", "reversed", "skip_first", "skip_last"))
    line = ranks(places(readouts, "phase"), *form)
    order = np.lexsort((fraction, line))
    series = np.split(order, np.flatnonzero(np.diff(line[order])) + 1)
    gaps = [np.diff(fraction[rows], append=fraction[rows[0]] + 1) for rows in series]
    is_whole = np.median([gap.max() / gap.mean() for gap in gaps]) < 2.5
    if per_beat > 1 and is_whole and np.median([len(rows) for rows in series]) > 0.6 * per_beat:
        notes.facts["Gating"] = f"retrospective; each line interpolated to {count} frames"
        return _interpolated(lines, series, fraction, count)
    notes.facts["Gating"] = f"retrospective; each readout put in the nearest of {count} frames"
    readouts = readouts.copy()
    readouts["phase"] = np.rint(fraction * count) % count
    if len(np.unique(readouts["phase"])) < count:
        raise InputError(f"some of {count} frames get no readout; give fewer --cardiac-phases.")
    # Readouts that meet in a frame are averages of each other.
    readouts["average"] = 0
    readouts["average"] = occurrences(places(readouts))
    return Timed(replace(lines, readouts=readouts))


@lru_cache(maxsize=256)
def interpolation_weights(fractions: tuple[float, ...], count: int) -> Array:
    """The matrix ``(count, n)`` that takes n samples of a cycle to ``count`` even steps from 0.

    ``fractions`` are the samples' rising times within [0, 1). The curve through them is a periodic
    cubic spline. A frame that lies in a gap of the samples gets a row of zeros.
    """
    from scipy.interpolate import CubicSpline

    times, step = np.array(fractions), 1 / len(fractions)
    # A spline through two samples that nearly coincide would magnify their noise; use their mean.
    starts = np.diff(times, prepend=times[-1] - 1) > 0.4 * step
    knot = (np.cumsum(starts) - 1) % starts.sum()
    times = times + (np.cumsum(starts) == 0)
    averaging = (knot == np.arange(starts.sum())[:, None]) / np.bincount(knot)[:, None]
    knots, frames = averaging @ times, np.arange(count) / count
    curve = CubicSpline(
        np.r_[knots, knots[0] + 1], np.r_[averaging, averaging[:1]], bc_type="periodic"
    )
    distance = np.abs((frames[:, None] - times + 0.5) % 1 - 0.5).min(axis=1)
    return np.asarray(curve(frames) * (distance <= 1.25 * max(step, 1 / count))[:, None])


def _interpolated(lines: Lines, series: list[Array], fraction: Array, count: int) -> Timed:
    """Interpolate each of ``series``, the rows of one line in rising time, into a scratch file."""
    readouts, spool = lines.readouts, Spool()
    series = sorted(series, key=lambda rows: int(rows.min()))
    size = 8 * int(readouts["coils"][0]) * int(readouts["samples"].max()) * max(map(len, series))
    batch = max(1, _BLOCK_BYTES // size)
    made, gains = [], []
    for start in range(0, len(series), batch):
        wanted = np.sort(np.concatenate(series[start : start + batch]))
        samples = dict(zip(wanted.tolist(), lines.read(readouts[wanted]), strict=True))
        for rows in series[start : start + batch]:
            weights = interpolation_weights(tuple(fraction[rows].tolist()), count)
            frames = np.flatnonzero(weights.any(axis=1))
            weights = weights[frames].astype(np.float32)
            values = np.tensordot(weights, np.stack([samples[row] for row in rows]), 1)
            new = np.repeat(readouts[rows[:1]], len(frames))
            new["phase"] = frames
            new["place"] = spool.size + values[0].nbytes * np.arange(len(frames))
            spool.append(values.tobytes())
            made.append(new)
            gains.append(((weights**2).sum(), (weights.sum(axis=0) ** 2).sum(), len(frames)))

    def read(chosen: Array) -> Iterator[Array]:
        for place, coils, samples in chosen[["place", "coils", "samples"]].tolist():
            yield np.frombuffer(spool.read(place, 8 * coils * samples), "c8").reshape(coils, -1)

    gain = _noise_gain(np.array(gains), np.array([int(new["line"][0]) for new in made]), lines)
    return Timed(replace(lines, readouts=np.concatenate(made), read=read), noise_gain=gain)


def _noise_gain(gains: Array, line: Array, lines: Lines) -> float:
    """The factor on the noise's variance that covers both a frame and the mean over the cycle.

    Interpolation correlates the frames, which the engine takes to be independent. Each row of
    ``gains`` holds, for one line and unit noise, the frames' summed variances, the variance of
    their sum, and their number. A map's noise comes from all lines and a flow rate's from the
    central ones, so the larger gain of the two sets is taken.
    """
    distance = np.abs(line - (lines.centre[1] or lines.matrix[1] // 2))
    sets = (gains, gains[distance <= np.quantile(distance, 0.25)])
    return max(float(part[:, :2].sum(axis=0).max() / part[:, 2].sum()) for part in sets)
