"""Physical values to SI. Units are written as UDUNITS does: ``m3 s-1``."""

import re
from functools import cache
from typing import Any

from uqflow.core.errors import InputError

_NUMBER_THEN_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)", re.DOTALL)
_BARE_EXPONENT = re.compile(r"(?<=[A-Za-zµμ])(-?\d+)\b")
# pint evaluates its input, so arithmetic such as 9**9**9 must not reach it.
_UNIT_FACTOR = r"\(?(?:1|[A-Za-zµμ°%_]+(?:(?:\^|\*\*)?-?\d|⁻?[¹²³])?)\)?"
_UNIT = re.compile(rf"{_UNIT_FACTOR}(?:(?:\s*[*/·]\s*|\s+){_UNIT_FACTOR}){{0,5}}")
_PIXEL = re.compile(r"(?<![a-z])(?:px|pix|pixels?)(?![a-z])", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?\s*(?:[^\d.,][^,]*)?")

# What laboratories write and pint lacks. Gauge and absolute pressures differ only in their zero.
_DEFINITIONS = (
    "mWC = 9806.65 Pa",
    "inWC = 0.0254 mWC",
    "psig = psi = _ = psia = psid",
    "barg = bar = _ = bara",
    "lpm = L/min",
    "lps = L/s",
    "lph = L/h",
    "cfm = ft**3/min",
    "pct = percent",
)
_LIQUID_COLUMN = re.compile(r"\b([cm]?m|in)[ _]?(?:(Hg)|H[2₂]O|W[CGS])\b", re.IGNORECASE)
# Units whose letter case can be restored. MPa and mPa differ in nothing else, so they are absent.
_SPELLINGS = {
    unit.lower(): unit
    for unit in (
        *("m", "cm", "mm", "um", "ft", "s", "ms", "sec", "min", "h", "hr", "kg", "Hz", "kHz"),
        *("L", "mL", "cc", "lpm", "lps", "lph", "cfm", "torr", "atm", "ppm", "pct"),
        *("Pa", "hPa", "kPa", "bar", "mbar", "barg", "bara", "psi", "psig", "psia", "psid"),
    )
}


@cache
def _registry() -> Any:
    import pint  # takes half a second, and most files are SI

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry


def _respelled(unit: str) -> str:
    """In pint's spelling: ``mmH2O`` as ``mmWC``, ``L/MIN`` as ``L/min``, ``m3`` as ``m**3``."""
    unit = _LIQUID_COLUMN.sub(lambda found: found[1].lower() + ("Hg" if found[2] else "WC"), unit)
    words = re.findall("[A-Za-zµμ_]+", unit)
    known = all(word.lower() in _SPELLINGS for word in words)
    # Capitals are taken as a slip, but 'ML/h', 'pA' and 'mS' are spelled so on purpose.
    slip = unit.isupper() or any(w.istitle() or w not in _registry() for w in words if len(w) > 1)
    if known and slip:
        unit = re.sub("[A-Za-z]+", lambda word: _SPELLINGS[word[0].lower()], unit)
    return _BARE_EXPONENT.sub(r"**\1", unit)


def conversion_factor(unit: str, target: str) -> float:
    """What a value in ``unit`` is multiplied by to be in ``target``: 0.01 for cm/s to m/s.

    An empty ``unit`` means the target itself. `InputError` is raised for an unknown unit, for one
    of another dimension, and for pixels, which have no fixed size.
    """
    unit = unit.strip()
    if unit in ("", target):
        return 1.0
    unknown = InputError(f"'{unit}' is not a known unit; write one like '{target}'.")
    if not _UNIT.fullmatch(_LIQUID_COLUMN.sub("Pa", unit)):
        raise unknown
    if _PIXEL.search(unit):  # pint would take the 1/96 inch of CSS
        raise InputError(f"'{unit}': a pixel has no fixed size; give a unit like '{target}'.")
    from tokenize import TokenError

    import pint

    try:
        return float(_registry().Quantity(1.0, _respelled(unit)).to(_respelled(target)).magnitude)
    except pint.DimensionalityError:
        raise InputError(f"'{unit}' cannot be converted to '{target}'; check the unit.") from None
    except (pint.PintError, TokenError, ValueError, TypeError):
        raise unknown from None


def to_si(value: object, unit: str) -> float:
    """A number (taken as SI) or text such as ``"120 cm/s"``, in the SI unit ``unit``."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    match = _NUMBER_THEN_UNIT.fullmatch(str(value).strip())
    if match is None:
        raise InputError(f"'{value}' is not a number; write one like '1.5' or '1.5 {unit}'.")
    if match[2].startswith(","):
        raise InputError(f"'{value}' has a comma; write one number, with a decimal point.")
    return float(match[1]) * conversion_factor(match[2], unit)


def to_si_list(value: object, unit: str, counted: bool = False) -> list[float]:
    """One or several values in SI. In ``"1, 1, 2 mm"`` the one unit at the end serves all.

    ``"1,5"`` may be one number or two. It is refused unless the caller knows how many to expect,
    and says so by ``counted``.
    """
    if isinstance(value, list | tuple):
        return [number for item in value for number in to_si_list(item, unit, counted)]
    if not isinstance(value, str):
        return [to_si(value, unit)]
    for part in () if counted else re.split(r",\s+", value.strip()):
        if _DECIMAL_COMMA.fullmatch(part):
            raise InputError(
                f"'{part}' may be one number with a decimal comma, or two; write "
                f"'{part.replace(',', '.')}' or '{part.replace(',', ', ')}'."
            )
    items = [item.strip() for item in value.split(",")]
    units = [match[2] if (match := _NUMBER_THEN_UNIT.fullmatch(item)) else "" for item in items]
    if not any(units[:-1]):
        items = [f"{item} {units[-1]}" for item in items[:-1]] + items[-1:]
    elif not all(units):
        raise InputError(f"'{value}' gives a unit for some numbers only; give it for each.")
    return [to_si(item, unit) for item in items]
