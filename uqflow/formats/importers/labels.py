"""Splits a column's label into the quantity's name and its unit."""

import re

from uqflow.formats.text.cells import plain

_TYPOGRAPHY = str.maketrans("′（）［］／", "'()[]/")
_LENGTH = r"(?:[mcµμun]?m|px|pix|pixels?|in|inch)"
_TIME = r"(?:[mµμu]?s|sec)"
_PER = r"(?:\s*/\s*|_per_|_|p)"
_SQUARE = r"(?:\^?2|²)"
_BARE_UNIT = re.compile(
    rf"(.+?)[\s_/,]+(?:in\s+)?({_LENGTH}(?:{_PER}(?:{_TIME}|frame|dt)|\s*s\^?-1)?|{_TIME}"
    rf"|{_LENGTH}{_SQUARE}(?:{_PER}(?:{_TIME}|frame){_SQUARE}|\s*s\^?-2)"
    rf"|\({_LENGTH}/(?:{_TIME}|frame)\){_SQUARE})"
)
_BRACKETED = re.compile(r"(.+?)\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))")
# In "Std dev (U)" and "Covar (U,V)" the brackets name components, not a unit.
_COMPONENTS = re.compile(r"[uvw]'?(?:\s*[,;]?\s*[uvw]'?)?|v[xyz]")


def split_label(label: str) -> tuple[str, str | None]:
    """The name, in lower case without spaces or separators, and the unit if the label has one.

    ``"Velocity u [m/s]"`` gives ``("velocityu", "m/s")``. The forms ``x (mm)``, ``X mm`` and
    ``u_m_s`` are understood too. A leading minus and primes, as in ``-u'v'``, stay in the name.
    """
    name, unit = plain(label).translate(_TYPOGRAPHY).strip('"#% '), None
    if name.startswith("'"):
        name = name.strip("' ")
    while found := _BRACKETED.fullmatch(name):
        inner = (found[2] or found[3] or "").strip()
        if _COMPONENTS.fullmatch(inner) and len(found[1]) > 2:
            name = found[1] + re.sub("[,;]", "", inner)
            break
        name, unit = found[1], unit or inner.strip(" -")
    if found := _BARE_UNIT.fullmatch(name):
        bare = re.sub(rf"(?:_per_|_|(?<=[m2])p)(?={_TIME}2?$|frame|dt)", "/", found[2])
        name, unit = found[1], unit or bare
    return "-" * name.startswith("-") + re.sub(r"[\s_.-]", "", name), unit or None
