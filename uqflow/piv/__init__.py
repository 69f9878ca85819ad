"""Pressure from PIV, with its uncertainty (Azijli et al.)."""

from uqflow.piv.measurement import Measurement

__all__ = ["Measurement"]
