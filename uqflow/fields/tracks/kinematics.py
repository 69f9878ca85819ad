"""Each particle's velocity and acceleration, from the ``smoother`` and the noise that tracks show.

A table states no noise, or one that is too small. So the noise is tuned together with the tracks'
roughness. Times here are in frames.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize, special

from uqflow.fields.grid import Floats, Indices
from uqflow.fields.tracks import smoother
from uqflow.fields.tracks.particles import ABSENT, Particles
from uqflow.uncertainty.robust import robust_std

# Noise averages out over neighbouring particles, but they share what a parabola leaves. So the fit
# guards against that as if its variance were this many times as large.
_SHARED_BY = 20.0
_MOST_TUNED = 3000  # particles
_MOST_CORRELATION = 0.9


@dataclass(frozen=True)
class TrackModel:
    """How rough tracks are, and how noisy.

    ``noise`` ``(3,)`` is the position noise along each axis over the particles' stated std, and
    ``correlation`` is that of the noise in successive frames.
    """

    roughness: smoother.Roughness
    noise: Floats
    correlation: float

    @property
    def acceleration(self) -> float:
        """The RMS of one component, in m per frame²."""
        return float(np.sqrt(self.roughness.usual_power.sum()))

    @property
    def time_scale(self) -> float:
        """That over the RMS of its rate of change, in frames."""
        return self.acceleration / float(
            np.sqrt(self.roughness.usual_power @ smoother.FREQUENCIES**2)
        )


@dataclass(frozen=True)
class Motion:
    """The particles of one frame whose tracks have three frames near it, in SI.

    Vectors are ``(n, 3)`` and covariances ``(n, 3, 3)``. ``truncation`` is the std of the error
    that the fit itself leaves in the acceleration; the covariances hold the noise.
    """

    position: Floats
    velocity: Floats
    velocity_cov: Floats
    acceleration: Floats
    acceleration_cov: Floats
    truncation: Floats


def tune_tracks(particles: Particles) -> TrackModel:
    """Find the roughness and the noise under which the tracks are most probable.

    The search starts from the noise in their highest differences. Tracks of three frames have none,
    and then the stated noise stands.
    """
    rows = np.arange(0, len(particles.frame), len(particles.frame) // _MOST_TUNED + 1)
    length = next(
        (n for n in (7, 5, 4) if 10 * len(_whole_windows(particles, n)) > len(rows) / n), 0
    )
    if not length:
        noise = np.ones(3)
        return TrackModel(smoother.tune(partial(_windows, particles, rows, noise, 0.0)), noise, 0.0)
    whole = _whole_windows(particles, length)
    differences = np.diff(particles.position[whole], length - 1, axis=1)[:, 0]
    gain = np.sqrt(special.comb(2 * length - 2, length - 1))
    x = np.append(np.log(robust_std(differences / particles.std[whole[:, 0]], 0) / gain + 1e-3), 0)
    for _ in range(2):
        windows_of = partial(_windows, particles, rows, np.exp(x[:3]), x[3])
        roughness = smoother.tune(windows_of)
        windows = smoother.sample_of(windows_of(roughness.reach))

        def cost(
            x: Floats,
            windows: smoother.Windows = windows,
            roughness: smoother.Roughness = roughness,
        ) -> float:
            noisy = replace(windows, noise=[(particles.std * np.exp(x[:3]), x[3])])
            # Weak preferences settle what short tracks cannot tell apart.
            doubt = (x[3] / 0.3) ** 2 + particles.is_stated * np.sum(x[:3] ** 2)
            return float(0.005 * doubt - smoother.log_likelihood(noisy, roughness).sum())

        bounds = [*((each - 4, each + 3) for each in x[:3]), (0, _MOST_CORRELATION)]
        start, x = x, optimize.minimize(cost, x, bounds=bounds, tol=1e-3, options={"eps": 1e-4}).x
        if np.abs(x - start).max() < 0.2:
            break
    return TrackModel(roughness, np.exp(x[:3]), float(x[3]))


def _windows(
    particles: Particles, centres: Indices, noise: Floats, correlation: float, reach: int
) -> smoother.Windows:
    """Around those of the rows ``centres`` whose tracks have three frames within ``reach``."""
    offsets = np.arange(-reach, reach + 1)
    rows = particles.windows(centres, offsets)
    rows = rows[np.sum(rows != ABSENT, axis=1) > 2]
    return smoother.Windows(
        rows, offsets, particles.position, [(particles.std * noise, correlation)]
    )


def _whole_windows(particles: Particles, length: int) -> Indices:
    """Rows ``(window, length)`` of successive frames of one track, spread over the recording."""
    ahead = length - 1
    key, frame = particles.key, particles.frame
    first = slice(0, max(len(key) - ahead, 0))
    whole = (key[ahead:] - key[first] == ahead) & (frame[ahead:] - frame[first] == ahead)
    starts = np.flatnonzero(whole)
    return starts[:: len(starts) // _MOST_TUNED + 1, None] + np.arange(length)


def has_accelerations(particles: Particles) -> bool:
    """Whether a fair share of the particles is followed through three successive frames."""
    return bool(np.mean(particles.lengths > 2) > 0.3 and len(_whole_windows(particles, 3)))


def motion_in(particles: Particles, model: TrackModel, frame: int) -> Motion:
    """Fit the track of every particle of one frame."""
    roughness, dt, centres = model.roughness, particles.dt, np.flatnonzero(particles.frame == frame)
    windows = _windows(particles, centres, model.noise, model.correlation, roughness.reach)
    fitted = smoother.smooth(windows, roughness, guard=_SHARED_BY)
    # The truncation is later taken as shared between neighbours. An improbable violent class is one
    # track's own risk, so each track counts with its median class and not with the mean over all.
    median = np.sum(np.cumsum(fitted.probability, axis=1) < 0.5, axis=1)
    typical = replace(fitted, probability=np.eye(len(roughness.shares))[median])
    value, truncation = fitted.value(windows), typical.truncation(windows.offsets, roughness)

    # Each axis is fitted on its own, and their errors keep the correlation of the position's.
    own = windows.rows[:, roughness.reach]
    between_axes = particles.covariance[own] / (
        particles.std[own, :, None] * particles.std[own, None]
    )
    effects = fitted.gain * windows.gather(windows.noise[0][0]).T[:, None]
    persistence = smoother.persistence(windows.offsets, model.correlation)
    noise = effects @ persistence @ effects.swapaxes(-1, -2) * between_axes[:, None]
    return Motion(
        value[:, 0],
        value[:, 1] / dt,
        (noise[:, 1] + np.eye(3) * truncation[:, 1, :, None]) / dt**2,
        value[:, 2] / dt**2,
        noise[:, 2] / dt**4,
        np.sqrt(truncation[:, 2]) / dt**2,
    )
