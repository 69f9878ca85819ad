"""A column's heading, as the name and the unit that it states."""

import re
from dataclasses import dataclass

from uqflow.formats.text.cells import plain

# Units that are recognised without brackets. Any other needs them, or it would eat part of a name.
_LENGTH = r"[kcmµμun]?m|in|inch|ft|px|pix|pixels?"
_TIME = r"[mµμun]?s|m?sec|min|hr?"
_VOLUME = r"[mcdµμu]?l|(?:[cdm]?m|ft)\^?[3³]|cc|gal"
_PRESSURE = r"[hkm]?pa|[mk]?bar[ga]?|psi[gad]?|torr|atm|(?:[cm]?m|in)[ _]?(?:h[2₂]o|hg|w[cgs])"
_OTHER = r"m?lp[msh]|gpm|cfm|slpm|sccm|[km]?g|[km]?n|m?v|ma|k?hz|rpm|°[cf]|deg[cf]?|%|pct|ppm"
_UNIT = re.compile(
    rf"(?P<top>{_PRESSURE}|{_VOLUME}|{_LENGTH}|{_TIME}|{_OTHER}|counts|pulses)"
    rf"(?:(?:\s*/\s*|[_ ]per[_ ]|_)(?P<bottom>(?:{_TIME}|{_LENGTH}|frame)\^?[23²³]?)"
    rf"|[ ·*](?:{_TIME})(?:\^?-[12]|⁻[¹²]))?"
    rf"|(?P<amount>{_VOLUME}|[cm]?m(?=p))p?(?P<time>s|min|h)",
    re.IGNORECASE,
)
_BRACKETS = re.compile(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)")
_COVERAGE_FACTOR = re.compile(r"[,;\s_]*(?<![a-z])k\s*=\s*(\d+(?:[.,]\d+)?)[,;\s]*", re.IGNORECASE)
_PROBABILITY = re.compile(r"[,;\s]*(?:p\s*=\s*)?9\d(?:[.,]\d+)?\s*%[,;\s]*")
_FUNCTION = re.compile(r"^(u|std|k|dof)\s*\(([^()]+)\)", re.IGNORECASE)
_BEFORE_UNIT = re.compile(r"\s+in\s+|_in_|\s*[/,]\s*|[\s_]+")
_FULL_WIDTH = str.maketrans("（）［］／", "()[]/")
_NO_UNIT = re.compile(r"[-–—\s]*|units?:?", re.IGNORECASE)


@dataclass(frozen=True)
class Heading:
    """``U (L/min, k = 2)`` has the name ``U``, the unit ``L/min`` and the coverage factor 2.

    ``name`` keeps its letter case, and has underscores between its words. A heading without a
    unit has the unit ``""``.
    """

    name: str
    unit: str = ""
    coverage_factor: float | None = None

    @property
    def key(self) -> str:
        return plain(self.name)


def name_key(name: str) -> str:
    """A name without its letter case and its way of joining words."""
    return re.sub(r"[\s_-]+", "_", plain(name))


def is_unit(text: str) -> bool:
    """Whether a cell is a common unit, anything in brackets, or a mark for having no unit."""
    return any(form.fullmatch(text) for form in (_UNIT, _BRACKETS, _NO_UNIT))


def unit_in(cell: str) -> str:
    """The unit that a cell states, without brackets; empty for a dash."""
    if found := _BRACKETS.fullmatch(cell := cell.strip()):
        cell = (found[1] or found[2] or "").strip()
    return "" if _NO_UNIT.fullmatch(cell) else cell


def split_heading(text: str) -> Heading:
    """Reads ``p (Pa)``, ``p [Pa]``, ``p / Pa``, ``p in Pa``, ``p_Pa``, ``Q_L_min`` and ``u(p)``."""
    text = " ".join(text.translate(_FULL_WIDTH).split()).strip("'\"#*\ufeff ")
    factor = None
    if stated := _COVERAGE_FACTOR.search(text):
        factor = float(stated[1].replace(",", "."))
        text = _PROBABILITY.sub("", _COVERAGE_FACTOR.sub("", text))
    if (of := _FUNCTION.match(text)) and re.fullmatch(r"[\w ]+", of[2]) and not is_unit(of[2]):
        text = f"{of[1]}_{of[2]}{text[of.end() :]}"
    units = [unit for found in _BRACKETS.finditer(text) if (unit := unit_in(found[0]))]
    name, unit = _BRACKETS.sub(" ", text).strip(" /,"), units[-1] if units else ""
    if not unit:
        name, unit = _without_bare_unit(name)
    return Heading(re.sub(r"[\s_.-]+", "_", name).strip("_"), unit, factor)


def _without_bare_unit(text: str) -> tuple[str, str]:
    """The name and the longest ending that is a unit, which is respelled with a slash."""
    for gap in _BEFORE_UNIT.finditer(text):
        if gap.start() and (found := _UNIT.fullmatch(text, gap.end())):
            top, bottom = found["top"] or found["amount"], found["bottom"] or found["time"]
            return text[: gap.start()], f"{top}/{bottom}" if bottom else found[0]
    return text, ""
