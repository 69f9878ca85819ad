"""The report of ``piv-pressure``: maps of one frame, and the signals over all."""

import numpy as np
from matplotlib.axes import Axes

from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.report.figures import BLUE, Picture, Section, TextTable, draw_map, new_axes, picture
from uqflow.report.loads import load_sections
from uqflow.report.piv_words import FINDINGS, REMEDIES, methods
from uqflow.report.quoting import customary_unit, plain, quote, quote_uncertainty, title_of
from uqflow.uncertainty.measurand import coverage_factor

__all__ = ["FINDINGS", "REMEDIES", "headlines", "methods", "sections"]

_MOST_SIGNALS = 8
_MOST_MARKERS = 40
_METHODS = {
    "exact": "The velocity's errors are propagated exactly, second-order terms included.",
    "mc": "The velocity's errors are propagated by Monte Carlo sampling.",
    "linear": "The uncertainty is the linear estimate: an underestimate, for comparison only.",
}
_REFERENCES = {
    "mean": "The pressure is relative to its mean over the fluid.",
    "tap": "The tap sets the pressure's level.",
    "sides": "The sides set the pressure's level.",
}


def headlines(result: Result) -> list[tuple[str, str, str]]:
    """Without probes or forces: the range of the pressure, and its typical uncertainty.

    For snapshots, and for means with their stresses, these are the mean pressure's.
    """
    if result.measurands:
        return []
    view, leads = _View(result), "mean_pressure" in result and result.settings["steady"]
    name = "mean_pressure" if leads else "pressure"
    pressure, std = view.field(name), view.field(f"{name}_std")
    half = coverage_factor(coverage := result.settings["coverage"]) * std
    unit = view.pressure_unit
    ends = " to ".join(
        plain(float(f"{end(pressure) / unit[1]:.3g}")) for end in (np.nanmin, np.nanmax)
    )
    typical, largest = (quote_uncertainty(each(half), unit) for each in (np.nanmedian, np.nanmax))
    level = _REFERENCES[result.findings["pressure_reference"]]
    detail = f"Median over the field, at {100 * coverage:g}% coverage; the largest is {largest}"
    return [
        (title_of(name) + ("" if leads else view.when), f"{ends} {unit[0]}", level),
        ("Its uncertainty", f"± {typical}", detail),
    ]


def sections(result: Result) -> list[Section]:
    """The report's sections, drawn from the result alone.

    They are the mean pressure if a series gave one, the quoted frame's pressure with its errors,
    the signals of probes and forces, the shape of the distribution after Monte Carlo, and the
    velocity.
    """
    view = _View(result)
    text = f"{_REFERENCES[result.findings['pressure_reference']]} "
    text += f"{_METHODS[result.settings['method']]} Grey is a body, or without data."
    title = "Mean pressure" if "eddy_size_m" in result.findings else "Pressure"  # from stresses
    parts = [Section(f"{title}{view.when}", text, _pressure_maps(view), _side_by_side(result))]
    if "rms_budget_of_mean_pressure_pa" in result.findings:
        text = "From the Reynolds-averaged momentum equation. Its std includes the sampling error."
        parts.insert(0, Section("Mean pressure", text, _maps_with_std(view, "mean_pressure")))
    parts = load_sections(result) + parts
    if signals := _signals(result):
        band = f"Bands are {100 * result.settings['coverage']:g}% intervals of each frame's value."
        parts.append(Section("Signals", band, signals))
    if "pressure_skewness" in result:
        text = "A Gaussian has a skewness of 0 and a kurtosis of 3."
        parts.append(Section(f"Distribution{view.when}", text, _shape_maps(view)))
    prior = result.settings["prior"]
    text = "As measured, with small gaps bridged." if prior == "none" else f"The {prior} posterior."
    return [*parts, Section(f"Velocity{view.when}", text, _velocity_maps(view))]


