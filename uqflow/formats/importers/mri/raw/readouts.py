"""What the readers of raw files hand on: a table of readouts, and the header's facts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from uqflow.core.arrays import Array

IMAGE, NOISE, CALIBRATION, OTHER = range(4)
COUNTERS = (
    *("line", "partition", "average", "slice", "echo", "phase", "repetition", "set", "segment"),
    *(f"user{number}" for number in range(5)),
)
READOUT = np.dtype(
    [
        ("place", "i8"),  # where the reader finds its samples
        ("role", "u1"),
        ("reversed", "?"),
        ("dwell", "f4"),  # in µs, 0 if unknown
        ("clock", "u4"),  # the time of day, in ticks
        ("since_trigger", "u4"),  # the time since the heartbeat's trigger, in ticks
        *((name, "u2") for name in ("samples", "coils", "centre", "skip_first", "skip_last")),
        *((name, "u2") for name in ("centre_line", "centre_partition")),  # of k = 0; 0 if unknown
        *((name, "u2") for name in COUNTERS),
    ]
)
SIEMENS_TICK = 2.5e-3
SIEMENS_FLOW_AXES = {1: "y", 2: "x", 4: "z"}
"""Siemens' codes for flow encoding along the phase, readout and slice directions."""
EPI_REFUSAL = (
    "it is an EPI scan, which is not supported: its regridding and ghost correction would leave "
    "the noise correlated. Use a line-by-line Cartesian scan."
)
NON_CARTESIAN_REFUSAL = (
    "its trajectory is non-Cartesian ({}), which is not supported: gridding would leave the noise "
    "correlated. Use a Cartesian scan."
)


@dataclass
class Lines:
    """What a raw file holds.

    Attributes
    ----------
    readouts : one `READOUT` each, in the order of acquisition.
    read : gives the samples ``(coil, n)`` of some readouts, which must be in that order.
    matrix, field_of_view : encoded, as ``(z, y, x)``, with oversampling; the latter in metres.
    centre : the partition and the line at k = 0, where the file states them.
    oversampling : of the readout.
    venc, directions : in m/s, and as image axes; as many as the header states.
    vendor : in lower case, or empty if the file does not say.
    is_retrospective : whether the header says that the scan was gated retrospectively.
    bandwidth_factor : the noise scan's mean spectral density over that in the pass band.
    maxwell : Siemens' coefficients of the Maxwell terms, in cycles per m².
    poses : by slice counter, the rows ``centre, read, phase, slice`` in patient coordinates:
        the slice's centre in metres, and three unit vectors.
    patient_position : DICOM's code, such as ``HFS`` for head first and supine.
    """

    readouts: Array
    read: Callable[[Array], Iterator[Array]]
    matrix: tuple[int, int, int]
    centre: tuple[int | None, int | None]
    oversampling: float
    field_of_view: tuple[float, float, float] | None
    venc: tuple[float, ...]
    directions: tuple[str, ...] = ()
    vendor: str = ""
    is_retrospective: bool = False
    bandwidth_factor: float | None = None
    maxwell: tuple[float, ...] = ()
    poses: dict[int, Array] = field(default_factory=dict)
    patient_position: str = ""


def ranks(*counters: Array) -> Array:
    """Number the distinct combinations of the counters from 0, and give each readout its number."""
    key = np.zeros(len(counters[0]), np.int64)
    for counter in counters:
        if counter.any():
            key = np.unique(key * (int(counter.max()) + 1) + counter, return_inverse=True)[1]
    return key


def places(readouts: Array, *without: str) -> Array:
    """A number for each readout, shared by those whose counters agree in all but ``without``.

    The segment and user counters do not tell where a readout belongs, and are ignored.
    """
    return ranks(*(readouts[name] for name in COUNTERS[:8] if name not in without))


def occurrences(keys: Array) -> Array:
    """For each entry, how many earlier ones have the same key."""
    order = np.argsort(keys, kind="stable")
    earlier = np.empty(len(keys), np.int32)
    earlier[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return earlier


def is_another_scan(readouts: Array, others: Array) -> bool:
    """Whether ``others`` cannot be further lines of the image that ``readouts`` fill, because they
    differ from it in form or measure some of its lines again."""
    if not len(readouts) or not len(others):
        return False
    if any(not np.isin(others[n], readouts[n]).all() for n in ("samples", "coils", "dwell")):
        return True
    keys = places(np.concatenate([readouts, others]))
    return bool(np.isin(keys[len(readouts) :], keys[: len(readouts)]).mean() > 0.25)
