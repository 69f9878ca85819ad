"""Pressure from PIV, with its uncertainty (Azijli et al.)."""

from uqflow.piv.analysis import analyse
from uqflow.piv.measurement import Measurement
from uqflow.piv.settings import PivSettings

__all__ = ["Measurement", "PivSettings", "analyse"]
