"""The flow curve of an ``mri-ut`` report, and the comparison of its regions."""

import numpy as np

from uqflow.core.result import Result
from uqflow.report.figures import BLUE, GREY, Section, TextTable, new_axes, picture
from uqflow.report.quoting import customary_unit, round_together, title_of

_MOST_CURVES = 10


def curve_section(result: Result) -> Section:
    """The flow rate, or else the mean velocity, over time with its coverage interval as a band."""
    name = "flow_rate" if "flow_rate" in result else "mean_velocity"
    if name not in result or "frame" not in result or len(frames := result["frame"]) < 2:
        return Section("Over the frames")
    label, axes = result.labels[name], new_axes(wide=True)
    unit, scale = customary_unit(label.units, np.nanmax(np.abs(result[name])))
    value, lower, upper = (result[name + end] / scale for end in ("", "_lower", "_upper"))
    times, time_label = frames, "Frame"
    if "t" in result:
        time_unit, time_scale = customary_unit("s", np.abs(result["t"]).max())
        times, time_label = result["t"] / time_scale, f"Time ({time_unit})"
    else:
        axes.locator_params(axis="x", integer=True)
    for index in list(np.ndindex(value.shape[1:]))[:_MOST_CURVES]:
        series = (slice(None), *index)
        places = zip(label.dims[1:], index, strict=True)
        named = ", ".join(f"{dim} {result[dim][i]}" for dim, i in places)
        (line,) = axes.plot(times, value[series], marker=".", lw=1, label=named or None)
        axes.fill_between(
            times, lower[series], upper[series], color=line.get_color(), alpha=0.3, lw=0
        )
    if np.nanmin(lower) < 0 < np.nanmax(upper):
        axes.axhline(0, color=GREY, lw=0.7)
    axes.set(xlabel=time_label, ylabel=f"{title_of(name)} ({unit})")
    if value.ndim > 1:
        axes.legend(fontsize="small", frameon=False)
    caption = f"The band is each frame's {100 * result.settings['coverage']:g}% interval."
    text = "A flow rate or mean velocity without a frame number is the mean over the frames."
    return Section("Over the frames", text, [picture(axes, caption)])


def centreline_section(result: Result) -> Section:
    """The flow rate along the vessel, and where its planes lie."""
    if "centreline/distance" not in result:
        return Section("Along the vessel")
    distance, position = result["centreline/distance"], result["centreline/position"]
    flows = [result.measurands[f"flow_rate_region_{label}"] for label in result["region"]]
    unit, scale = customary_unit("m3 s-1", max(abs(each.value) for each in flows))
    length, metres = customary_unit("m", float(distance[-1]))
    values, halves = np.array([(each.value, np.ptp(each.interval) / 2) for each in flows]).T / scale
    rates = new_axes()
    rates.errorbar(distance / metres, values, halves, fmt="o", color=BLUE, capsize=3)
    rates.axhline(np.median(values), color=GREY, lw=1)
    rates.set(xlabel=f"Distance along the flow ({length})", ylabel=f"Flow rate ({unit})")

    hidden = int(np.ptp(position, axis=0).argmin())
    (across, up), fluid = [axis for axis in range(3) if axis != hidden], result["fluid"]
    outline = fluid.reshape(-1, *fluid.shape[-3:]).max(axis=0).sum(axis=2 - hidden)
    view, names = new_axes(aspect="equal"), ("xyz"[across], "xyz"[up])
    view.pcolormesh(*(result[name] / metres for name in names), outline, cmap="Greys", alpha=0.5)
    view.plot(*position[:, [across, up]].T / metres, "o-", color=BLUE, ms=4)
    for index in (0, -1):
        view.annotate(f" {result['region'][index]}", tuple(position[index, [across, up]] / metres))
    view.set(xlabel=f"{names[0]} ({length})", ylabel=f"{names[1]} ({length})")
    text = (
        "Between branches, the mean flow rate is the same through every plane. A step marks a "
        "branch. A scatter or a drift beyond the bars marks an error that the budget lacks."
    )
    pictures = [
        picture(rates, "Each plane's mean flow rate with its interval. The line is their median."),
        picture(
            view, "The planes' middles in the vessel, with the first and last region's number."
        ),
    ]
    return Section("Along the vessel", text, pictures)


def agreement_section(result: Result) -> Section:
    """Each pair of regions' difference in flow rate, with the interval that should hold zero."""
    if not (pairs := result.findings.get("agreement")):
        return Section("Agreement between regions")
    unit, scale = customary_unit("m3 s-1", np.nanmax(np.abs(result["flow_rate"])))
    sliced = len({pair["slice"] for pair in pairs}) > 1
    names = ["{} and {}".format(*p["regions"]) + f", slice {p['slice']}" * sliced for p in pairs]
    values = np.array([pair["difference"] for pair in pairs]) / scale
    halves = np.array([np.ptp(pair["interval"]) / 2 for pair in pairs]) / scale
    rows = [
        (
            name,
            " ± ".join(round_together(value, half)) + f" {unit}",
            "yes" if pair["expected"] else "not stated",
            "agree" if pair["agrees"] else "DIFFER",
        )
        for name, value, half, pair in zip(names, values, halves, pairs, strict=True)
    ]
    axes, shown = new_axes(), slice(_MOST_CURVES)
    axes.errorbar(values[shown], names[shown], xerr=halves[shown], fmt="o", color=BLUE, capsize=3)
    axes.axvline(0, color=GREY, lw=1)
    axes.margins(y=0.3)
    axes.set(xlabel=f"Difference in flow rate ({unit})", ylabel="Regions")
    text = (
        "Planes across one unbranched vessel carry the same flow, so the sizes of their flow rates "
        "should agree. Errors that both share cancel. --same-flow says which regions must agree."
    )
    table = TextTable(("Regions", "Difference", "Should be the same", "Verdict"), rows)
    caption = "The first region's flow rate less the second's, with its interval."
    return Section("Agreement between regions", text, [picture(axes, caption)], [table])
