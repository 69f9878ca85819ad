"""The analysis repeated on a full scan with ever fewer of its samples (Figs. 2 and 4)."""

from collections.abc import Iterator

from uqflow.compute.blocks import block_rng
from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Label, Result
from uqflow.mri.acquisition.patterns import variable_density
from uqflow.mri.settings import MriSettings


def sweep_patterns(volume: tuple[int, ...], settings: MriSettings) -> Iterator[tuple[float, Array]]:
    """Each percentage of ``--sweep`` with its sampling pattern, centred ``(kz, ky, kx)``."""
    lines = settings.sweep_pattern == "lines"
    for percent in sorted(set(settings.sweep)):
        # The seed is fixed, because a value must not depend on --seed.
        yield percent, variable_density(volume, percent / 100, lines, block_rng(0))


def compare_with_full_scan(result: Result) -> None:
    """Add each percentage's shift of the flow rate from the full scan's, and list the series."""
    if "flow_rate" not in result:
        raise InputError("--sweep plots the flow rate, and no region has one; check --directions.")
    shift = result["sweep/flow_rate"] - result["flow_rate"]
    dims = result.labels["sweep/flow_rate"].dims
    result.put("sweep/flow_rate_shift", Label(dims, "m3 s-1", "less the full scan's"), shift)
    names = ("percent", "flow_rate", "flow_rate_std", "flow_rate_noise_std", "flow_rate_shift")
    result.findings["sweep"] = {name: result[f"sweep/{name}"].tolist() for name in names}
