"""The report of ``derive``: each quantity's own part, in the order in which they were asked for.

A part is a module with ``sections(result)``, ``METHOD``, ``REFERENCES``, ``FINDINGS`` and
``REMEDIES``.
"""

from importlib import import_module
from typing import Any

from uqflow.core.result import Result
from uqflow.report.figures import Section
from uqflow.report.quoting import quantity
from uqflow.report.verdict import Remedies
from uqflow.report.wording import Wording

_PARTS = {
    "vorticity": "derive_gradients",
    "statistics": "derive_statistics",
    "spectrum": "derive_spectrum",
    "meter": "derive_meter",
    "energy": "derive_energy",
    "wall-shear": "derive_wall",
}
_MODULES = {name: import_module(f"uqflow.report.{part}") for name, part in _PARTS.items()}

FINDINGS: Wording = {
    "source": ("Source", ""),
    "device": ("Computed on", ""),
    "grid_spacing": ("Spacing of the fitted grid", "m"),
    "velocity_length": ("Length scale of the fitted velocity", "m"),
    "frames_analysed": ("Frames analysed", ""),
    **dict.fromkeys(("source_input_sha256", "source_not_covered", "first_frame")),
    **dict.fromkeys(("field_budget", "field_budget_keys")),
    **{key: words for part in _MODULES.values() for key, words in part.FINDINGS.items()},
}
REMEDIES: Remedies = {
    "noise": "Lower the velocity's noise, or average more recordings.",
    **{key: words for part in _MODULES.values() for key, words in part.REMEDIES.items()},
}


def _parts(result: Result) -> list[Any]:
    return [_MODULES[name] for name in dict.fromkeys(result.settings["quantities"])]


def headlines(result: Result) -> list[tuple[str, str, str]]:
    """A field's size and uncertainty, where there is no measurand to lead with."""
    if result.measurands or "rms_vorticity" not in result.findings:
        return []
    size, std = (quantity(result.findings[f"rms_vorticity{part}"], "s-1") for part in ("", "_std"))
    return [("RMS vorticity", size, f"RMS standard uncertainty of a node {std}")]


def sections(result: Result) -> list[Section]:
    return [section for part in _parts(result) for section in part.sections(result)]


def methods(result: Result) -> tuple[str, list[str]]:
    parts = _parts(result)
    references = [reference for part in parts for reference in part.REFERENCES]
    return " ".join(part.METHOD for part in parts), list(dict.fromkeys(references))
