"""The figures of an ``mri-ut`` report."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.report.figures import BLUE, GREY, ORANGE, Picture, Section, draw_map, new_axes, picture
from uqflow.report.mri_flow import agreement_section, centreline_section, curve_section
from uqflow.report.mri_sweep import sweep_section
from uqflow.report.mri_turbulence import turbulence_section
from uqflow.report.mri_words import FINDINGS, REMEDIES, methods
from uqflow.report.quoting import customary_unit, quote, title_of
from uqflow.report.scan_view import opening_place, speed_unit, worth_showing
from uqflow.uncertainty.measurand import Measurand

__all__ = ["FINDINGS", "REMEDIES", "methods", "sections"]

_TITLES = {
    "velocity": "Velocity",
    "velocity_std": "Standard uncertainty",
    "velocity_range": "Range of velocity",
    "velocity_min": "Lowest velocity",
    "velocity_max": "Highest velocity",
    "background_velocity": "Background velocity",
}
_MOST_COMPONENTS = 3
_MOST_DISTRIBUTIONS = 2
_MOST_NUMBERED = 10
_SMALL_MASK = 0.08
"""A mask of less than this share of the image gets a close-up."""


def sections(result: Result) -> list[Section]:
    """The flow curve, the maps with the mask, the background, and the scalars' distributions."""
    found = [
        curve_section(result),
        centreline_section(result),
        agreement_section(result),
        _maps(result),
    ]
    found += [turbulence_section(result), _background(result), _distributions(result)]
    if "sweep/flow_rate" in result:
        found.append(sweep_section(result))
    return [section for section in found if section.pictures]


@dataclass(frozen=True)
class _Plane:
    """One ``(y, x)`` plane of the result, by its index on every other axis."""

    result: Result
    at: dict[str, int]

    def __getitem__(self, name: str) -> Array:
        dims = self.result.labels[name].dims
        return np.asarray(self.result.lazy(name)[tuple(self.at.get(d, slice(None)) for d in dims)])

    def draw(
        self, values: Array, label: str, caption: str, close_up: bool = False, **options: object
    ) -> Picture:
        """With the mask's outline; ``close_up`` shows only the mask and its surroundings."""
        in_metres = "x" in self.result
        options["limits"] = self._limits(values, bool(options.get("signed")))
        x, y = (
            1e3 * self.result[name] if in_metres else np.arange(size)
            for name, size in zip("xy", values.shape[::-1], strict=True)
        )
        half_x, half_y = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
        extent = (x[0] - half_x, x[-1] + half_x, y[0] - half_y, y[-1] + half_y)
        unit = "mm" if in_metres else "pixel"
        axes = new_axes()
        draw_map(axes, values, label, extent, (f"x ({unit})", f"y ({unit})"), **options)  # type: ignore[arg-type]
        if "mask" in self.result and 0 < (inside := self["mask"] > 0).mean() < 1:
            # Drawn on a finer grid, so that the line follows the pixels' own edges.
            fine = np.kron(inside, np.ones((2, 2)))
            axes.contour(fine, [0.5], colors=ORANGE, linewidths=0.7, origin="lower", extent=extent)
            if close_up:
                rows, columns = np.nonzero(inside)
                reach = max(np.ptp(x[columns]), np.ptp(y[rows])) + 6 * half_x
                axes.set_xlim(*(x[columns].mean() + np.array([-reach, reach])).clip(*extent[:2]))
                axes.set_ylim(*(y[rows].mean() + np.array([-reach, reach])).clip(*extent[2:]))
            self._number_regions(axes, x, y)
        return picture(axes, caption)

    def _limits(self, values: Array, signed: bool) -> tuple[float, float] | None:
        """A colour scale that leaves out rare extremes, but spans even a small mask's values."""
        inside = values[self["mask"] > 0] if "mask" in self.result else values
        parts = [own for part in (values, inside) if len(own := part[np.isfinite(part)])]
        if not parts:
            return None
        ends = np.array([np.percentile(part, [0.5, 99.5]) for part in parts])
        reach = float(np.abs(ends).max())
        return (-reach, reach) if signed else (float(ends.min()), float(ends.max()))

    def _number_regions(self, axes: Axes, x: Array, y: Array) -> None:
        mask = self["mask"]
        for label in np.unique(mask[mask > 0])[:_MOST_NUMBERED] if "region" in self.result else []:
            rows, columns = np.nonzero(mask == label)
            axes.text(x[columns.max()], y[rows.max()], f" {label}", color=ORANGE, clip_on=True)

    @property
    def worth_showing(self) -> Array:
        return worth_showing(self.result, {**self.at})

    def speed(self, name: str, shown: Array, caption: str, signed: bool = False) -> Picture:
        """A map in the one unit that all velocities of the report have."""
        values, (unit, scale) = np.where(shown, self[name], np.nan), speed_unit(self.result)
        return self.draw(values / scale, f"{_TITLES[name]} ({unit})", caption, signed=signed)


