"""The figures of ``mri-ut --sweep`` (Rauh et al. 2021, Figs. 2 and 4)."""

import numpy as np
from matplotlib import colormaps

from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.report.figures import BLUE, GREY, ORANGE, Picture, Section, new_axes, picture
from uqflow.report.quoting import customary_unit

_SAMPLED = "Sampled share of k-space (%)"


def _first_series(result: Result, name: str) -> Array:
    """``(percent[, bin])`` of the first frame, slice and region that has a flow rate."""
    known = np.isfinite(result["flow_rate"])
    first = tuple(map(int, np.unravel_index(known.argmax(), known.shape)))
    return np.asarray(result.lazy(f"sweep/flow_rate{name}")[(slice(None), *first)])


def sweep_section(result: Result) -> Section:
    percents = result["sweep/percent"]
    unit, scale = customary_unit("m3 s-1", np.abs(_first_series(result, "")).max())
    value, noise, total, shift = (
        _first_series(result, name) / scale for name in ("", "_noise_std", "_std", "_shift")
    )
    axes = new_axes()
    if "sweep/flow_rate_min" in result:
        low, high = (_first_series(result, name) / scale for name in ("_min", "_max"))
        axes.vlines(percents, low, high, color=GREY, alpha=0.5, lw=8, label="Range of the points")
    axes.errorbar(
        percents, value, noise, fmt="o", ms=4, color="black", capsize=3, label="± noise std"
    )
    axes.axhline(value[0] - shift[0], color=ORANGE, lw=1, label="Full scan")
    axes.set(xlabel=_SAMPLED, ylabel=f"Flow rate ({unit})")
    axes.ticklabel_format(useOffset=False)
    axes.legend(fontsize="small", frameon=False)
    pictures = [picture(axes, "Flow rate at each sampling percentage.")]

    axes = new_axes()
    axes.plot(percents, np.abs(shift), "o-", color=ORANGE, label="Shift from the full scan (size)")
    axes.plot(percents, total, "s-", color="black", ms=4, label="Combined std")
    axes.plot(percents, noise, ".-", color=BLUE, label="Noise std")
    axes.set(xlabel=_SAMPLED, ylabel=f"Flow rate ({unit})", ylim=(0, None))
    axes.legend(fontsize="small", frameon=False)
    pictures.append(picture(axes, "The shift is what propagating noise alone does not see."))
    if "sweep/flow_rate_histogram" in result:
        pictures.append(_histograms(result, unit, scale))
    several = result["flow_rate"].size > 1
    return Section(
        "Undersampling sweep",
        "Of the first frame, slice and region with a flow rate." * several,
        pictures,
    )


def _histograms(result: Result, unit: str, scale: float) -> Picture:
    axes = new_axes(wide=True)
    counts, edges = _first_series(result, "_histogram"), _first_series(result, "_bins") / scale
    for percent, own, bins in zip(result["sweep/percent"], counts, edges, strict=True):
        colour = colormaps["viridis"](0.009 * percent)
        axes.stairs(own / np.diff(bins) / own.sum(), bins, color=colour, label=f"{percent:g}%")
    axes.set(xlabel=f"Flow rate ({unit})", ylabel=f"Density (per {unit})")
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.legend(fontsize="small", frameon=False, ncols=2)
    kind = result.labels["sweep/flow_rate_histogram"].description
    return picture(axes, f"The {kind} of the flow rate at each percentage.")
