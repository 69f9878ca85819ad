"""The last passes: deform, sum and solve, until the images match."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from uqflow.correlation.grids.lattice import Lattice
from uqflow.correlation.imaging.deformation import deformed
from uqflow.correlation.imaging.particles import Preparation
from uqflow.correlation.refinement.equations import Equations
from uqflow.correlation.refinement.products import CellSums, cell_sums
from uqflow.correlation.refinement.response import noise_area, response
from uqflow.correlation.refinement.scales import Estimate, estimate
from uqflow.correlation.search.passes import Predictor

_MOST_PASSES = 5
# The equations are linear enough within this many px, and so few cells may be left beyond that.
_LINEAR, _STRAGGLERS = 0.3, 0.002
_SMALLEST_CELL = 3  # px
# Particles straddle cells, so neighbouring cells' noise correlates: by this much times a particle's
# std over a cell's side. A lump of one sign would give 0.4, but a particle's noise is partly of
# opposite signs on its two flanks. The test of a uniform flow's bars fails without it.
_LEAK = 0.2


@dataclass(frozen=True)
class Refinement:
    """Refines with Gaussian windows whose std is a quarter of ``window`` px."""

    preparation: Preparation
    window: int

    @property
    def cells(self) -> Lattice:
        size = max(round(self.window / 4), _SMALLEST_CELL)
        return Lattice.of_cells(self.preparation.measurement.shape, size)

    @property
    def std(self) -> float:
        """The window's, in cells."""
        return self.window / 4 / self.cells.step

    @property
    def spot_variance(self) -> float:
        """Of a particle in the deformed images, in px²."""
        return self.preparation.particle_variance + self.preparation.blur

    @property
    def leak(self) -> float:
        """The correlation of the noise in neighbouring cells."""
        return float(_LEAK * self.spot_variance**0.5 / self.cells.step)

    def __call__(self, pair: Any, predictor: Predictor) -> tuple[Estimate, CellSums]:
        """The estimate for the particle images ``pair``, and the sums that it rests on."""
        cells, device = self.cells, self.preparation.device
        gains = response(self.std, self.leak)
        area = noise_area(self.preparation.taps, self.spot_variance)
        field = predictor.at(cells)
        for done in range(_MOST_PASSES):
            sums = cell_sums(deformed(pair, field, cells, device), cells, device)
            found = estimate(Equations.of(sums, field, cells), field, self.std, gains, area)
            unsettled = np.maximum(np.abs(found.displacement - field) - _LINEAR, 0)
            field = found.displacement
            if done and np.mean(unsettled[:, 2:-2, 2:-2] > 0) <= _STRAGGLERS:
                break
        # A cell that still moves may have as far again to go.
        return replace(found, wide_noise=found.wide_noise + unsettled**2), sums
