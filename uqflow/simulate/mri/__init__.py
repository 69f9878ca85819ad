"""Phase-contrast scans of known flows: a pipe, and a cardiac cine."""

from uqflow.simulate.case import Case
from uqflow.simulate.mri.cine import CineScan
from uqflow.simulate.mri.pipe import PipeScan

CASES: dict[str, type[Case]] = {"mri-pipe": PipeScan, "mri-cine": CineScan}
__all__ = ["CASES", "CineScan", "PipeScan"]
