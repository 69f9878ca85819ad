"""The truth for a pressure that was made from a scan's velocities or from particle tracks."""

import numpy as np
from scipy import ndimage

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.result import Result
from uqflow.validation.frames import analysed_frames
from uqflow.validation.levels import at_measured_nodes
from uqflow.validation.outcome import TruthLookup


def with_chain_truth(result: Result, truth: TruthLookup) -> TruthLookup:
    """``truth`` with its pressure on the result's grid, and with the drops between the probes.

    The grid of a fit to tracks is chosen from the data, so a simulation stores its pressure on a
    grid of its own, with the axes ``x``, ``y`` and ``z``. Any other result gets ``truth`` itself.
    """
    pressure = truth("pressure", "Pa") if "source" in result.findings else None
    if pressure is None:
        return truth
    axes = {name: axis[...] for name in "zyx" if (axis := truth(name, "m")) is not None}
    if len(axes) == 3 and "z" in result:
        pressure = _on_grid_of(result, pressure, axes)
    derived = {"pressure": pressure}
    fits = pressure.shape[-len(result.labels["fluid"].dims) :] == result.lazy("fluid").shape
    if fits and "pressure_drop" in result and "plane_normal" not in result:
        derived |= _drops(result, pressure)
    return lambda name, unit: derived[name] if name in derived else truth(name, unit)


def _on_grid_of(result: Result, pressure: Sliceable, axes: dict[str, Array]) -> Array:
    """``([frame,] z, y, x)`` by cubic splines; NaN beyond the simulation's grid."""
    steps = [(result[name] - axis[0]) / (axis[1] - axis[0]) for name, axis in axes.items()]
    place = np.meshgrid(*steps, indexing="ij")
    frames = np.reshape(pressure[...], (-1, *pressure.shape[-3:]))
    moved = [ndimage.map_coordinates(frame, place, cval=np.nan) for frame in frames]
    return np.reshape(moved, pressure.shape[:-3] + place[0].shape)


def _drops(result: Result, pressure: Sliceable) -> dict[str, Sliceable]:
    """The drops ``([frame,] pair)`` in Pa and, for a single pair, the mean over the frames."""
    probes = result["probe_position"].tolist()
    is_series = len(pressure.shape) > len(probes[0])
    fields = (pressure[n] for n in range(pressure.shape[0])) if is_series else [pressure[...]]
    read = np.array([[at_measured_nodes(result, f, probe) for probe in probes] for f in fields])
    first, second = result["difference_probes"].T - 1
    drops = read[:, second] - read[:, first]
    if not is_series:
        return {"pressure_drop": drops[0]}
    mean = drops[analysed_frames(result, len(drops))].mean(axis=0)
    return {"pressure_drop": drops, "mean_pressure_drop": mean}
