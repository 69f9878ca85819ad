"""Units of quantities whose kind is not known beforehand, as in a table of results."""

import math
import re
from collections.abc import Iterable

from uqflow.core.errors import InputError
from uqflow.core.units import conversion_factor, to_si

Unit = tuple[str, float]
"""A unit's name as a table writes it, and its size in SI."""

_SI_UNITS = (
    *("1", "m3 s-1", "m s-1", "Pa", "N", "N m-1", "m", "m2", "m3", "s", "m s-2"),
    *("kg", "kg s-1", "kg m-3", "m2 s-1", "Pa s", "Pa m-1", "K"),
)


def proportional_factor(unit: str, target: str) -> float:
    """`conversion_factor`, refusing scales such as °C or dB that no factor converts."""
    factor = conversion_factor(unit, target)
    if unit.strip() and not math.isclose(factor * conversion_factor(target, unit.strip()), 1):
        raise InputError(f"'{unit}' is not a multiple of '{target}'; give all values in one unit.")
    return factor


def refuse_mixed_zeros(units: Iterable[str], where: str) -> None:
    """Refuse gauge beside absolute pressures, since the atmosphere between them is not known."""
    marked = (re.fullmatch(r"(?:psi|m?bar)([ga])", unit.lower()) for unit in set(units))
    if len({found[1] for found in marked if found}) > 1:
        raise InputError(f"{where} mixes gauge and absolute pressures; give all from one zero.")


def si_unit_of(unit: str, further: Iterable[str] = ()) -> str:
    """The SI unit of the same kind or, where none is listed here or in ``further``, ``unit``."""
    if unit in _SI_UNITS:
        return unit
    for candidate in (*_SI_UNITS, *further):
        try:
            proportional_factor(unit, candidate)
        except InputError:
            continue
        return candidate
    return unit


def flag_value(
    flag: str, given: float | str, unit: str, written_in: Unit | None, warnings: list[str]
) -> float:
    """A flag's number, or text such as ``"2 L/min"``, in the SI unit ``unit``.

    A bare number is SI. That draws a warning if the user's table is ``written_in`` another unit.
    """
    named = re.sub(r"^[-+]?[\d.]+([eE][-+]?\d+)?", "", str(given).strip()).strip()
    try:
        value = to_si(given, unit)
        proportional_factor(named, unit)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
    if not math.isfinite(value):
        raise InputError(f"{flag}: '{given}' is not finite; correct it.")
    if value and not named and written_in and written_in[1] != 1:
        warnings.append(f"{flag} has no unit, so it is taken in {unit}, not in {written_in[0]}.")
    return value
