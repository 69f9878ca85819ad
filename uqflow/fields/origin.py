"""What a method passes on about its result, to the method that takes it further."""

from dataclasses import dataclass, field

from uqflow.core.result import Level, Result
from uqflow.uncertainty.source import Source

POWERS_IN_VELOCITY = {"length": 1.0, "time": -1.0}
"""Tracks measure a length over a time. A scan measures the velocity itself."""


@dataclass(frozen=True)
class Origin:
    """What the step before knew about its own result.

    Attributes
    ----------
    kind : ``"mri-ut"``, ``"ptv-uq"`` or ``"table"``.
    provenance : that result's own input, hash and version.
    warnings : its warnings, each with its level.
    scales : errors of scale, each with what it scales: all ``"length"`` or all ``"time"``. A
        source's ``input_std`` is the relative standard uncertainty.
    not_covered : errors that it left out, in words.
    """

    kind: str
    provenance: dict[str, str] = field(default_factory=dict)
    warnings: tuple[tuple[str, Level], ...] = ()
    scales: tuple[tuple[str, Source], ...] = ()
    not_covered: tuple[str, ...] = ()

    def repeat_in(self, result: Result) -> None:
        """Give the next step's ``result`` this one's provenance and warnings."""
        result.findings["source"] = self.kind
        result.findings |= {f"source_{key}": value for key, value in self.provenance.items()}
        prefix = "" if self.kind == "table" else f"From {self.kind}: "
        for message, level in self.warnings:
            result.warn(prefix + message, level)
