"""Planar PIV: vectors from particle images, each with its uncertainty.

The folders are the stages of the method, and each imports only those before it: `grids`,
`imaging`, `search`, `refinement`, `uncertainty`, `survey`, `results`. `analysis.analyse` runs them.
Before `results`, lengths are in pixels and time is in pulse separations. Work on pixels runs on the
device; work on cells and vectors, which are far fewer, runs on the host.
"""

from uqflow.correlation.analysis import analyse
from uqflow.correlation.measurement import Measurement
from uqflow.correlation.settings import CorrelationSettings

__all__ = ["CorrelationSettings", "Measurement", "analyse"]
