"""The measured data's own result: the values that the uncertainties belong to."""

from dataclasses import dataclass

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.acquisition.scan import load_scan
from uqflow.mri.flow.regions import Region, chosen_pixels, find_regions
from uqflow.mri.flow.solved import Solved
from uqflow.mri.flow.velocity import PhaseMap, Readout, phase_map
from uqflow.mri.measurement import Measurement
from uqflow.mri.reconstruction.choice import reconstruct
from uqflow.mri.reconstruction.held_out_noise import without_predictable_signal
from uqflow.mri.settings import MriSettings


@dataclass(frozen=True)
class Nominal(Solved):
    phases: PhaseMap
    regions: list[Region]

    def by_region(self, scalars: Array) -> Array:
        """The regions' mean phases among ``(…, scalar)``, as ``(…, component, region)``."""
        return self._phase_scalars(scalars)[..., : len(self.regions)]

    def pixel_scalars(self) -> tuple[Array, Array]:
        """Which scalars are the chosen pixels' phases, ``(component, pixel)``, and their real and
        imaginary parts, ``(2, encoding, pixel)``."""
        index = np.arange(self.readout.scalar_count)
        phases = self._phase_scalars(index)
        parts = index[phases.size :].reshape(2, len(self.readout.level), len(self.readout.chosen))
        return phases[:, len(self.regions) :], parts

    def _phase_scalars(self, scalars: Array) -> Array:
        shape = (len(self.phases.phase), self.readout.weights.shape[1])
        return scalars[..., : shape[0] * shape[1]].reshape(*scalars.shape[:-1], *shape)


def solve_nominal(
    measurement: Measurement,
    settings: MriSettings,
    frame: int,
    slice_: int,
    pattern: Array | None = None,
) -> Nominal:
    regions = find_regions(measurement, slice_, settings)
    chosen = chosen_pixels(measurement, settings)
    scan = load_scan(
        measurement, frame, slice_, settings.noise_std, pattern, without_predictable_signal
    )
    reconstruction = reconstruct(scan, settings)
    mask, static = (measurement.region(name, slice_) for name in ("mask", "static"))
    phases = phase_map(reconstruction.image, mask, static, settings)
    readout = Readout.of(reconstruction.image, phases, regions, chosen)
    return Nominal(frame, slice_, scan, reconstruction, readout, phases, regions)
