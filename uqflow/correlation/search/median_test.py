"""A vector against its eight neighbours (Westerweel and Scarano, Exp. Fluids 39:1096, 2005)."""

import numpy as np

from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array

FEWEST_NEIGHBOURS = 3


def neighbours_median(field: Array) -> tuple[Array, Array]:
    """The median of each node's neighbours, and the median of their distances from it.

    ``field`` is ``(component, row, col)`` with NaN for a missing vector, and so are both results.
    They are NaN with fewer than `FEWEST_NEIGHBOURS`.
    """
    wide = np.pad(field.astype(np.float32), ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    median, spread = np.empty((2, *field.shape), np.float32)
    _medians(wide, median, spread)
    return median, spread


@kernel
def _medians(wide: Array, median: Array, spread: Array) -> None:
    components, rows, columns = median.shape
    near = np.empty((8, columns), np.float32)
    for component in range(components):
        for row in range(rows):
            for slot in range(8):
                place = slot + (slot > 3)
                near[slot] = wide[component, row + place // 3, place % 3 : place % 3 + columns]
            middle = median[component, row]
            _column_medians(near, middle)
            for slot in range(8):
                for at in range(columns):
                    near[slot, at] = abs(near[slot, at] - middle[at])
            _column_medians(near, spread[component, row])


@kernel
def _column_medians(values: Array, medians: Array) -> None:
    """Sorts all columns at once, without branches. What is not finite goes to the end."""
    count, columns = values.shape
    known = np.zeros(columns, np.int32)
    for slot in range(count):
        line = values[slot]
        for at in range(columns):
            known[at] += line[at] < np.inf
            line[at] = line[at] if line[at] < np.inf else np.float32(np.inf)
    for sweep in range(count):
        for slot in range(sweep % 2, count - 1, 2):
            low, high = values[slot], values[slot + 1]
            for at in range(columns):
                low[at], high[at] = min(low[at], high[at]), max(low[at], high[at])
    for at in range(columns):
        if known[at] < FEWEST_NEIGHBOURS:
            medians[at] = np.nan
        else:
            medians[at] = (values[(known[at] - 1) // 2, at] + values[known[at] // 2, at]) / 2
