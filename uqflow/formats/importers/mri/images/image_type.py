"""The vendors' words for a magnitude and a phase, in DICOM's Image Type and in sidecars."""

from typing import Literal

Kind = Literal["phase", "magnitude", "angiogram", "other"]
"""An angiogram is a magnitude in which only moving fluid is bright."""


def kind_from_words(words: set[str]) -> Kind | None:
    """What the values of Image Type, in upper case, say that an image is."""
    if words & {"P", "PHASE", "VELOCITY MAP", "PHASE MAP", "PHASE_MAP"}:
        return "phase"
    if words & {"R", "I", "REAL", "IMAGINARY", "PROJECTION IMAGE", "MIP"}:
        return "other"
    if words & {"MAG", "MSUM", "M_PCA"}:
        return "angiogram"
    if words & {"M", "MAGNITUDE"}:
        return "magnitude"
    return "phase" if "VELOCITY" in words else None
