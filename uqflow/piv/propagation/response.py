"""How the momentum equation answers to errors in the velocities."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from uqflow.compute.device import Device
from uqflow.fields.grid import Floats
from uqflow.piv.pressure.momentum import Momentum, PressureMap
from uqflow.piv.propagation.frame_effect import mean_square

_LEAST_NOISE_IN_SINGLE = 1e-3  # of the peak speed; rounding is then a ten-thousandth of the noise


@dataclass(frozen=True)
class Errors:
    """Realisations of the errors of a frame's inputs.

    ``velocity`` maps a frame's offset to ``(component, node, sample)`` in m/s. ``stress`` is
    ``(component, component, node, sample)`` in m²/s², if the Reynolds stresses are uncertain.
    They are on the device of the `Response` that takes them.
    """

    velocity: dict[int, Any]
    stress: Any = None

    def __add__(self, other: "Errors") -> "Errors":
        velocity = {at: each + other.velocity[at] for at, each in self.velocity.items()}
        stresses = [each.stress for each in (self, other) if each.stress is not None]
        return Errors(velocity, sum(stresses) if stresses else None)

    def taken(self, samples: Any) -> "Errors":
        velocity = {at: each[..., samples] for at, each in self.velocity.items()}
        return Errors(velocity, None if self.stress is None else self.stress[..., samples])

    def variances(self) -> dict[str, Floats]:
        """Of the frame's own velocity and stresses, by name."""
        return {k: mean_square(each) for k, each in named(self.velocity[0], self.stress).items()}


def named(velocity: Floats, stress: Floats | None = None) -> dict[str, Floats]:
    """The components ``u``, ``v``, … and ``uu``, ``uv``, … of a velocity and its stresses."""
    fields = dict(zip("uvw", velocity, strict=False))
    if stress is not None:
        pairs = zip(*np.triu_indices(len(stress)), strict=True)
        fields |= {"uvw"[a] + "uvw"[b]: stress[a, b] for a, b in pairs}
    return fields


@dataclass(frozen=True)
class Balance:
    """The right-hand side of the least squares, ``(node, batch)`` in Pa.

    ``rises`` holds, per axis, the pressure's rise from each node to the next; ``source`` is f.
    """

    rises: list[Any]
    source: Any

    def __sub__(self, other: "Balance") -> "Balance":
        rises = [own - others for own, others in zip(self.rises, other.rises, strict=True)]
        return Balance(rises, self.source - other.source)


class Response:
    """Evaluates ``momentum`` at the velocities ``means``, and at those plus draws of their errors.

    ``means`` maps a frame's offset to ``(component, node, 1)`` in m/s. The equation is not
    linearised: a change is the difference of two full evaluations. The work is done on ``device``,
    in ``float32`` or ``float64``, and the results stay there.
    """

    def __init__(
        self,
        momentum: Momentum,
        means: dict[int, Floats],
        precision: str = "float64",
        device: Device | None = None,
    ) -> None:
        self.momentum, self.means = momentum, means
        self._device, self._precision = device or Device(), precision
        self._map = PressureMap(momentum, self._device, precision)
        self._means = {at: self._put(means[at]) for at in momentum.offsets}
        self._stress = None if momentum.stress is None else self._put(momentum.stress[..., None])
        # The Eulerian equation is linear in the other frames, so their errors need no mean.
        self._linear = set() if momentum.trajectories else set(self._means) - {0}

    @cached_property
    def nominal(self) -> Balance:
        """The balance at the means."""
        return self._balance(self._means, self._stress)

    @cached_property
    def _undisturbed(self) -> Balance:
        zeros = {at: 0 * self._means[at] for at in self._linear}
        return self._balance(self._means | zeros, self._stress)

    def change(self, errors: Errors) -> Balance:
        """The balance with the errors, less the nominal one."""
        return self._balance(*self._disturbed(errors)) - self._undisturbed

    def pressure_change(self, errors: Errors) -> Any:
        """The pressure with the errors less the nominal one, ``(node, sample)`` in Pa."""
        return self.pressure(self.source_change(errors))

    def source_change(self, errors: Errors) -> Any:
        velocities, stress = self._disturbed(errors)
        source = self._map.source(self._map.forces(velocities, stress), velocities[0], stress)
        source -= self._undisturbed.source
        return source

    def pressure(self, source: Any) -> Any:
        return self._map.solver.pressure(source)

    def _disturbed(self, errors: Errors) -> tuple[dict[int, Any], Any]:
        velocities = {at: self._rounded(errors.velocity[at]) for at in self._means}
        velocities |= {
            at: m + velocities[at] for at, m in self._means.items() if at not in self._linear
        }
        if errors.stress is None:
            return velocities, self._stress
        return velocities, self._stress + self._rounded(errors.stress)

    def _balance(self, velocities: dict[int, Any], stress: Any) -> Balance:
        forces = self._map.forces(velocities, stress)
        return Balance(self._map.rises(forces), self._map.source(forces, velocities[0], stress))

    def _rounded(self, errors: Any) -> Any:
        if self._device.is_cpu:
            return self._put(errors)
        xp = self._device.xp
        return xp.astype(errors, getattr(xp, self._precision), copy=False)

    def _put(self, values: Floats) -> Any:
        return self._device.put(np.ascontiguousarray(values, self._precision))


def precision_for(momentum: Momentum, mean: Floats, noise: Floats) -> str:
    """Single precision, unless errors of the size of ``noise`` would drown in its rounding."""
    typical = np.sqrt(np.mean(np.square(noise)))
    enough = typical > _LEAST_NOISE_IN_SINGLE * np.abs(mean).max()
    return "float32" if enough and momentum.trajectories is None else "float64"
