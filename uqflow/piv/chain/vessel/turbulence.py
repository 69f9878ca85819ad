"""The turbulent stresses that a scan did not measure, seen in the curl that they leave.

Behind a stenosis, shear stresses hand the jet's momentum to the slow fluid at the wall. Weights
that favour the core take the jet's whole slowing for a rise of pressure. But those stresses vanish
at the wall, and so drop out of the momentum balance over a whole cross-section. That is what the
least squares gives with even weights. So where the flow is turbulent and not speeding up, the
gradient is replaced by that of the evenly weighted pressure. Flow that speeds up is smooth, and
keeps the core's weights, which the wall's voxels disturb less.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np

from uqflow.compute.blocks import block_rng
from uqflow.fields.grid import Floats
from uqflow.piv.chain.vessel.lumen_pressure import CORE_POWER, LumenPressure
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.excess import excess_variance
from uqflow.uncertainty.source import Source

UNMEASURED = Source("turbulence", "Turbulent stresses that were not measured")
_SHARE = 0.1
"""Of the core's work, what the wall's voxels can leave unaccounted for in laminar flow."""
_FRICTION = 0.03
"""Darcy's factor of a smooth pipe. A loss that is no greater is not a jet's."""
_SIGNIFICANCE = 6.0
"""In stds of the noise. From six noisy copies, chance passes this in 0.05% of frames."""
_BALANCE_ERROR = 0.1
"""Of the balance's correction. It trusts the wall's voxels, and leaves out the wall's friction."""
_NORMAL_OVER_SHEAR = 2 / 3 / 0.3
"""A shear layer's shear stress is 0.3 of its kinetic energy, of which a normal stress is 2/3."""
_NORMAL_ERROR = 1.5
"""Of that estimate. It rests on the least stress that explains the curl, and may be far too low."""
_SAMPLES, _PURPOSE = 8, 41


