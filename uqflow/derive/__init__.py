"""``derive``: the quantities that people publish, from any method's velocities and error sources.

`flow` presents every kind of source as velocities along x, y and z. Each quantity is one module
with a function ``derive(flow, settings, runner, result)``, listed in `analysis`.
"""

from uqflow.derive.analysis import analyse
from uqflow.derive.settings import DeriveSettings

__all__ = ["DeriveSettings", "analyse"]
