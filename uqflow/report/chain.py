"""The report of ``piv-pressure`` on a scan or on tracks: the pressure drop, the lumen, and maps."""

import numpy as np
from matplotlib.axes import Axes

from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.piv.chain.measurands import MMHG
from uqflow.report.chain_words import FINDINGS, REMEDIES, methods
from uqflow.report.figures import (
    BLUE,
    ORANGE,
    Picture,
    Section,
    TextTable,
    draw_map,
    new_axes,
    picture,
)
from uqflow.report.quoting import customary_unit, quantity, quote, title_of
from uqflow.uncertainty.measurand import Measurand, coverage_factor

__all__ = ["FINDINGS", "REMEDIES", "headlines", "methods", "sections", "title"]

_MOST_DROPS = 6
_MOST_MARKERS = 40


def title(result: Result) -> str:
    return "Pressure from " + ("MRI" if result.findings["source"] == "mri-ut" else "tracks")


def headlines(result: Result) -> list[tuple[str, str, str]]:
    """The pressure drops, each also in mmHg; without probes, the pressure's range and its error."""
    if not result.measurands:
        view, coverage = _View(result), result.settings["coverage"]
        pressure, std = view.field("pressure"), view.field("pressure_std")
        ends = " to ".join(quantity(float(end(pressure)), "Pa") for end in (np.nanmin, np.nanmax))
        typical = quantity(coverage_factor(coverage) * float(np.nanmedian(std)), "Pa")
        return [
            (view.title, ends, f"Relative to {view.level}"),
            ("Its uncertainty", f"± {typical}", f"Median, at {100 * coverage:g}% coverage"),
        ]
    rows = []
    for name, drop in list(_drops(result).items())[:_MOST_DROPS]:
        quoted, in_mmhg = quote(drop), quote(drop, ("mmHg", MMHG))
        rows.append((name, quoted.statement, f"{in_mmhg.statement}; {quoted.coverage} coverage"))
    return rows


def sections(result: Result) -> list[Section]:
    """The report's sections, drawn from the result alone: the pressure drop with its band, a scan's
    lumen, the pressure of the quoted frame with its budget, and the velocity behind it.
    """
    view, parts = _View(result), []
    if "pressure_drop" in result:
        parts.append(_drop_section(result))
    if "angiogram" in result:
        found = result.findings["lumen"] == "segmented"
        text = "The outline was found in this angiogram (magnitude times speed). "
        text = text if found else "The outline is the scan's own. "
        text += (
            "It should hold flowing fluid alone; a lumen that is a little too narrow does no harm."
        )
        parts.append(Section("Lumen", text, [view.lumen(normal) for normal in view.normals]))
    text = f"The pressure is relative to {view.level}. Grey has no fluid. {view.how}"
    pictures = []
    for normal in view.normals[:2]:
        pictures += [
            view.draw(view.field("pressure"), "p", "Pa", "Pressure", normal),
            view.draw(view.field("pressure_std"), "u(p)", "Pa", "Its uncertainty", normal, "magma"),
        ]
    parts.append(Section(view.title, text, pictures, [_field_budget(result)]))
    return [*parts, _velocity_section(view)]


def _drops(result: Result) -> dict[str, Measurand]:
    named = {}
    for name, measurand in result.measurands.items():
        kind, found, pair = name.partition("pressure_drop")
        if found:
            ends = " from {} to {}".format(*pair.split("_")[1:]) if pair else ""
            named[title_of(kind + found) + ends] = measurand
    return named


def _drop_section(result: Result) -> Section:
    rows = [
        (name, quote(drop).statement, quote(drop, ("mmHg", MMHG)).statement)
        for name, drop in _drops(result).items()
    ]
    tables = [TextTable(("Quantity", "In pascals", "In mmHg"), rows)] if rows else []
    lead = result.labels["pressure_drop"].dims[0]
    pairs = result["difference_probes"][: _MOST_DROPS if lead in ("t", "frame") else 0]
    text = "A drop is the pressure at one probe or plane less that at a later one."
    if len(pairs):
        text += f" Bands are the {100 * result.settings['coverage']:g}% intervals of each frame."
    curves = [_drop_curve(result, lead, k, *pair) for k, pair in enumerate(pairs)]
    return Section("Pressure drop", text, curves, tables)


def _drop_curve(result: Result, lead: str, pair: int, to: int, start: int) -> Picture:
    drop, times = result["pressure_drop"][:, pair], result[lead]
    half = coverage_factor(result.settings["coverage"]) * result["pressure_drop_std"][:, pair]
    axes = new_axes(wide=True)
    axes.axhline(0, color="black", linewidth=0.5)
    axes.fill_between(times, drop - half, drop + half, color=BLUE, alpha=0.25, linewidth=0)
    axes.plot(times, drop, ".-" if len(times) <= _MOST_MARKERS else "-", color=BLUE)
    axes.set(xlabel="t (s)" if lead == "t" else "frame", ylabel="pressure drop (Pa)")
    axes.secondary_yaxis(
        "right", (lambda p: np.divide(p, MMHG), lambda p: np.multiply(p, MMHG))
    ).set_ylabel("mmHg")
    return picture(axes, f"From {start} to {to}.")


