"""The pressure of a gas that flows without loss or heat exchange (isentropic flow).

In such a flow the enthalpy h obeys ∇h = −Du/Dt. So the incompressible solution, taken with the
density ρ₀, is q = ρ₀·(h − h₀), and the pressure follows from q node by node. The state 0 is the
gas's where the pressure reads zero.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.piv.settings import PivSettings

AIR_SOUND_SPEED = 343.0  # m/s, at 20 °C
_VACUUM = 1e-9  # the least pressure or enthalpy, as a share of the state 0's


@dataclass(frozen=True)
class Gas:
    """An ideal gas with the ``absolute`` pressure p₀ = ρ₀c₀²/γ in Pa; None if incompressible.

    All other pressures, and q, are in Pa relative to p₀.
    """

    absolute: float | None = None
    gamma: float = 1.4

    def pressure(self, q: Any) -> Any:
        """p/p₀ + 1 = (1 + q/(n·p₀))ⁿ, with n = γ/(γ − 1)."""
        if self.absolute is None:
            return q
        n = self.gamma / (self.gamma - 1)
        return self.absolute * np.expm1(n * self._log(q / n))

    def enthalpy(self, pressure: Any) -> Any:
        """q, the inverse of `pressure`."""
        if self.absolute is None:
            return pressure
        n = self.gamma / (self.gamma - 1)
        return n * self.absolute * np.expm1(self._log(pressure) / n)

    def density_ratio(self, pressure: Any) -> Any:
        """ρ/ρ₀, which is also dp/dq."""
        return 1.0 if self.absolute is None else np.exp(self._log(pressure) / self.gamma)

    def _log(self, change: Any) -> Any:
        return np.log1p(np.maximum(change / self.absolute, _VACUUM - 1))


def gas_of(settings: PivSettings) -> Gas:
    if settings.sound_speed is None or settings.density is None:
        return Gas()
    gamma = settings.heat_capacity_ratio
    return Gas(settings.density * settings.sound_speed**2 / gamma, gamma)
