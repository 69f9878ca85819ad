"""The measured data's own result: the values that the uncertainties belong to."""

from dataclasses import dataclass

from uqflow.mri.acquisition.scan import Scan
from uqflow.mri.flow.velocity import Readout
from uqflow.mri.reconstruction.solver import Reconstruction
from uqflow.mri.settings import MriSettings


@dataclass(frozen=True)
class Solved:
    frame: int
    slice: int
    scan: Scan
    reconstruction: Reconstruction
    readout: Readout

    def seed(self, settings: MriSettings, purpose: int) -> tuple[int, ...]:
        """A key for `block_rng` that no other image or purpose has."""
        return settings.seed, self.frame, self.slice, purpose
