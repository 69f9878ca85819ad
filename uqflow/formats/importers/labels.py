"""Splits a column's label into the quantity's name and its unit."""

import re

from uqflow.formats.text.cells import plain

_LENGTH = r"(?:[mcµμun]?m|px|pix|pixels?|in|inch)"
_TIME = r"(?:[mµμu]?s|sec)"
_BARE_UNIT = re.compile(
    rf"(.+?)[\s_/,]+(?:in\s+)?({_LENGTH}(?:(?:\s*/\s*|_per_|_|p)(?:{_TIME}|frame|dt)|\s*s\^?-1)?|{_TIME})"
)
_BRACKETED = re.compile(r"(.+?)\s*[\[(]([^\[\]()]*)[\])]")


def split_label(label: str) -> tuple[str, str | None]:
    """The name, in lower case without spaces or separators, and the unit if the label has one.

    ``"Velocity u [m/s]"`` gives ``("velocityu", "m/s")``. The forms ``x (mm)``, ``X mm`` and
    ``u_m_s`` are understood too.
    """
    name, unit = plain(label).strip("'\"#% "), None
    while found := _BRACKETED.fullmatch(name):
        name, unit = found[1], unit or found[2].strip(" -")
    if found := _BARE_UNIT.fullmatch(name):
        bare = re.sub(rf"(?:_per_|_|(?<=m)p)(?={_TIME}$|frame|dt)", "/", found[2])
        name, unit = found[1], unit or bare
    return re.sub(r"[\s_.-]", "", name), unit or None
