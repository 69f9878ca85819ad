"""Numbers as a laboratory quotes them (GUM 7.2)."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from uqflow.uncertainty.measurand import Measurand

# Per SI unit: (name, size in SI), largest first. The first that is not above the value is taken.
_CUSTOMARY = {
    "m3 s-1": (("L/min", 1e-3 / 60), ("mL/min", 1e-6 / 60)),
    "m s-1": (("m/s", 1.0), ("cm/s", 1e-2), ("mm/s", 1e-3)),
    "m3": (("L", 1e-3), ("mL", 1e-6)),
    "m2": (("m²", 1.0), ("mm²", 1e-6)),
    "s": (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)),
    "m s-2": (("m/s²", 1.0), ("mm/s²", 1e-3)),
    "m": (("m", 1.0), ("mm", 1e-3), ("µm", 1e-6)),
    "Pa": (("kPa", 1e3), ("Pa", 1.0), ("mPa", 1e-3)),
    "N": (("N", 1.0), ("mN", 1e-3), ("µN", 1e-6)),
    "N m-1": (("N/m", 1.0), ("mN/m", 1e-3)),
    "s-1": (("1/s", 1.0),),
    "s-2": (("1/s²", 1.0),),
    "m2 s-2": (("m²/s²", 1.0), ("cm²/s²", 1e-4), ("mm²/s²", 1e-6)),
    "m2 s-1": (("m²/s", 1.0), ("mm²/s", 1e-6)),
    "J": (("J", 1.0), ("mJ", 1e-3), ("µJ", 1e-6)),
    "W": (("W", 1.0), ("mW", 1e-3), ("µW", 1e-6)),
    "J m-1": (("J/m", 1.0), ("mJ/m", 1e-3)),
    "W m-1": (("W/m", 1.0), ("mW/m", 1e-3)),
    "N m": (("N·m", 1.0), ("mN·m", 1e-3)),
    "degree": (("°", 1.0),),
    "1": (("", 1.0),),
}
_IN_WORDS = {
    "mean_tke": "Mean turbulent kinetic energy",
    "tke": "Turbulent kinetic energy",
    "meter_error_diameter": "Meter error, one diameter",
    "meter_error_gauss_4": "Meter error, four chords",
    "meter_error_magnetic": "Meter error, electromagnetic",
}
_MOST_PLACES = 12

Unit = tuple[str, float]
"""The name and SI size of a unit in which values are shown."""


def customary_unit(unit: str, magnitude: float) -> Unit:
    """The name and SI size of the unit in which people would write ``magnitude``."""
    choices = _CUSTOMARY.get(unit, ((unit, 1.0),))
    return next((choice for choice in choices if abs(magnitude) >= choice[1]), choices[-1])


def round_together(value: float, uncertainty: float) -> tuple[str, str]:
    """The uncertainty to two significant digits, and the value to the same place."""
    if not (math.isfinite(value) and 0 < uncertainty < math.inf):
        return f"{value:.6g}", f"{uncertainty:.2g}"
    place = 1 - int(f"{uncertainty:.1e}".partition("e")[2])
    if abs(place) > _MOST_PLACES:
        digits = int(f"{value:e}".partition("e")[2]) + place if value else 0
        return f"{value:.{max(digits, 0)}e}", f"{uncertainty:.1e}"
    value_text, uncertainty_text = (
        f"{round(number, place) + 0.0:.{max(place, 0)}f}" for number in (value, uncertainty)
    )
    return value_text, uncertainty_text


@dataclass(frozen=True)
class Quote:
    """A measurand as text: ``statement`` is "value ± expanded uncertainty unit".

    ``std`` and ``coverage`` are the standard uncertainty and the coverage factor as text. ``scale``
    is the size of ``unit`` in SI.
    """

    statement: str
    std: str
    coverage: str
    unit: str
    scale: float


def quote(measurand: Measurand, shown_in: Unit | None = None) -> Quote:
    """Round a measurand for display, in the unit ``shown_in`` or else the customary one."""
    expanded = measurand.coverage_factor * measurand.std
    unit, scale = shown_in or customary_unit(measurand.unit, max(abs(measurand.value), expanded))
    value, uncertainty = round_together(measurand.value / scale, expanded / scale)
    return Quote(
        statement=f"{value} ± {uncertainty} {unit}".strip(),
        std=quote_uncertainty(measurand.std, (unit, scale)),
        coverage=f"k = {measurand.coverage_factor:.2f}, {100 * measurand.coverage:g}%",
        unit=unit,
        scale=scale,
    )


def quote_together(measurands: Mapping[str, Measurand]) -> dict[str, Quote]:
    """Measurands that are shown side by side. Those of one kind get the unit of the largest."""
    largest: dict[str, float] = {}
    for each in measurands.values():
        size = max(abs(each.value), each.coverage_factor * each.std)
        largest[each.unit] = max(largest.get(each.unit, 0.0), size if math.isfinite(size) else 0.0)
    return {
        name: quote(each, customary_unit(each.unit, largest[each.unit]))
        for name, each in measurands.items()
    }


def quote_uncertainty(uncertainty: float, shown_in: Unit) -> str:
    """An SI uncertainty to two significant digits."""
    name, scale = shown_in
    return f"{round_together(0.0, uncertainty / scale)[1]} {name}".strip()


def quote_interval(measurand: Measurand, ends: Sequence[float]) -> str:
    """An interval's ``ends`` (SI) as text, in the unit and with the decimals of `quote`."""
    quoted = quote(measurand)
    expanded = measurand.coverage_factor * measurand.std / quoted.scale
    low, high = (round_together(end / quoted.scale, expanded)[0] for end in ends)
    return f"{low} to {high} {quoted.unit}".strip()


def quantity(value: float, unit: str) -> str:
    """An SI value to three digits, in its customary unit. The unit "%" takes a fraction."""
    name, scale = ("%", 0.01) if unit == "%" else customary_unit(unit, value)
    number = plain(float(f"{value / scale:.3g}"))
    return f"{number}%" if name == "%" else f"{number} {name}".strip()


def printable(text: str) -> str:
    """A user's text with line breaks and terminal escapes written out, so that it stays text."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def plain(value: Any) -> str:
    """A setting or finding as short text."""
    if isinstance(value, dict):
        return "; ".join(f"{key}: {plain(item)}" for key, item in value.items()) or "–"
    if isinstance(value, list | tuple):
        return ", ".join(plain(item) for item in value) or "–"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        if 1e3 <= abs(value) < 1e7:
            return f"{value:.0f}"
        return "∞" if value == math.inf else f"{value:.4g}"
    return "–" if value is None else str(value)


def title_of(name: str) -> str:
    """A measurand's name in words: ``flow_rate_region_2`` is "Flow rate, region 2"."""
    name = _IN_WORDS.get(name, name)
    name = re.sub(r"difference_(\d+)_(\d+)", r"probe \1 minus probe \2", name)
    name = re.sub(r"_(region|frame|slice|component|body)_(?=\d)", r", \1 ", name)
    return name[:1].upper() + name[1:].replace("_", " ")
