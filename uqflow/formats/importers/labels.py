"""A column's label, as the quantity and the unit that it names."""

import re

from uqflow.formats.text.cells import plain

_LENGTH = r"(?:[mcµμun]?m|px|pix|pixels?|in|inch)"
_TIME = r"(?:[mµμu]?s|sec)"
_BARE_UNIT = re.compile(
    rf"(.+?)[\s_/,]+(?:in\s+)?({_LENGTH}(?:(?:\s*/\s*|_per_|_|p)(?:{_TIME}|frame|dt)|\s*s\^?-1)?|{_TIME})"
)
_BRACKETED = re.compile(r"(.+?)\s*[\[(]([^\[\]()]*)[\])]")


def split_label(label: str) -> tuple[str, str | None]:
    """``"Velocity u [m/s]"`` as ``("velocityu", "m/s")``; also ``x (mm)``, ``X mm``, ``u_m_s``."""
    name, unit = plain(label).strip("'\"#% "), None
    while found := _BRACKETED.fullmatch(name):
        name, unit = found[1], unit or found[2].strip(" -")
    if found := _BARE_UNIT.fullmatch(name):
        bare = re.sub(rf"(?:_per_|_|(?<=m)p)(?={_TIME}$|frame|dt)", "/", found[2])
        name, unit = found[1], unit or bare
    return re.sub(r"[\s_.-]", "", name), unit or None
