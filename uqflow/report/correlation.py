"""The report of ``piv-uq``."""

import math

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.report.correlation_words import FINDINGS, REMEDIES, advice, methods
from uqflow.report.figures import (
    BLUE,
    GREY,
    Picture,
    Section,
    TextTable,
    draw_map,
    new_axes,
    picture,
)
from uqflow.report.quoting import customary_unit, quantity

__all__ = ["FINDINGS", "REMEDIES", "headlines", "methods", "sections"]

_MOST_ARROWS = 40  # along a side
_VELOCITY = "m s-1"


def headlines(result: Result) -> list[tuple[str, str, str]]:
    found = result.findings
    count = f"{len(result['x'])} × {len(result['y'])}"
    pairs = f"{found['pairs_analysed']} pair{'s' * (found['pairs_analysed'] > 1)}"
    windows = ", ".join(map(str, result.settings["windows"]))
    valid = quantity(found["share_valid"], "%")
    boxes = [("Valid vectors", valid, f"of {count} in {pairs}; windows of {windows} px")]
    if "median_std_px" not in found:
        return boxes
    per_pixel = found["pixel_size_m"] / found["pulse_separation_s"]
    shift, rms = found["median_displacement_px"], found["rms_velocity_std_m_per_s"]
    name, scale = customary_unit(_VELOCITY, shift * per_pixel)
    return [
        *boxes,
        ("Median speed", f"{shift * per_pixel / scale:.3g} {name}", f"{shift:.3g} px"),
        (
            "Standard uncertainty of a component",
            f"{rms / scale:.2g} {name}",
            f"RMS; the median from the images is {found['median_std_px']:.2g} px",
        ),
    ]


def sections(result: Result) -> list[Section]:
    """The figures show the first analysed pair; the histogram and the budget hold all."""
    u, v, u_std, v_std, outliers, correlation = (
        _upright(result, result.lazy(name)[0])
        for name in ("u", "v", "u_std", "v_std", "outlier_probability", "correlation")
    )
    speed = np.hypot(u, v)
    unit, scale = customary_unit(_VELOCITY, float(np.nanmax(speed, initial=0)))
    std = np.sqrt((u_std**2 + v_std**2) / 2) / scale
    vectors = [
        _on_image(result, u, v),
        _map(result, speed / scale, f"Speed ({unit})", "The speed. Grey is missing or masked."),
        _map(
            result,
            std,
            f"Standard uncertainty ({unit})",
            "Of one component: the RMS of u's and v's.",
        ),
        _map(
            result,
            outliers,
            "Outlier probability",
            "The probability that a vector is off by more than a pixel. Above 0.5 it is left out.",
            (0, 1),
        ),
    ]
    quality = [
        _map(
            result,
            correlation,
            "Correlation coefficient",
            "How well the deformed images match. It falls where particles leave the light sheet, "
            "or are lost in noise.",
            (0, 1),
        ),
        _histogram(result),
    ]
    parts, shares = (result.findings.get(key, {}) for key in ("rms_budget_m_per_s", "field_budget"))
    rows = [(name, f"{part / scale:.2g}", f"{shares[name]:.0%}") for name, part in parts.items()]
    unset = [key for key, term in result.settings["type_b"].items() if term is None]
    omitted = " and ".join(f"type_b.{key}" for key in unset)
    return [
        Section("Vectors of the first pair", pictures=vectors),
        Section(
            "Uncertainty budget",
            "Not covered: perspective, lens distortion and the particles' lag."
            + f" Give {omitted} in the config to include the calibration." * bool(unset),
            tables=[TextTable(("Source", f"RMS ({unit})", "Share of the variance"), rows)],
        ),
        Section("What would improve the recording", " ".join(advice(result)), quality),
    ]


def _upright(result: Result, field: Array) -> Array:
    """With rising y, as `draw_map` wants it."""
    return field[::-1] if result.findings["y_axis"] == "up" else field


def _extent(x: Array, y: Array) -> tuple[float, float, float, float]:
    """The outer edges of a grid's cells, in mm."""
    left, right, low, high = (
        1e3 * float(end(axis) + sign * np.ptp(axis) / max(2 * len(axis) - 2, 1))
        for axis in (x, y)
        for end, sign in ((np.min, -1), (np.max, 1))
    )
    return left, right, low, high


def _map(
    result: Result, values: Array, label: str, caption: str, limits: tuple[int, int] | None = None
) -> Picture:
    axes = new_axes()
    draw_map(axes, values, label, _extent(result["x"], result["y"]), limits=limits)
    axes.yaxis.set_inverted(result.findings["y_axis"] == "down")
    return picture(axes, caption)


def _on_image(result: Result, u: Array, v: Array) -> Picture:
    axes, image = new_axes(), _upright(result, result["preview/image"])
    known = image[np.isfinite(image)]
    low, high = np.percentile(known, [1, 99.8]) if known.size else (0, 1)
    extent = _extent(result["preview/x"], result["preview/y"])
    axes.imshow(image, cmap="gray", vmin=low, vmax=high, origin="lower", extent=extent)
    x, y = np.meshgrid(1e3 * result["x"], 1e3 * np.sort(result["y"]))
    step = math.ceil(max(u.shape) / _MOST_ARROWS)
    shown = np.zeros(u.shape, bool)
    shown[::step, ::step] = True
    arrows, gaps = shown & np.isfinite(u), shown & np.isnan(u)
    if arrows.any() and (longest := np.percentile(np.hypot(u, v)[arrows], 98)):
        spacing = step * (extent[1] - extent[0]) / u.shape[1]
        options = {
            "angles": "xy",
            "scale_units": "xy",
            "scale": longest / spacing,
            "pivot": "middle",
        }
        axes.quiver(x[arrows], y[arrows], u[arrows], v[arrows], color="#ffd23f", **options)
    axes.plot(x[gaps], y[gaps], ".", color="#ff4d4d", markersize=2)
    axes.set(xlabel="x (mm)", ylabel="y (mm)", xlim=extent[:2], ylim=extent[2:])
    axes.yaxis.set_inverted(result.findings["y_axis"] == "down")
    which = "The vectors" if step == 1 else f"One vector in {step} along each axis,"
    return picture(axes, f"{which} on the pair's first image. A red dot is missing or masked.")


def _histogram(result: Result) -> Picture:
    axes, counts = new_axes(), result["preview/fractions"]
    edges = np.linspace(-0.5, 0.5, len(counts) + 1)
    axes.stairs(counts / max(counts.mean(), 1e-9), edges, fill=True, color=BLUE)
    axes.axhline(1, color=GREY, linestyle="--")
    axes.set(xlabel="Displacement less the nearest whole number (px)", ylabel="Relative frequency")
    return picture(
        axes,
        "Peak locking would show as a hump at zero. A flow with few distinct displacements also "
        "makes this uneven, with no error.",
    )
