"""A frame's pressure at the measured velocities, with its probes and forces."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from uqflow.fields.grid import Flags, Floats
from uqflow.piv.pressure.gas import Gas
from uqflow.piv.pressure.momentum import Momentum
from uqflow.piv.pressure.scalars import Scalars
from uqflow.piv.propagation.response import Response

_NEWTON_STEPS = 6  # for a gas's level; each doubles the digits


@dataclass(frozen=True)
class Solution:
    """The solution of ``momentum`` for the velocities ``means``.

    Errors are propagated to the incompressible solution. In a ``gas`` they are then multiplied by
    `density_ratio`, which `weights` includes.

    Attributes
    ----------
    measured : the incompressible solution without the pressures that the settings state, in Pa.
    pressure : the whole, ``(node,)`` in Pa. ``tap`` is its value at the tap.
    functionals : ``(scalar, node)``, which turns it into the probes, differences and forces.
    determined : flags the scalars that have a value.
    """

    momentum: Momentum
    means: dict[int, Floats]
    gas: Gas
    tap: float
    measured: Floats
    pressure: Floats
    scalars: Scalars
    functionals: sparse.csr_array
    determined: Flags

    @classmethod
    def of(
        cls, response: Response, gas: Gas, tap: float, scalars: Scalars, body: Flags
    ) -> "Solution":
        """``body`` flags the measured nodes that are inside a body."""
        momentum = response.momentum
        measured = response.pressure(response.nominal.source)[:, 0]
        pressure = levelled(momentum, measured, gas, tap)
        functionals = scalars.functionals(momentum.geometry.poisson, body)
        return cls(momentum, response.means, gas, tap, measured, pressure, scalars, *functionals)

    @property
    def values(self) -> Floats:
        return np.where(self.determined, self.functionals @ self.pressure, np.nan)

    @property
    def density_ratio(self) -> Floats | float:
        ratio: Floats | float = self.gas.density_ratio(self.pressure)
        return ratio

    @property
    def weights(self) -> sparse.csr_array:
        """``(scalar, node)``, from errors of the incompressible solution to the scalars'."""
        return sparse.csr_array(self.functionals * self.density_ratio)

    def from_given(self, on_sides: Floats, at_tap: float) -> Floats:
        """What these changes of the pressure on the sides and at the tap add to that solution."""
        poisson, ratio = self.momentum.geometry.poisson, self.gas.density_ratio
        return poisson.stated_pressure(
            on_sides / ratio(poisson.boundaries.given), at_tap / ratio(self.tap)
        )


def levelled(momentum: Momentum, measured: Floats, gas: Gas, tap: float) -> Floats:
    """The pressure ``(node,)`` in Pa, from the ``measured`` part and those that are stated."""
    poisson = momentum.geometry.poisson
    sides = poisson.boundaries
    q = measured + poisson.stated_pressure(gas.enthalpy(sides.given), gas.enthalpy(tap))
    for _ in range(_NEWTON_STEPS * (gas.absolute is not None)):  # p, not q, has the stated level
        pressure = gas.pressure(q)
        excess = sides.reference @ (pressure - sides.tapped * tap)
        q = q - sides.floating @ (excess / (sides.reference @ gas.density_ratio(pressure)))
    return np.asarray(gas.pressure(q))
