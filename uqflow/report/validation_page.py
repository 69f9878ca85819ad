"""The page of a validation, with stated against achieved coverage."""

import math

import numpy as np

from uqflow.report.figures import BLUE, GREY, ORANGE, Picture, Section, TextTable, new_axes, picture
from uqflow.report.html import page
from uqflow.report.quoting import customary_unit, title_of
from uqflow.report.validation import notes, tables, verdict_in_words
from uqflow.uncertainty.tally import LEVELS, SCORE_EDGES, Tally
from uqflow.validation.outcome import Trace, Validation

_MOST_HEADLINES = 6


def validation_page(validation: Validation, subtitle: str) -> str:
    headlines = [
        (
            title_of(name),
            f"{tally.coverage(0.95).achieved:.1%} in the 95% interval",
            f"The error bars are {verdict_in_words(tally)}.",
        )
        for name, tally in list(validation.quantities.items())[:_MOST_HEADLINES]
    ]
    shown = [TextTable(*table) for table in tables(validation)]
    sections = [Section("Errors against uncertainties", " ".join(notes(validation)), tables=shown)]
    if validation.trace:
        sections.append(Section("The two signals", pictures=[_trace_plot(validation.trace)]))
    sections += [
        Section(title_of(name), pictures=[_coverage_plot(tally), _histogram(tally)])
        for name, tally in validation.quantities.items()
    ]
    return page("Validation", subtitle, headlines, validation.warnings, sections)


def _coverage_plot(tally: Tally) -> Picture:
    axes, stated = new_axes(), 100 * LEVELS
    curve = [tally.coverage(level) for level in LEVELS]
    low, high = 100 * np.array([point.interval for point in curve]).T
    axes.plot([0, 100], [0, 100], "--", color=GREY, label="Ideal")
    axes.fill_between(stated, low, high, color=BLUE, alpha=0.2, lw=0, label="95% confidence")
    axes.plot(stated, [100 * point.achieved for point in curve], ".-", color=BLUE, label="Achieved")
    axes.set(xlabel="Stated coverage (%)", ylabel="Achieved coverage (%)")
    axes.set(xlim=(0, 100), ylim=(-1, 101))
    axes.legend(frameon=False)
    return picture(axes, "Below the diagonal the error bars are too small, above it too large.")


def _histogram(tally: Tally) -> Picture:
    axes, scores = new_axes(), np.linspace(SCORE_EDGES[0], SCORE_EDGES[-1], 200)
    density = tally.histogram / tally.count / np.diff(SCORE_EDGES)
    axes.stairs(density, SCORE_EDGES, fill=True, color=BLUE, alpha=0.6, label="Found")
    normal = np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
    axes.plot(scores, normal, color=ORANGE, label="Standard normal")
    axes.set(xlabel="Error / standard uncertainty", ylabel="Density")
    axes.margins(y=0.25)
    axes.legend(frameon=False, loc="upper center", ncols=2)
    return picture(axes, "The outermost bars also hold all that lies beyond them.")


def _trace_plot(trace: Trace) -> Picture:
    axes = new_axes(wide=True)
    unit, scale = customary_unit(trace.unit, float(np.nanmax(np.abs(trace.value))))
    value, expanded = trace.value / scale, 1.96 * trace.std / scale
    if len(value) > 60:
        axes.fill_between(trace.axis, value - expanded, value + expanded, color=BLUE, alpha=0.25)
        axes.plot(trace.axis, value, color=BLUE, lw=1, label="Result")
    else:
        axes.errorbar(trace.axis, value, expanded, fmt="o", ms=4, color=BLUE, label="Result")
    axes.plot(trace.axis, trace.reference / scale, ".-", lw=1, color=ORANGE, label="Reference")
    axes.set(xlabel=trace.axis_label, ylabel=f"{title_of(trace.name)} ({unit})")
    axes.ticklabel_format(useOffset=False)
    axes.legend(frameon=False)
    return picture(
        axes, "The result with its 95% interval, and the reference at the same instants."
    )