def _maps(result: Result) -> Section:
    sizes = dict(zip(result.labels["velocity"].dims, result.lazy("velocity").shape, strict=True))
    at, count = opening_place(result), sizes.get("component", 1)
    pictures, covered = [], "" if "velocity_noise_std" in result else " from noise alone"
    flowing, directions = at.pop("component", 0), result.findings.get("directions")
    for component in [flowing, *(c for c in range(count) if c != flowing)][:_MOST_COMPONENTS]:
        plane = _Plane(result, at | {"component": component})
        shown = plane.worth_showing
        which = f" of component {component + 1}" if count > 1 else ""
        which += f" along {directions[component]}" if directions else ""
        pictures += [
            plane.speed("velocity", shown, f"Velocity{which}.", True),
            plane.speed(
                "velocity_std", shown, f"Standard uncertainty of the velocity{which}{covered}."
            ),
        ]
        if component != flowing:
            continue
        pictures.append(
            plane.draw(
                plane["magnitude"], "Magnitude (scanner units)", "Signal magnitude.", colours="gray"
            )
        )
        if "mask" in result and 0 < np.mean(plane["mask"] > 0) < _SMALL_MASK:
            caption = "The mask from close by. It should follow the vessel's wall."
            label = "Magnitude (scanner units)"
            pictures.append(plane.draw(plane["magnitude"], label, caption, True, colours="gray"))
        if "velocity_range" in result and np.isfinite(plane["velocity_range"]).any():
            points = f"among the {result.findings['points']} reconstructions with added noise"
            pictures += [
                plane.speed("velocity_min", shown, f"Each pixel's lowest velocity {points}.", True),
                plane.speed(
                    "velocity_max", shown, "Each pixel's highest velocity among them.", True
                ),
                plane.speed(
                    "velocity_range", shown, "How far noise moves it: highest minus lowest."
                ),
            ]
    place = ", ".join(f"{dim} {result[dim][i] if dim == 'frame' else i}" for dim, i in at.items())
    text = "Faint pixels are left grey."
    text += " The orange line is the mask." if "mask" in result else ""
    return Section("Maps", f"Shown: {place}. {text}" if place else text, pictures)


def _background(result: Result) -> Section:
    """The static tissue with its mean velocity over the frames, and what was removed."""
    if "static" not in result:
        return Section("Background phase")
    sizes = dict(zip(result.labels["velocity"].dims, result.lazy("velocity").shape, strict=True))
    at = opening_place(result)
    plane, frames = _Plane(result, at), range(sizes.get("frame", 1))
    static = plane["static"] > 0
    velocity = sum(_Plane(result, at | {"frame": frame})["velocity"] for frame in frames)
    left = np.where(static, velocity / len(frames), np.nan)
    unit, scale = speed_unit(result)
    caption = "The static tissue that was used, and its mean velocity, which should be zero."
    pictures = [plane.draw(left / scale, f"Velocity ({unit})", caption, signed=True)]
    shown = plane.worth_showing | static
    if "background_velocity" in result:
        pictures.append(
            plane.speed(
                "background_velocity",
                shown,
                "The background that was removed, as a velocity.",
                True,
            )
        )
    text = "Check that no vessel, ghost or wrapped-around tissue counts as static."
    return Section("Background phase", text, pictures)


def _distributions(result: Result) -> Section:
    """Of the first quantities that belong to a single frame; a cycle shows its curve instead."""
    plotted = [item for item in result.measurands.items() if "std_precision" in item[1].details]
    if any(name.startswith("stroke_volume") for name in result.measurands):
        plotted = []
    pictures = [_distribution(*item) for item in plotted[:_MOST_DISTRIBUTIONS] if item[1].std > 0]
    return Section("Distribution", pictures=pictures)


def _distribution(name: str, measurand: Measurand) -> Picture:
    quoted, details, axes = quote(measurand), measurand.details, new_axes()
    unit, scale = customary_unit(measurand.unit, 4 * measurand.std)
    caption = f"{title_of(name)}: {quoted.statement}. The shaded band is its interval."
    if histogram := details.get("histogram"):
        edges = (np.array(histogram["edges"]) - measurand.value) / scale
        density = np.array(histogram["counts"]) / np.diff(edges) / sum(histogram["counts"])
        axes.stairs(
            density, edges, fill=True, color=BLUE, alpha=0.45, label=title_of(histogram["kind"])
        )
        caption += (
            f" The points' mean is {(details['sigma_point_mean'] - measurand.value) / scale:+.2g} "
            f"{unit} from the value, their skewness {details['skewness']:.2f} and their kurtosis "
            f"{details['kurtosis']:.3g}."
        )
        if histogram["kind"].startswith("sigma"):
            caption += " Sigma points fix two moments; their histogram is no probability density."
    if details["noise_std"] > 0:
        _gaussian(axes, details["noise_std"] / scale, BLUE, "Gaussian, noise")
    if measurand.std > 1.01 * details["noise_std"]:
        _gaussian(axes, measurand.std / scale, ORANGE, "Gaussian, whole budget")
    axes.axvspan(
        *((np.array(measurand.interval) - measurand.value) / scale), color=GREY, alpha=0.15
    )
    axes.set(xlabel=f"Difference from the value ({unit})", ylabel=f"Density (per {unit})")
    axes.set_ylim(0, 1.35 * axes.get_ylim()[1])
    axes.legend(fontsize="small", frameon=False, loc="upper left")
    return picture(axes, caption)


def _gaussian(axes: Axes, std: float, colour: str, label: str) -> None:
    z = np.linspace(-4, 4, 161)
    axes.plot(z * std, np.exp(-(z**2) / 2) / (std * np.sqrt(2 * np.pi)), color=colour, label=label)
