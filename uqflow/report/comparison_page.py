"""The page of a comparison, with its forest plot."""

import math
import warnings

import numpy as np
from matplotlib.axes import Axes

from uqflow.report.budget import budget_section
from uqflow.report.comparison import headlines, methods_table, results_table
from uqflow.report.figures import BLUE, GREY, ORANGE, Picture, Section, TextTable, new_axes, picture
from uqflow.report.html import page
from uqflow.report.quoting import Unit, printable
from uqflow.uncertainty.comparison import Comparison

_LONGEST_LABEL = 36
_MOST_LABELS = 80


def comparison_page(comparison: Comparison, unit: Unit, sources: str, alerts: list[str]) -> str:
    explanation = (
        "The difference from the consensus is the degree of equivalence. Eₙ divides it by its "
        "expanded uncertainty, which includes any scatter that the consensus method adds."
    )
    sections = [
        Section(
            "Results",
            explanation if comparison.equivalence else "",
            [_forest_plot(comparison, unit)],
            [TextTable(*results_table(comparison, unit))],
        )
    ]
    if comparison.alternatives:
        text = "τ is the scatter between results that their stated uncertainties do not explain."
        tables = [TextTable(*methods_table(comparison, unit))]
        sections.append(Section("Consensus by each method", text, tables=tables))
    name = "consensus" if comparison.alternatives else "result"
    sections.append(budget_section({name: comparison.consensus}, unit))
    return page("Comparison", sources, headlines(comparison, unit), alerts, sections)


def _forest_plot(comparison: Comparison, unit: Unit) -> Picture:
    axes, count = new_axes(wide=True), len(comparison.results)
    axes.get_figure(root=True).set_figheight(1.5 + 0.3 * min(count, _MOST_LABELS))  # type: ignore[union-attr]
    results, rows, scale = comparison.results.values(), np.arange(count), unit[1]
    value, std = np.array([(each.value, each.std) for each in results]).T / scale
    low, high = np.array([each.interval for each in results]).T / scale
    marked = {*comparison.outliers, *comparison.excluded}
    colours = [ORANGE if label in marked else BLUE for label in comparison.results]
    axes.hlines(rows, low, high, colours, lw=1)
    axes.hlines(rows, value - std, value + std, colours, lw=3.5)
    axes.scatter(value, rows, facecolors="white", edgecolors=colours, zorder=3)
    _draw_references(axes, comparison, scale)
    step = math.ceil(count / _MOST_LABELS)
    axes.set_yticks(rows[::step], [_shortened(label) for label in comparison.results][::step])
    axes.set(ylim=(count - 0.4, -0.6), xlabel=f"Value ({unit[0]})" if unit[0] else "Value")
    axes.ticklabel_format(axis="x", useOffset=False)
    caption = (
        "Thick bars are one standard uncertainty, thin ones the "
        f"{100 * comparison.consensus.coverage:g}% interval."
    ) + " Outliers and excluded results are orange." * bool(marked)
    with warnings.catch_warnings():
        # The font lacks some scripts. The table below shows such a label in full.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        return picture(axes, caption)


def _draw_references(axes: Axes, comparison: Comparison, scale: float) -> None:
    if comparison.alternatives:
        low, high = np.array(comparison.consensus.interval) / scale
        axes.axvspan(low, high, color=GREY, alpha=0.25, lw=0, label="Consensus and its interval")
        axes.axvline(comparison.consensus.value / scale, color=GREY, zorder=1)
    limits = [limit / scale for limit in comparison.limits if math.isfinite(limit)]
    for index, limit in enumerate(limits):
        axes.axvline(limit, color=ORANGE, linestyle="--", label=None if index else "Limit")
    axes.use_sticky_edges = False
    if limits or comparison.alternatives:
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)


def _shortened(label: str) -> str:
    text = printable(label)
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
