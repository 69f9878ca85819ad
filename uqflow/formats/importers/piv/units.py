"""Converts a field to SI, from the units that its file states and those that the flags give."""

import re
from contextlib import suppress
from dataclasses import replace

from uqflow.core.errors import InputError
from uqflow.core.units import conversion_factor
from uqflow.formats.importers.labels import split_label
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv.field import COMPONENTS, Field
from uqflow.formats.importers.piv.roles import FRAME_UNITS, role_of
from uqflow.formats.importers.piv.settings import PivImport
from uqflow.piv.measurement import STRESSES

_PIXEL = re.compile(r"(?:px|pix|pixels?)\b")
_PER_FRAME = re.compile(r"\s*/\s*(?:frames?|fr|dt|Δt|δt)$")
_SQUARE = r"(?:(?:\^|\*\*)?2|²)"
_SQUARED_VELOCITY = re.compile(
    rf"\(([^()]+)\){_SQUARE}"
    rf"|([^\W\d²]+){_SQUARE}(?:(?:\s*/\s*|[\s*·.]*(?=\w+?\W*[-⁻]))([^\W\d²]+)"
    rf"(?:{_SQUARE}|(?:\^|\*\*)?-2|⁻²))?"
)
_FLUID = {"density": "kg m-3", "kinematic_viscosity": "m2 s-1"}


def stated_unit(label: str) -> str | None:
    """A label's unit. For a stress ``[-]`` counts as one, since it shows a normalised value."""
    is_stress = (role_of(label) or "").lstrip("-") in STRESSES
    return split_label(label)[1] or (
        "-" if is_stress and re.search(r"[\[(]-[\])]", label) else None
    )


def is_squared_velocity(unit: str) -> bool:
    return _SQUARED_VELOCITY.fullmatch(unit.strip()) is not None


def _root(unit: str) -> str:
    """``m/s`` from ``(m/s)^2``, ``m2/s2`` or ``m² s⁻²``, and ``px`` from ``px^2``."""
    found = _SQUARED_VELOCITY.fullmatch(unit)
    assert found is not None
    return found[1] or "/".join(filter(None, found.groups()))


def set_time(field: Field, value: float, unit: str) -> None:
    """Give the field its time in seconds, or its number if ``unit`` counts frames."""
    if unit in FRAME_UNITS:
        field.number = value
    else:  # netCDF writes "seconds since 2024-05-03"
        field.time = value * conversion_factor(unit.partition(" since ")[0], "s")


def in_si(field: Field, settings: PivImport, notes: Notes) -> Field:
    """The field with coordinates in m, velocities and their stds in m/s, and stresses in m²/s².

    A flag overrules the file, with a warning. A quantity without a unit takes that of its sibling:
    y that of x, a std that of its component. Pixels need ``--pixel-size``, and displacements the
    pulse separation.
    """
    stated = {name: unit.strip() for name, unit in field.units.items() if unit.strip()}
    stated |= {
        name: _root(stated[name]) for name in STRESSES if name in stated.keys() & field.values
    }
    for role, first in ((field.axes, "x"), (field.values, "u")):
        for name in role:
            sibling = stated.get(name.removesuffix("_std")) or stated.get(first)
            stated |= {name: sibling} if name not in stated and sibling else {}
    length, velocity = _defaults(field, stated, settings, notes)
    axes, values = {}, {}
    for name, axis in field.axes.items():
        unit = _unit(stated.get(name), length, settings.length_unit, "--length-unit", notes)
        if len(axis) > 1 or name != "z":
            axes[name] = axis * _metres(unit, settings)
        notes.facts.setdefault(
            "Length unit", unit + ("" if name in stated else " (not in the file)")
        )
    for name, array in field.values.items():
        if name not in COMPONENTS and stated.get(name) != stated.get("u"):
            unit = stated[name]
        else:
            unit = _unit(
                stated.get(name), velocity, settings.velocity_unit, "--velocity-unit", notes
            )
        factor = _metres_per_second(unit, field, settings, notes)
        values[name] = array * (factor**2 if name in STRESSES else factor)
        notes.facts.setdefault(
            "Velocity unit", unit + ("" if name in stated else " (not in the file)")
        )
    if settings.pulse_separation and "Displacements" not in notes.facts:
        notes.warn(
            "--pulse-separation was not used, as the file holds velocities. If the PIV program's "
            "time step was left at 1 s, they are displacements: give --velocity-unit m/frame."
        )
    is_si = length == "m" and velocity in ("m/s", "m s-1")
    return replace(field, axes=axes, values=values, constants=_constants(field, is_si, notes))


