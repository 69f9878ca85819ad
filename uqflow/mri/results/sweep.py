"""The analysis repeated on a full scan with ever fewer of its samples (Figs. 2 and 4)."""

from collections.abc import Callable
from itertools import product
from typing import Any

from uqflow.compute.blocks import Runner, block_rng
from uqflow.core.arrays import Array
from uqflow.core.result import Label, Result
from uqflow.mri.acquisition.patterns import variable_density
from uqflow.mri.measurement import K_AXES, Measurement
from uqflow.mri.results.output import Output
from uqflow.mri.settings import MriSettings


def sweep(
    measurement: Measurement,
    settings: MriSettings,
    runner: Runner,
    result: Result,
    outer: dict[str, list[Any]],
    analyse_image: Callable[[Output, dict[str, Any], Array], object],
) -> None:
    """``outer`` holds the frames and slices of the full scan, which is in ``result`` already."""
    percents = sorted(set(settings.sweep))
    output = Output(result, measurement, {"percent": percents, **outer}, "sweep/")
    shape = tuple(measurement.size(axis) for axis in K_AXES)
    lines = settings.sweep_pattern == "lines"
    images = product(percents, outer.get("frame", [0]), outer.get("slice", [0]))
    for percent, frame, slice_ in runner.rounds("Sweep", list(images)):
        # The seed is fixed, because a value must not depend on --seed.
        pattern = variable_density(shape, percent / 100, lines, block_rng(0))
        analyse_image(output, {"percent": percent, "frame": frame, "slice": slice_}, pattern)
    shift = result["sweep/flow_rate"] - result["flow_rate"]
    dims = result.labels["sweep/flow_rate"].dims
    result.put("sweep/flow_rate_shift", Label(dims, "m3 s-1", "less the full scan's"), shift)
    names = ("percent", "flow_rate", "flow_rate_std", "flow_rate_noise_std", "flow_rate_shift")
    result.findings["sweep"] = {name: result[f"sweep/{name}"].tolist() for name in names}
