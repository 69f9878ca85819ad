"""The report's sections on a body's loads, and on the pressure along its wall."""

import numpy as np
from matplotlib.axes import Axes

from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.fields.outline import along_the_chord
from uqflow.report.figures import BLUE, GREY, ORANGE, Picture, Section, TextTable, new_axes, picture
from uqflow.report.quoting import customary_unit, quote_together, title_of
from uqflow.report.verdict import Remedies
from uqflow.report.wording import Wording
from uqflow.uncertainty.measurand import coverage_factor

FINDINGS: Wording = {
    "free_stream_speed": ("Speed of the undisturbed flow", "m s-1"),
    "free_stream_angle": ("Direction of the free stream, from x towards y", "degree"),
    "drag_from": ("The drag is from", ""),
    "no_load": ("No load, because", ""),
    "surface_budget": None,
}

REMEDIES: Remedies = {
    "contours": "Show more flow round the body, and check that it is two-dimensional and resolved.",
    "time_step": "Record at a higher rate.",
    "hidden_fluid": "Bring the vectors closer to the wall.",
    "body_motion": "Give the true wall with --body-circle or --body-outline, and a tight mask.",
    "free_stream": "Give --flow-angle, or show more of the undisturbed flow.",
    "reference_speed": "Measure the free stream's speed more closely.",
    "mask_flux": "Use the load in place of the force on the mask.",
    "wake_sections": "Survey the wake farther downstream, with free stream on both its sides.",
    "wake_mixing": "Survey the wake farther downstream.",
}

_LOADS = ("load_", "lift", "drag", "moment_coefficient", "wake_")
_MOST_CURVES = 6
_MOST_MARKERS = 40


def load_sections(result: Result) -> list[Section]:
    """Those that the result has the numbers for."""
    sections = []
    if any(name.removeprefix("mean_").startswith(_LOADS) for name in result.measurands):
        sections.append(_loads(result))
    if "surface/pressure" in result:
        sections.append(_surface(result))
    return sections


def load_methods(result: Result) -> str:
    """Sentences for a paper's methods section."""
    text = ""
    if any(name.startswith(("load_", "mean_load_")) for name in result.measurands):
        text += (
            " Loads were found from the momentum balance over four smooth contours, whose "
            "disagreement is part of their uncertainty."
        )
    if "wake_drag" in result.measurands:
        text += " The wake was surveyed by Jones's equation, with the normal Reynolds stresses."
    if "surface/pressure" in result:
        text += " The pressure was extrapolated to the wall by local cubic fits."
    return text


def _loads(result: Result) -> Section:
    rows, quotes = [], quote_together(result.measurands)
    for name, load in result.measurands.items():
        is_repeat = (
            f"mean_{name}" in result.measurands and result.measurands[f"mean_{name}"] == load
        )
        if name.removeprefix("mean_").startswith(_LOADS) and not is_repeat:
            largest = max(load.budget, key=lambda line: line.contribution).source
            rows.append((title_of(name), quotes[name].statement, largest))
    text = "A load is the fluid's whole force or moment on the body, friction included. "
    text += "Load moments are counter-clockwise; the moment coefficient is nose up."
    series = [
        n for n in result if n.startswith(_LOADS) and f"{n}_std" in result and len(result[n]) > 1
    ]
    series = [name for name in series if "coefficient" in name] or series
    if series:
        text += f" Bands are the {100 * result.settings['coverage']:g}% intervals of each frame."
    table = TextTable(("Quantity", "Value", "Largest error"), rows)
    return Section("Loads", text, [_curve(result, name) for name in series[:_MOST_CURVES]], [table])


def _curve(result: Result, name: str) -> Picture:
    (lead,), axes = result.dims(name), new_axes()
    unit, size = customary_unit(result.labels[name].units, float(np.nanmax(np.abs(result[name]))))
    values, half = result[name] / size, _factor(result) * result[f"{name}_std"] / size
    _band(axes, result[lead], values, half, BLUE, len(values) <= _MOST_MARKERS)
    axes.set(
        xlabel="t (s)" if lead == "t" else "frame",
        ylabel=title_of(name) + f" ({unit})" * bool(unit),
    )
    axes.locator_params(axis="x", nbins=5)
    return picture(axes, f"{title_of(name)}.")


def _surface(result: Result) -> Section:
    quantity = "cp" if "surface/cp" in result else "pressure"
    is_mean = f"surface/mean_{quantity}" in result
    name, when = f"surface/{'mean_' * is_mean}{quantity}", ""
    values, std = result[name], result[f"{name}_std"]
    if values.ndim > 1:
        frame = result.findings["quoted_frame"]
        values, std = (each[frame - result.findings["first_frame"]] for each in (values, std))
        when = f" in frame {frame}"
    position, label = result["surface/position"], "Cp" if quantity == "cp" else "p (Pa)"
    chord, is_upper = along_the_chord(position, result.findings.get("free_stream_angle", 0.0))
    plot, outline = new_axes(), new_axes()
    unit, metres = customary_unit("m", float(np.ptp(position)))
    for side, colour, words in ((is_upper, BLUE, "upper side"), (~is_upper, ORANGE, "lower side")):
        rows = np.flatnonzero(side)[np.argsort(chord[side])]
        _band(plot, chord[rows], values[rows], _factor(result) * std[rows], colour, False, words)
        outline.plot(*position[rows].T / metres, ".", markersize=3, color=colour, label=words)
    plot.axhline(0, color=GREY, linewidth=0.5)
    plot.set(xlabel="x/c", ylabel=label)
    plot.invert_yaxis()
    plot.legend(frameon=False)
    outline.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    outline.set_aspect("equal", "datalim")
    shares = sorted(result.findings["surface_budget"].items(), key=lambda item: -item[1])
    budget = [(source, f"{share:.0%}") for source, share in shares if share >= 0.005]
    text = f"Bands are {100 * result.settings['coverage']:g}% intervals, with the error of the "
    text += "extrapolation to the wall. Where no vector is near, the curve has a gap."
    pictures = [
        picture(
            plot, f"{'Mean ' * is_mean}{label.split()[0]} along the chord{when}; suction is up."
        ),
        picture(outline, "The wall's points in the field."),
    ]
    table = TextTable(("Source", "Share"), budget, "The variance of the wall's pressure.")
    return Section("Surface pressure", text, pictures, [table])


def _factor(result: Result) -> float:
    return coverage_factor(result.settings["coverage"])


def _band(
    axes: Axes, x: Array, y: Array, half: Array, colour: str, marked: bool, label: str = ""
) -> None:
    axes.fill_between(x, y - half, y + half, color=colour, alpha=0.25, linewidth=0)
    axes.plot(x, y, ".-" if marked else "-", color=colour, label=label)
