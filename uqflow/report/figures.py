"""The pieces that a method's report is made of."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from uqflow.core.arrays import Array
from uqflow.report.quoting import plain

# Users' labels are drawn as typed, dollar signs included.
rcParams["text.parse_math"] = False

BLUE, ORANGE, GREY = "#1f5f9f", "#d2691e", "#8a8f98"
_CONSTANT_WITHIN = 0.01  # of a map's largest value


@dataclass(frozen=True)
class Picture:
    """One figure as base64 PNG, with the Matplotlib ``figure`` for other formats.

    Pictures flow side by side, and stack on a narrow screen. Without a PNG, the caption says all.
    """

    png: str
    caption: str
    wide: bool = False
    figure: Figure | None = field(default=None, repr=False)


@dataclass(frozen=True)
class TextTable:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    pictures: list[Picture] = field(default_factory=list)
    tables: list[TextTable] = field(default_factory=list)


def new_axes(wide: bool = False, **options: Any) -> Axes:
    """Axes on a figure of their own, half a page wide or a whole one."""
    figure = Figure(figsize=(9.0 if wide else 4.5, 3.6), dpi=120, layout="compressed")
    return figure.add_subplot(**options)


def picture(axes: Axes, caption: str) -> Picture:
    """Render the figure that holds ``axes``. A map of one constant colour becomes a sentence."""
    figure = axes.get_figure(root=True)
    assert figure is not None
    if constant := figure.get_label():
        return Picture("", f"{caption} {constant}")
    buffer = io.BytesIO()
    FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})  # savefig draws twice
    png = base64.b64encode(buffer.getvalue()).decode()
    return Picture(png, caption, figure.get_figwidth() > 6, figure)


def draw_map(
    axes: Axes,
    values: Array,
    label: str,
    extent: tuple[float, float, float, float],
    axis_labels: tuple[str, str] = ("x (mm)", "y (mm)"),
    *,
    signed: bool = False,
    colours: str = "viridis",
    limits: tuple[float, float] | None = None,
) -> None:
    """A ``(y, x)`` field with a colour bar named ``label``. NaN is grey.

    ``extent`` is (left, right, bottom, top), and row 0 is drawn at the bottom. ``signed`` centres
    a diverging scale on zero. Without ``limits``, the outer half percent do not set the scale.
    The map takes the whole figure.
    """
    finite = values[np.isfinite(values)]
    if limits is None:
        low, high = np.percentile(finite, [0.5, 99.5]) if finite.size else (0.0, 1.0)
        reach = max(abs(low), abs(high))
        limits = (-reach, reach) if signed else (low, high)
    image = axes.imshow(
        values,
        origin="lower",
        extent=extent,
        cmap=colormaps["RdBu_r" if signed else colours].with_extremes(bad="#d5d7db"),
        vmin=limits[0],
        vmax=limits[1],
        interpolation="nearest",
    )
    axes.set(xlabel=axis_labels[0], ylabel=axis_labels[1])
    # Fixed margins, with room for ticks of nine characters, halve the time that a map takes.
    figure = axes.get_figure(root=True)
    assert figure is not None
    if finite.size and np.ptp(finite) <= _CONSTANT_WITHIN * np.abs(finite).max():
        figure.set_label(f"{label}: {plain(float(f'{np.median(finite):.2g}'))} throughout.")
    figure.set_layout_engine(None)
    axes.set_position((0.18, 0.13, 0.565, 0.81))
    bar = figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)), label=label)
    bar.ax.ticklabel_format(useOffset=False)
