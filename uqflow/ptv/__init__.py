"""Volumetric particle tracking with an uncertainty for every particle.

The folders are the stages of the method, and each imports only those before it: `cameras`,
`imaging`, `linking`, `reconstruction`, `survey`, `uncertainty`, `tracking`, `results`.
`analysis.analyse` runs them. Equation and section numbers are those of Bhattacharya and Vlachos,
Exp. Fluids 61:197 (2020). Throughout, n counts particles and N cameras.
"""

from uqflow.ptv.analysis import analyse
from uqflow.ptv.measurement import Camera, GivenParticles, Measurement
from uqflow.ptv.settings import PtvSettings

__all__ = ["Camera", "GivenParticles", "Measurement", "PtvSettings", "analyse"]