def _field_budget(result: Result) -> TextTable:
    shares, total = result.findings["field_budget"], result.findings["rms_pressure_std_pa"]
    unit, size = customary_unit("Pa", total)
    rows = [
        (source, f"{total * share**0.5 / size:.2g} {unit}", f"{share:.0%}")
        for source, share in sorted(shares.items(), key=lambda item: -item[1])
    ]
    return TextTable(("Source", "RMS over the field", "Share"), rows, "The budget of the field.")


def _velocity_section(view: "_View") -> Section:
    names, normal = [name for name in "uvw" if name in view.result], view.normals[0]
    speed = np.sqrt(sum(view.field(name) ** 2 for name in names))
    std = np.sqrt(sum(view.field(f"{name}_std") ** 2 for name in names) / len(names))
    pictures = [
        view.draw(np.asarray(speed), "speed", "m s-1", "Speed", normal),
        view.draw(np.asarray(std), "std", "m s-1", "Uncertainty of a component", normal, "magma"),
    ]
    return Section(f"Velocity{view.when}", "", pictures)


class _View:
    """The frame whose probes are quoted, seen along an axis.

    A vessel winds through its volume, so it is averaged along the line of sight. Tracks fill
    theirs, and are cut through the middle.
    """

    def __init__(self, result: Result) -> None:
        self.result, findings = result, result.findings
        self._dims = result.labels["fluid"].dims
        self._frame: int | None = None
        self.when = self.how = ""
        if len(result.labels["pressure"].dims) > len(self._dims):
            self._frame = findings["quoted_frame"] - findings["first_frame"]
            self.when = f" in frame {findings['quoted_frame']}"
        self.title = "Mean pressure" if "mean_pressure" in result else f"Pressure{self.when}"
        self.level = "the tap" if result.settings["tap"] else "its mean over the fluid"
        self._is_vessel = findings["source"] == "mri-ut"
        self.normals: list[str | None] = [None] if len(self._dims) == 2 else ["z", "y", "x"]
        if len(self._dims) == 3:
            self.how = "Each map is a cut through the middle."
            if self._is_vessel:
                self.how = "Each map is the mean over the lumen along the line of sight."
        self._unit, self._metres = customary_unit("m", float(np.ptp(result["x"])))

    def field(self, name: str) -> Array:
        return np.asarray(self.result.lazy(name)[... if self._frame is None else self._frame])

    def draw(
        self,
        values: Array,
        symbol: str,
        unit: str,
        caption: str,
        normal: str | None,
        colours: str = "viridis",
    ) -> Picture:
        """A map of ``values`` ``([z,] y, x)`` in the SI ``unit``, seen along ``normal``."""
        if normal is not None and self._is_vessel:
            axis = self._dims.index(normal)
            values = np.ma.masked_invalid(values).mean(axis=axis).filled(np.nan)
        elif normal is not None:
            values = values.take(len(self.result[normal]) // 2, self._dims.index(normal))
        name, size = customary_unit(unit, float(np.abs(values[np.isfinite(values)]).max(initial=0)))
        axes = self._map(values / size, f"{symbol} ({name})", normal, colours)
        return picture(axes, f"{caption}, seen along {normal}." if normal else f"{caption}.")

    def lumen(self, normal: str | None) -> Picture:
        """The angiogram's brightest voxel along each line of sight, with the lumen's outline."""
        angiogram, fluid = self.result["angiogram"], self.result["fluid"]
        if normal is not None:
            angiogram, fluid = (
                each.max(axis=self._dims.index(normal)) for each in (angiogram, fluid)
            )
        axes = self._map(angiogram, "angiogram", normal, "gray")
        up, across = (self.result[dim] / self._metres for dim in self._dims if dim != normal)
        if fluid.min() < fluid.max():
            axes.contour(across, up, fluid, [0.5], colors=ORANGE, linewidths=1.2)
        return picture(axes, f"Seen along {normal}." if normal else "The slice.")

    def _map(self, values: Array, label: str, normal: str | None, colours: str) -> Axes:
        up, across = (dim for dim in self._dims if dim != normal)
        axes, names = new_axes(), (f"{across} ({self._unit})", f"{up} ({self._unit})")
        draw_map(
            axes, values, label, (*self._edges(across), *self._edges(up)), names, colours=colours
        )
        if "probe_position" in self.result:
            shown = self.result["probe_position"][:, ["xyz".index(across), "xyz".index(up)]]
            box = {"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.8}
            for number, point in enumerate(shown / self._metres, start=1):
                axes.plot(*point, "o", markersize=4, color="white", markeredgecolor="black")
                axes.annotate(str(number), point, (5, 5), textcoords="offset points", bbox=box)
        return axes

    def _edges(self, dim: str) -> tuple[float, float]:
        axis = self.result[dim] / self._metres
        half = (axis[1] - axis[0]) / 2
        return axis[0] - half, axis[-1] + half
