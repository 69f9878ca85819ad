"""The errors that the size of the voxels and the spacing of the frames leave in the pressure.

Each is estimated as the change in the pressure when one step of the method is done otherwise. Noise
changes it too, so the same is done to noisy copies, and their share is taken off.
"""

import numpy as np

from uqflow.fields.grid import Floats
from uqflow.fields.stencils import Scheme
from uqflow.piv.chain.domain import Differences, Integrator
from uqflow.piv.chain.gauges import Gauges
from uqflow.piv.chain.solution import Error
from uqflow.piv.chain.vessel.momentum import CORE_POWER, Momentum
from uqflow.piv.chain.vessel.timing import unseen_harmonics

WALL = "Resolution in space: partial volume at the wall"
DIFFERENCES = "Resolution in space: differences between voxels"
TIME = "Resolution in time"


def resolution_errors(momentum: Momentum, copies: Floats, gauges: Gauges) -> dict[str, Error]:
    """The three errors of resolution, by their names in the budget.

    ``copies`` is ``(component, node, frame, 1 + draws)`` in m/s: the measured velocity, and then
    that velocity with further noise added.
    """
    domain, timing, cleaned = momentum.domain, momentum.timing, momentum.cleaned(copies)
    gradient = momentum.gradient(cleaned, momentum.differences)
    pressure = momentum.integrate(gradient)

    # The wall's error grows with the share of the weight that lies on it. So two weightings show
    # what is left in the better one, as two step sizes do in Richardson's extrapolation.
    speed = momentum.laminar_speed
    flatter = momentum.integrate(gradient, integrator=Integrator(domain, speed))
    rim = momentum.at_wall
    usual, more = (float(np.average(rim, weights=speed**power)) for power in (CORE_POWER, 1))
    left = usual / max(more - usual, usual, 1e-12)
    along = _beyond_noise(left * (flatter - pressure), gauges)
    local = _at_the_wall(momentum, gradient, pressure)
    # The local part is independent between gauges, so each has a draw of its own.
    own = np.sqrt(local) @ gauges.weights.T
    draws = np.concatenate([along.draws, own[..., None] * np.eye(own.shape[-1])], axis=-1)
    errors = {WALL: Error(along.variance + local, draws * np.sqrt(draws.shape[-1]))}

    finer = Differences(domain, Scheme(momentum.order, reference=True))
    gradient = momentum.gradient(momentum.without_divergence(cleaned, finer), finer)
    errors[DIFFERENCES] = _beyond_noise(pressure - momentum.integrate(gradient, finer), gauges)

    if not timing.is_steady:
        impulse = momentum.integrate(-momentum.density * cleaned)
        if timing.period is None:
            errors[TIME] = _beyond_noise(timing.truncation @ impulse, gauges)
        else:
            noise = float(np.mean((impulse[..., 1:] - impulse[..., :1]) ** 2))
            errors[TIME] = Error.of(unseen_harmonics(impulse[..., 0], noise, timing.period), gauges)
    return errors


def _at_the_wall(momentum: Momentum, gradient: Floats, pressure: Floats) -> Floats:
    """The variance ``(frame, node)`` in Pa² that a voxel at the wall has of its own.

    Its pressure is reached from the core over half a step of its own gradient. That gradient is
    wrong by about as much as it disagrees with the pressure around it.
    """
    flat, spacing = pressure.reshape(len(pressure), -1), momentum.domain.grid.spacing
    slopes = np.array([along @ flat for along in momentum.differences.first])
    misfit = (gradient - slopes.reshape(gradient.shape)) * ~momentum.core[:, None, None]
    misfit *= (
        np.reshape(spacing, (-1, 1, 1, 1)) / 2 / np.sqrt(len(spacing))
    )  # a step along any axis
    seen = np.sum(misfit[..., 0] ** 2, axis=0).T
    noise = np.sum((misfit[..., 1:] - misfit[..., :1]) ** 2) / (misfit.shape[-1] - 1)
    return np.asarray(seen * max(1 - noise / (seen.sum() + 1e-300), 0))


def _beyond_noise(change: Floats, gauges: Gauges) -> Error:
    """The part of ``change[..., 0]`` that noise does not explain.

    ``change`` is ``(node, frame, 1 + draws)`` in Pa, of the measured data and of the noisy copies.
    The gauges keep one common factor, so that their differences stay those of one field.
    """
    seen = Error.of(change[..., :1], gauges)
    noise = Error.of(change[..., 1:] - change[..., :1], gauges)
    share = 1 - np.sum(noise.draws**2) / noise.draws.shape[-1] / (np.sum(seen.draws**2) + 1e-300)
    return Error(np.maximum(seen.variance - noise.variance, 0), seen.draws * max(share, 0) ** 0.5)