@dataclass(frozen=True)
class Turbulence:
    """What the mean flow shows of its turbulence.

    Attributes
    ----------
    method : the pressure's, with the balance over cross-sections.
    seen : ``(frame, 1)``, from 0 where the flow is laminar to 1.
    due : ``(frame, 1)``, the share of the lost work that neither noise nor laminar flow explains.
    correction : what the balance adds to the pressure where it is fully seen, ``(node, frame, 1)``
        in Pa.
    shear : the size of the missing shear stress, ``(node, frame, 1)`` in m²/s².
    has_normal : whether the normal stresses were measured.
    """

    method: LumenPressure
    seen: Floats
    due: Floats
    correction: Floats
    shear: Floats
    has_normal: bool

    @classmethod
    def of(
        cls, method: LumenPressure, copies: Floats, diameter: float, has_normal: bool
    ) -> Self | None:
        """None if the flow shows no turbulence.

        ``copies`` is ``(component, node, frame, 1 + n)`` in m/s: the cleaned velocity, and n copies
        of it with further noise. The lumen is ``diameter`` voxels wide.

        Turbulence shows as work that the core does against a force which no pressure can give.
        Friction at the wall does such work too, but leaves none in the convective term.
        """
        velocity, core = copies[..., :1], (method.laminar_speed**CORE_POWER)[:, None, None]
        convective = method.convective_gradient(copies)
        gradient = method.gradient(velocity, method.differences)
        missing = method.unbalanced(gradient)

        def work(force: Floats) -> Floats:
            return np.asarray(np.sum(copies[..., : force.shape[-1]] * force, axis=0))

        # Noise alone makes the core seem to speed up by well under half of this RMS.
        slowing = work(convective)
        scale = np.sqrt(method.pooled(slowing**2, 1, core)) + 1e-300
        mean_slowing = method.pooled(slowing, 1, core)
        in_copies = np.clip(1 + 2 * mean_slowing / scale, 0, 1)
        is_slowing = in_copies[..., :1]
        gross = is_slowing * np.abs(mean_slowing[..., :1])
        lost, unbalanced = is_slowing * work(missing), work(method.unbalanced(convective))
        by_convection = is_slowing * unbalanced

        # A frame is turbulent if that work stands out from noise and from what laminar flow leaves.
        totals = np.sum(core * by_convection, axis=0)
        noise = np.sqrt(np.mean((totals[:, 1:] - totals[:, :1]) ** 2, axis=1, keepdims=True))
        total = np.minimum(totals[:, :1], np.sum(core * lost, axis=0))
        # Noise picks the voxels that seem to slow, and then seems to do work in them. That bias
        # grows at least as the noise's std, which is √2 times as large in the copies.
        rise = np.sum(core * in_copies * unbalanced, axis=0)[:, 1:].mean(axis=1, keepdims=True)
        total = total - np.maximum(rise - totals[:, :1], 0) / (np.sqrt(2) - 1)
        squares, width = np.sum(velocity**2, axis=0), diameter * method.domain.grid.mean_spacing
        friction = _FRICTION * method.density * squares**1.5 / (2 * width)
        # As the flow reverses its own friction is nil, so the mean over the frames counts.
        laminar = _SHARE * np.sum(core * gross, axis=0) + np.sum(core * friction, axis=0).mean()
        seen = _ramp(total, np.maximum(_SIGNIFICANCE * noise, laminar))
        due = np.sqrt(excess_variance(np.maximum(total - laminar, 0), noise**2)) / (
            abs(total) + 1e-300
        )
        if not (seen.any() or due.any()):
            return None
        # The same test over a diameter leaves the laminar parts of a long vessel as they are.
        lost_nearby = method.pooled(by_convection[..., :1], diameter, core)
        is_near = _ramp(lost_nearby, _SHARE * method.pooled(gross, diameter, core))
        balance = seen * is_slowing * is_near

        shear = method.least_stress(balance * missing / (method.density or 1.0))
        # The fastest fluid has not yet been mixed with any other.
        mixed = 1 - squares / (squares.max(axis=0) + 1e-300)
        shear = np.sqrt(method.pooled(shear**2, diameter / 6)) * mixed
        correction = -method.integrate(is_slowing * is_near * missing)
        return cls(method.including(balance=balance), seen, due, correction, shear, has_normal)

    @property
    def normal_pressure(self) -> Floats:
        """The pressure −ρR of normal stresses R that go with the shear, if none were measured."""
        normal = self.method.density * _NORMAL_OVER_SHEAR * self.shear * (not self.has_normal)
        return -self.method.domain.levelled(normal[..., 0])[..., None]

    def effect(self, diameter: float, seed: int) -> Effect:
        """The error that is left in the pressure ``(frame, node)``.

        It has three parts: the balance's own; that of `normal_pressure`; and the pressure that
        shear stresses of the size seen, but of unknown orientation, give where the vessel is not
        straight. A slice does not hold a whole cross-section, so its balance may be off by as
        much as it corrects. Where the flow is only partly seen to be turbulent, the correction is
        either all due or not at all. What is due but too noisy to be corrected counts in full.
        """
        method, ndim = self.method, self.method.domain.grid.ndim
        undecided = np.maximum(np.sqrt(self.seen * (1 - self.seen)), self.due - self.seen)
        doubt = np.hypot(self.seen * (_BALANCE_ERROR if ndim == 3 else 1), undecided)
        modes = [(doubt * self.correction).T, _NORMAL_ERROR * self.normal_pressure.T]
        rng, pairs = block_rng(seed, _PURPOSE), list(combinations(range(ndim), 2))
        for _ in range(_SAMPLES):
            white = rng.standard_normal((len(self.shear), len(pairs)))
            unit = method.pooled(white, diameter / 6)
            unit *= method.core[:, None] / np.sqrt(np.mean(np.sum(unit**2, axis=1)))
            stresses = {pair: self.shear * unit[:, [n], None] for n, pair in enumerate(pairs)}
            modes.append(method.of_force(method.force_of_stresses(stresses)).T / _SAMPLES**0.5)
        return Effect.of_modes(UNMEASURED, np.concatenate(modes))


def _ramp(value: Floats, start: Floats) -> Floats:
    """0 up to ``start``, and 1 from twice that on."""
    return np.asarray(np.clip(value / (start + 1e-300) - 1, 0, 1))
