"""Pressure from PIV, with its uncertainty (Azijli et al.).

In: a `Measurement` of velocity fields, and `PivSettings`. Out: a result with the pressure, its
uncertainty, and probes and forces with their budgets. `analyse` runs the stages, each a folder:
``vectors``, ``posterior``, ``pressure``, ``propagation``, ``averaging``,
``results``.
"""

from uqflow.piv.analysis import analyse
from uqflow.piv.measurement import Measurement
from uqflow.piv.settings import PivSettings

__all__ = ["Measurement", "PivSettings", "analyse"]