def _constants(field: Field, is_si: bool, notes: Notes) -> dict[str, float]:
    """The file's density and viscosity in SI. One without a unit is used only if the coordinates
    and velocities are in SI too.
    """
    constants = dict(field.constants)
    for name in [name for name in _FLUID if name in constants]:
        value, unit = constants.pop(name), field.units.get(name, "")
        if unit or is_si:
            with suppress(InputError):
                constants[name] = value * conversion_factor(unit, _FLUID[name])
        if name not in constants:
            notes.warn(
                f"The file's {name.replace('_', ' ')} states no known unit and was left out; give "
                f"--{name.replace('_', '-')}."
            )
    return constants


def _defaults(
    field: Field, stated: dict[str, str], settings: PivImport, notes: Notes
) -> tuple[str, str]:
    """The units of x and u, from the flags or the file. If neither names a length unit,
    ``--pixel-size`` implies pixels.
    """
    length = settings.length_unit or stated.get("x") or ("px" if settings.pixel_size else None)
    velocity = settings.velocity_unit or stated.get("u")
    if velocity is None and length is not None and _PIXEL.match(length.lower()):
        velocity = "px/frame"
        notes.warn(
            "The file states no velocity unit, so its vectors were taken as displacements in "
            "pixels; if they are not, give --velocity-unit."
        )
    if length is None or velocity is None:
        flags = ["--length-unit (m, mm or px)"] * (length is None)
        flags += ["--velocity-unit (m/s, mm/s or px/frame)"] * (velocity is None)
        raise InputError(f"it does not state its units; give {' and '.join(flags)}.")
    return length, velocity


def _unit(stated: str | None, default: str, given: str | None, flag: str, notes: Notes) -> str:
    if given and stated and given.lower() != stated.lower():
        notes.warn(f"{flag} {given} replaces the file's own unit, {stated}.")
    return given or stated or default


def _metres(unit: str, settings: PivImport) -> float:
    if not _PIXEL.fullmatch(unit.lower()):
        return conversion_factor(unit.lower(), "m")
    if settings.pixel_size is None:
        raise InputError("it is in pixels; give --pixel-size, one pixel's size in the flow.")
    return settings.pixel_size


def _metres_per_second(unit: str, field: Field, settings: PivImport, notes: Notes) -> float:
    """The factor from ``unit`` to m/s. A bare length or a length per frame is a displacement, and
    is divided by the pulse separation.
    """
    unit = _PER_FRAME.sub("", unit.lower())
    if field.time_step_unset and settings.velocity_unit is None:
        unit = unit.removesuffix("/s")
        if not (settings.pulse_separation or settings.dt):
            raise InputError(
                "PIVlab's time step was left at 1 s, so its velocities are displacements; give the "
                "time between the two images with --pulse-separation ('1 s' if that is true)."
            )
    if not re.fullmatch(r"[^\W\d]+", unit):
        scale = _metres("px", settings) if _PIXEL.match(unit) else 1.0
        return scale * conversion_factor(_PIXEL.sub("m", unit), "m s-1")
    length = _metres(unit, settings)
    interval = settings.pulse_separation or field.pulse_separation or settings.dt
    if interval is None:
        raise InputError(
            "it holds displacements; give the time between the two images with "
            "--pulse-separation, or with --dt if the fields follow one another at that time."
        )
    source = (
        "--pulse-separation"
        if settings.pulse_separation
        else "the file"
        if field.pulse_separation
        else "--dt"
    )
    notes.facts.setdefault("Displacements", f"divided by {interval:g} s, from {source}")
    return length / interval
