"""Volumetric particle tracking with an uncertainty for every particle."""

from uqflow.ptv.analysis import analyse
from uqflow.ptv.measurement import Camera, GivenParticles, Measurement
from uqflow.ptv.settings import PtvSettings

__all__ = ["Camera", "GivenParticles", "Measurement", "PtvSettings", "analyse"]
