"""What a method passes on about its result, to the method that takes it further."""

from dataclasses import dataclass, field

from uqflow.core.result import Level
from uqflow.uncertainty.measurand import BudgetLine


@dataclass(frozen=True)
class Origin:
    """What the step before knew about its own result.

    Attributes
    ----------
    kind : ``"mri-ut"``, ``"ptv-uq"`` or ``"table"``.
    provenance : that result's own input, hash and version.
    warnings : its warnings, each with its level.
    scales : relative errors that all velocities share, as budget lines. The key says what each
        scales: ``"velocity"`` alone, all ``"length"``, all ``"time"``, or the ``"voxel"`` size.
    not_covered : errors that it left out, in words.
    """

    kind: str
    provenance: dict[str, str] = field(default_factory=dict)
    warnings: tuple[tuple[str, Level], ...] = ()
    scales: tuple[tuple[str, BudgetLine], ...] = ()
    not_covered: tuple[str, ...] = ()
