"""Finds the even grid on which a list of points lies, whatever their order and rounding."""

import math
from collections.abc import Callable

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.containers.other_kinds import TRACKS_ADVICE
from uqflow.formats.disk.limits import MAX_SPARSITY, MAX_VECTORS
from uqflow.piv.measurement import EVENNESS

Blame = Callable[[int, str], InputError]
"""Takes a row's index and a sentence, and returns the error that names the file and that row's
line.
"""

_SAME_NODE = 0.3
"""Coordinates closer than this share of a grid step are one node, rounded differently."""
_FEWEST_ROUNDED = 8
"""Fewer values of an uneven grid could look like a rounded even one by chance."""


def is_constant(values: Array) -> bool:
    """Whether the values differ by no more than single precision does."""
    with np.errstate(invalid="ignore"):
        return bool(np.ptp(values) <= 1e-7 * np.abs(values).max())


def even_axis(values: Array) -> tuple[Array, Array] | None:
    """Fit an evenly spaced axis to the coordinates ``values`` ``(n,)``, which may repeat and be
    rounded.

    Returns the axis and each value's index on it, ``(n,)``. The axis falls if the values come in
    falling order. None if they lie further from an even axis than rounding explains.
    """
    distinct, inverse = np.unique(values, return_inverse=True)
    distinct = distinct.astype(float)
    if is_constant(distinct):
        return distinct[:1], np.zeros(len(values), int)
    found, rounded = _by_usual_gap(distinct), _by_rounding(distinct)
    # Lines without a row that recur as regularly as rounding would leave them are rounding.
    if rounded and (found is None or len(found[0]) > len(distinct) + 2):
        found = rounded
    if found is None:
        return None
    axis, places = found
    places = places[inverse]
    if places[np.argmax(places != places[0])] < places[0] and places[-1] <= places[0]:
        return axis[::-1], len(axis) - 1 - places
    return axis, places


def _by_usual_gap(distinct: Array) -> tuple[Array, Array] | None:
    """The axis of rising ``distinct`` values and their indices on it, where the gaps show the step.

    Several values may be one node, and a few nodes may have none.
    """
    gaps = np.diff(distinct)
    # The step is the gap that makes up the middle of the extent; jitter adds nothing to that.
    ordered = np.sort(gaps)
    typical = ordered[np.searchsorted(np.cumsum(ordered), 0.35 * ordered.sum())]
    step = gaps[(gaps > _SAME_NODE * typical) & (gaps < 1.55 * typical)].mean()
    places = np.concatenate([[0], np.cumsum(np.rint(gaps / step))]).astype(int)
    # A few lines of the grid may have no row; many are a coarser part of an uneven grid.
    if not 0 < places[-1] < 1.25 * len(np.unique(places)):
        return None
    step, start = np.polyfit(places, distinct - distinct[0], 1)
    axis = distinct[0] + start + step * np.arange(places[-1] + 1)
    misfit = np.abs(axis[places] - distinct).max()
    if misfit > max(EVENNESS * step, min(_SAME_NODE * step, 0.8 * _last_digit(distinct))):
        return None
    return (distinct if misfit < 1e-9 * step and len(axis) == len(distinct) else axis), places


def _by_rounding(distinct: Array) -> tuple[Array, Array] | None:
    """The same for values printed so coarsely that their gaps differ widely, as in 2, 3, 5, 7, 8.

    Each value is one node. The step is the mean over all axes that round to these values.
    """
    gaps, places = np.diff(distinct), np.arange(len(distinct))
    digit = min(_last_digit(distinct), gaps.min())
    if len(distinct) < _FEWEST_ROUNDED or not 0.5 * digit < np.ptp(gaps) < 1.5 * digit:
        return None
    ticks = (distinct - distinct[0]) / digit
    # Each end is within half a digit, which bounds the step.
    steps = (ticks[-1] + np.linspace(-1, 1, 401)) / places[-1]
    room = np.maximum(1 + 1e-6 - np.ptp(ticks - steps[:, None] * places, axis=1), 0)
    if not room.any():
        return None
    step = np.average(steps, weights=room)
    misfit = ticks - step * places
    return distinct[0] + digit * (step * places + (misfit.max() + misfit.min()) / 2), places


def _last_digit(values: Array) -> float:
    """The rounding step of the printed numbers, such as 0.01 for 12.34. It is that of the largest
    numbers, which is the coarsest; 0 if they have over eight digits.
    """
    size = np.abs(values[np.abs(values) > 1e-12 * np.abs(values).max()])
    decades = np.floor(np.log10(size))
    for digits in range(8):
        scaled = size / 10.0 ** (decades - digits)
        if np.abs(scaled - np.rint(scaled)).max() < 1e-6 * 10.0 ** (digits / 2):
            return float(10.0 ** (decades.max() - digits))
    return 0.0


def place_on_grid(points: dict[str, Array], blame: Blame) -> tuple[dict[str, Array], Array]:
    """Find the grid of ``points``, which holds the coordinates ``(n,)`` under x, y and perhaps z.

    Returns the 1-D axes by name, and each point's flat index into an array ``([z,] y, x)``. An
    uneven grid, a position that occurs twice and a file that is cut off are refused through
    ``blame``.
    """
    axes, places = {}, {}
    for name, values in points.items():
        if not (np.abs(values) < 1e30).all():
            row = int(np.argmin(np.abs(values) < 1e30))
            raise blame(row, f"the coordinate {name} is not a finite number; correct it.")
        if (found := even_axis(values)) is None:
            if len(np.unique(values)) > len(values) / 4 > _FEWEST_ROUNDED:
                raise blame(0, f"the points are scattered, and lie on no grid. {TRACKS_ADVICE}")
            raise blame(
                _odd_one_out(values),
                f"the values of {name} are uneven, and lie on no even grid; correct the row, or "
                "resample the field onto an even grid.",
            )
        axes[name], places[name] = found
    shape = [len(axis) for axis in reversed(axes.values())]
    count = len(points["x"])
    if math.prod(shape) > min(MAX_VECTORS, MAX_SPARSITY * count):
        raise blame(0, f"{count} vectors span a grid of {shape}; they do not form one field.")
    flat = np.ravel_multi_index(tuple(reversed(places.values())), shape)
    if np.bincount(flat).max() > 1:
        repeated = np.setdiff1d(np.arange(count), np.unique(flat, return_index=True)[1])[0]
        raise blame(
            int(repeated),
            "this position occurs twice. If the file holds several frames or planes, name its "
            "column t or z with --columns. If the coordinates are rounded, export more digits.",
        )
    if count < math.prod(shape) and _stops_early(list(places.values())):
        raise blame(
            count - 1,
            f"the file ends after {count} of the grid's {math.prod(shape)} vectors; it is cut off, "
            "so copy or export it again.",
        )
    return axes, flat


def _odd_one_out(values: Array) -> int:
    """The first row with the rarest value, which is the likeliest to be mistyped."""
    _, first, counts = np.unique(values, return_index=True, return_counts=True)
    return int(first[np.argmin(counts)])


def _stops_early(places: list[Array]) -> bool:
    """Whether the points fill the grid row by row without a gap until they end, as those of a
    cut-off file do.
    """
    by_speed = sorted(places, key=lambda place: np.count_nonzero(np.diff(place)))
    order = np.ravel_multi_index(by_speed, [int(place.max()) + 1 for place in by_speed])
    return bool((order == np.arange(len(order))).all())
