"""The truth of simulated particle images, which is stored per pixel, at a result's nodes."""

import numpy as np
from scipy import ndimage

from uqflow.core.arrays import Sliceable
from uqflow.core.result import Result
from uqflow.validation.outcome import TruthLookup


def with_pixel_truth(result: Result, truth: TruthLookup) -> TruthLookup:
    """``truth`` with its images sampled by cubic splines. Without ``pixel_x`` it stays as it is."""
    rows, columns = truth("pixel_y", "m"), truth("pixel_x", "m")
    if rows is None or columns is None or "x" not in result or "y" not in result:
        return truth
    measured = slice(None, None, result.settings.get("refine", 1))
    steps = [
        (result[name][measured] - axis[0]) / (axis[1] - axis[0])
        for name, axis in (("y", rows[...]), ("x", columns[...]))
    ]
    places = np.meshgrid(*steps, indexing="ij")

    def look_up(name: str, unit: str | None) -> Sliceable | None:
        stored = truth(name, unit)
        if stored is None or stored.shape != (*rows.shape, *columns.shape):
            return stored
        return np.asarray(ndimage.map_coordinates(stored[...], places, float, mode="nearest"))

    return look_up
