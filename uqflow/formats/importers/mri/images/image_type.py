"""The vendors' words for a magnitude and a phase, in DICOM's Image Type and in sidecars."""

from typing import Literal

Kind = Literal["phase", "magnitude", "angiogram", "other"]
"""An angiogram is a magnitude in which only moving fluid is bright."""

ONLY_ANGIOGRAM = (
    "The only magnitude is an angiogram, in which static tissue is dark. Export the anatomical "
    "magnitude too, so that noise and background phase can be measured."
)

# The vendors' own letters come first. The standard's words are often wrong beside them: Philips
# marks magnitudes REAL, Siemens marks angiograms MAGNITUDE, and dcm2niix may add PHASE to all.
_WORDS: tuple[tuple[set[str], Kind], ...] = (
    ({"P", "VELOCITY MAP", "PHASE MAP", "PHASE_MAP"}, "phase"),
    ({"R", "I", "PROJECTION IMAGE", "MIP"}, "other"),
    ({"MAG", "MSUM", "M_PCA"}, "angiogram"),
    ({"M"}, "magnitude"),
    ({"PHASE"}, "phase"),
    ({"REAL", "IMAGINARY"}, "other"),
    ({"MAGNITUDE"}, "magnitude"),
    ({"VELOCITY"}, "phase"),
)


def kind_from_words(words: set[str]) -> Kind | None:
    """What the values of Image Type and of its likes, in upper case, say that an image is."""
    kind = next((kind for marks, kind in _WORDS if words & marks), None)
    return "angiogram" if kind == "magnitude" and "PCA" in words else kind
