"""The measured data's own result: the values that the uncertainties belong to."""

from dataclasses import dataclass

from uqflow.mri.acquisition.scan import Scan
from uqflow.mri.flow.velocity import OutputFunctionals
from uqflow.mri.operators.arrays import namespace, power
from uqflow.mri.reconstruction.solver import Reconstruction
from uqflow.mri.settings import MriSettings


@dataclass(frozen=True)
class Solved:
    """One frame of one slice: its data, its image, what is read from that, and its `misfit`."""

    frame: int
    slice: int
    scan: Scan
    reconstruction: Reconstruction
    outputs: OutputFunctionals
    misfit: float | None = None

    def seed(self, settings: MriSettings, purpose: int) -> tuple[int, ...]:
        """A key for `block_rng` that no other image or purpose has."""
        return settings.seed, self.frame, self.slice, purpose


def misfit(scan: Scan, made: Reconstruction) -> float | None:
    """The mean of |y − A x|² over the noise's, for an undersampled multi-coil image.

    It is just below 1 where the coil sensitivities describe the scan. It is larger where they do
    not, as when the body is wider than the field of view, or has moved. None for other images,
    whose residuals say nothing about the coils.
    """
    if made.name not in ("l1", "kt") or scan.encoding.is_full or scan.encoding.coils == 1:
        return None
    residuals = scan.samples - scan.encoding.forward(made.image[None, ...])[0, ...]
    return float(namespace(residuals).mean(power(residuals / scan.disturbance.gain))) / 2
