"""The errors that the size of the voxels and the spacing of the frames leave in the pressure.

Each is estimated as the change in the pressure when one step of the method is done otherwise. Noise
changes it too, so the same is done to noisy copies, and their variance is taken off.
"""

import numpy as np

from uqflow.fields.grid import Floats
from uqflow.fields.stencils import Scheme
from uqflow.piv.chain.domain import Differences, Integrator
from uqflow.piv.chain.vessel.lumen_pressure import CORE_POWER, LumenPressure
from uqflow.piv.chain.vessel.timing import unseen_harmonics
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.excess import Pool, excess_variance
from uqflow.uncertainty.source import Source

WALL = Source("wall", "Resolution in space: partial volume at the wall")
DIFFERENCES = Source("discretisation", "Resolution in space: differences between voxels")
TIME = Source("time_resolution", "Resolution in time")

_PATTERNS = 15  # of signs, for the errors that the wall's voxels make independently


def resolution_effects(method: LumenPressure, cleaned: Floats) -> list[Effect]:
    """The errors of resolution in the pressure ``(frame, node)``, in Pa.

    ``cleaned`` is ``(component, node, frame, 1 + n)`` in m/s: the measured velocity, and then n
    copies of it with further noise added, each `LumenPressure.cleaned`.
    """
    domain, timing = method.domain, method.timing
    gradient = method.gradient(cleaned, method.differences)
    pressure = method.integrate(gradient)
    effects = [_of_the_wall(method, gradient, pressure)]

    finer = Differences(domain, Scheme(method.order, reference=True))
    reference = method.integrate(
        method.gradient(method.without_divergence(cleaned, finer), finer), finer
    )
    effects.append(Effect.of(DIFFERENCES, [_beyond_noise((pressure - reference).T)]))

    if not timing.is_steady:
        impulse = method.integrate(-method.density * cleaned)
        if timing.period is None:
            effects.append(Effect.of(TIME, [_beyond_noise((timing.truncation @ impulse).T)]))
        else:
            noise = float(np.mean((impulse[..., 1:] - impulse[..., :1]) ** 2))
            effects.append(
                Effect.of(TIME, unseen_harmonics(impulse[..., 0], noise, timing.period).T)
            )
    return effects


def _of_the_wall(method: LumenPressure, gradient: Floats, pressure: Floats) -> Effect:
    """The wall's error: one part along the vessel, and one that each voxel at the wall has alone.

    The first grows with the share of the least squares' weight that lies on the wall. So two
    weightings show what is left in the better one, as two steps do in Richardson's extrapolation.

    A voxel at the wall is reached from the core over half a step of its own gradient, along any one
    axis. That gradient is wrong by about as much as it disagrees with the pressure around it.
    """
    speed, spacing = method.laminar_speed, method.domain.grid.spacing
    flatter = method.integrate(gradient, integrator=Integrator(method.domain, speed))
    usual, more = (float(np.average(method.at_wall, weights=speed**n)) for n in (CORE_POWER, 1))
    along = _beyond_noise(usual / max(more - usual, usual, 1e-12) * (flatter - pressure).T)

    flat = pressure.reshape(len(pressure), -1)
    slopes = np.array([matrix @ flat for matrix in method.differences.first])
    misfit = (gradient - slopes.reshape(gradient.shape)) * ~method.core[:, None, None]
    steps = _beyond_noise(misfit.T * np.array(spacing) / 2, np.mean)
    local = np.sqrt(np.mean(steps**2, axis=-1) / _PATTERNS)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PATTERNS, 1, len(speed)))
    effect = Effect.of_modes(WALL, np.concatenate([along[None], signs * local]))
    return Effect(WALL, effect.variance, effect.errors.astype(np.float32))


def _over_frames(values: Floats) -> Floats:
    return np.asarray(values.mean(axis=0))


def _beyond_noise(changes: Floats, pool: Pool = _over_frames) -> Floats:
    """``changes[0]``, scaled down to the mean square that noise does not explain.

    ``changes`` is ``(1 + n, frame, node, ...)``: of the measured data, then of the noisy copies.
    ``pool`` takes the mean over the values that share one scale.
    """
    seen, noise = changes[0], np.mean((changes[1:] - changes[0]) ** 2, axis=0)
    return np.asarray(seen * np.sqrt(excess_variance(seen, noise, pool) / (pool(seen**2) + 1e-300)))