class _View:
    """The frame whose scalars are quoted; of a volume, the three planes through its middle."""

    def __init__(self, result: Result) -> None:
        self.result = result
        dims = result.labels["pressure"].dims
        self._dims = [dim for dim in dims if dim in ("x", "y", "z")]
        self._position, self.when = 0, ""
        if len(dims) > len(self._dims):
            self._position = result.findings["quoted_frame"] - result.findings["first_frame"]
            self.when = f" in frame {result.findings['quoted_frame']}"
        self.normals: list[str | None] = [None] if len(self._dims) == 2 else ["z", "y", "x"]
        self._unit, self._metres = customary_unit("m", float(np.ptp(result["x"])))
        self.pressure_unit = customary_unit("Pa", float(np.nanmax(np.abs(self.field("pressure")))))

    def pressures(self, name: str) -> tuple[Array, str]:
        """A field in the one unit of all pressures, with that unit's name."""
        return self.field(name) / self.pressure_unit[1], self.pressure_unit[0]

    def field(self, name: str) -> Array:
        """With every axis rising."""
        stored = self.result.lazy(name)
        values = np.asarray(stored[self._position if len(stored.shape) > len(self._dims) else ...])
        falling = [n for n, dim in enumerate(self._dims) if np.diff(self.result[dim][:2]) < 0]
        return np.flip(values, tuple(falling))

    def draw(
        self,
        values: Array,
        label: str,
        caption: str,
        normal: str | None,
        colours: str = "viridis",
        signed: bool = False,
    ) -> Picture:
        """A map of ``values``, ``([z,] y, x)``; of a volume, the middle plane across ``normal``."""
        limits = _limits(values, signed)
        up, across = (dim for dim in self._dims if dim != normal)
        if normal is not None:
            middle = len(self._axis(normal)) // 2
            values = values.take(middle, self._dims.index(normal))
            caption += f" at {normal} = {self._axis(normal)[middle]:.4g} {self._unit}"
        axes, names = new_axes(), (f"{across} ({self._unit})", f"{up} ({self._unit})")
        extent = (*self._edges(across), *self._edges(up))
        draw_map(axes, values, label, extent, names, signed=signed, colours=colours, limits=limits)
        if normal is None:
            self._mark_probes(axes)
        return picture(axes, f"{caption}.")

    def _axis(self, dim: str) -> Array:
        return np.sort(self.result[dim]) / self._metres

    def _edges(self, dim: str) -> tuple[float, float]:
        axis = self._axis(dim)
        half = (axis[1] - axis[0]) / 2
        return axis[0] - half, axis[-1] + half

    def _mark_probes(self, axes: Axes) -> None:
        if "probe_position" not in self.result:
            return
        box = {"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.8}
        for number, point in enumerate(self.result["probe_position"] / self._metres, start=1):
            axes.plot(*point, "o", markersize=4, color="white", markeredgecolor="black")
            axes.annotate(str(number), point, (5, 5), textcoords="offset points", bbox=box)


def _limits(values: Array, signed: bool) -> tuple[float, float] | None:
    """Of the whole field, so that slices share a scale; a vortex core is few nodes, but counts."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return None
    low, high = np.percentile(finite, [0.1, 99.9]).tolist()
    reach = max(-low, high)
    return (-reach, reach) if signed else (low, high)


def _scaled(values: Array, unit: str) -> tuple[Array, str]:
    name, size = customary_unit(unit, float(np.abs(values[np.isfinite(values)]).max(initial=0)))
    return values / size, name


def _maps_with_std(view: _View, name: str) -> list[Picture]:
    pressure, unit = view.pressures(name)
    std, _ = view.pressures(f"{name}_std")
    pictures = []
    for normal in view.normals:
        pictures += [
            view.draw(pressure, f"p ({unit})", title_of(name), normal),
            view.draw(std, f"u(p) ({unit})", "Its standard uncertainty", normal, "magma"),
        ]
    return pictures


def _pressure_maps(view: _View) -> list[Picture]:
    pictures, whole = _maps_with_std(view, "pressure"), "pressure_noise_std" in view.result
    if whole:
        noise, unit = view.pressures("pressure_noise_std")
        caption = "The part of it that is from random noise"
        pictures.append(view.draw(noise, f"u(p) ({unit})", caption, view.normals[0], "magma"))
    remark = "in the error bars, less its noise" if whole else "not in the error bars"
    for name, caption in (
        ("pressure_discretisation_error", f"Estimated discretisation error ({remark})"),
        ("pressure_mean_shift", "Bias that the noise gives the pressure"),
    ):
        if name in view.result:
            values, unit = view.pressures(name)
            pictures.append(
                view.draw(values, f"Δp ({unit})", caption, view.normals[0], signed=True)
            )
    return pictures


def _side_by_side(result: Result) -> list[TextTable]:
    """A result of the first release has the discretisation error beside its budgets."""
    if "pressure_noise_std" in result:
        return []
    rows = []
    for name, measurand in result.measurands.items():
        if "discretisation_error" in measurand.details:
            quoted = quote(measurand)
            beside = (measurand.details[key] for key in ("discretisation_error", "mean_shift"))
            figures = [f"{value / quoted.scale:+.2g} {quoted.unit}" for value in beside]
            rows.append((title_of(name), quoted.std, *figures))
    header = ("Quantity", "Standard uncertainty", "Discretisation error", "Mean shift")
    caption = "The last two are estimates beside the uncertainty, not a part of it."
    return [TextTable(header, rows, caption)] if rows else []


def _shape_maps(view: _View) -> list[Picture]:
    normal = view.normals[0]
    skewness, kurtosis = view.field("pressure_skewness"), view.field("pressure_kurtosis")
    return [
        view.draw(skewness, "skewness", "Skewness of the samples", normal, signed=True),
        view.draw(kurtosis - 3, "kurtosis − 3", "Their excess kurtosis", normal, signed=True),
    ]


def _velocity_maps(view: _View) -> list[Picture]:
    names, normal = [name for name in "uvw" if name in view.result], view.normals[0]
    speed, unit = _scaled(np.sqrt(sum(view.field(name) ** 2 for name in names)), "m s-1")
    variance = sum(view.field(f"{name}_std") ** 2 for name in names) / len(names)
    std, std_unit = _scaled(np.sqrt(variance), "m s-1")
    caption = "Standard uncertainty of a component"
    return [
        view.draw(speed, f"speed ({unit})", "Speed", normal),
        view.draw(std, f"std ({std_unit})", caption, normal, "magma"),
    ]


def _signals(result: Result) -> list[Picture]:
    lead = result.labels["pressure"].dims[0]
    if lead not in ("t", "frame") or len(result[lead]) < 2:
        return []
    wanted: list[tuple[str, tuple[int, ...], str]] = []
    if "probe_pressure" in result:
        probes = range(len(result["probe_position"]))
        wanted += [("probe_pressure", (k,), f"Pressure at probe {k + 1}") for k in probes]
    if "pressure_difference" in result:
        pairs = enumerate(result["difference_probes"])
        wanted += [
            ("pressure_difference", (k,), f"Probe {a} less probe {b}") for k, (a, b) in pairs
        ]
    wanted = wanted[:_MOST_SIGNALS]
    if "force" in result:
        wanted += [
            ("force", (body, axis), f"Pressure force on body {body + 1} along {'xyz'[axis]}")
            for body, axis in np.ndindex(result["force"].shape[1:])
        ][:_MOST_SIGNALS]
    return [_signal(result, lead, *signal) for signal in wanted]


def _signal(result: Result, lead: str, name: str, index: tuple[int, ...], caption: str) -> Picture:
    values = result.lazy(name)[:, *index]
    half = coverage_factor(result.settings["coverage"]) * result.lazy(f"{name}_std")[:, *index]
    (lower, upper), unit = _scaled(
        np.array([values - half, values + half]), result.labels[name].units
    )
    axes, times = new_axes(), result[lead]
    axes.fill_between(times, lower, upper, color=BLUE, alpha=0.25, linewidth=0)
    axes.plot(times, (lower + upper) / 2, ".-" if len(times) <= _MOST_MARKERS else "-", color=BLUE)
    symbol = "F" if name == "force" else "p"
    axes.set(xlabel="t (s)" if lead == "t" else "frame", ylabel=f"{symbol} ({unit})")
    axes.locator_params(axis="x", nbins=5)
    return picture(axes, f"{caption}.")
