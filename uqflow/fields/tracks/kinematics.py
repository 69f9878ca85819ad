"""Each particle's velocity and acceleration, from its own track.

Around a frame, a track is a parabola plus a wiggle plus noise. The wiggle is what a random
acceleration with a smooth spectrum adds beyond the parabola. Its time scale and the noise are
measured on the tracks, and the parabola is then found by generalised least squares. So no window
or degree has to be chosen: far frames count as much as the wiggle allows, and gaps and the ends of
tracks need no rule of their own. Times here are in frames.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize, special

from uqflow.fields.grid import Floats, Indices
from uqflow.fields.tracks.particles import ABSENT, Particles

# Noise averages out over neighbouring particles, but they share the wiggle. So the fit guards
# against it as if its variance were this many times as large.
_SHARED_BY = 20.0
_LONGEST_TUNED, _MOST_TUNED = 9, 3000  # frames of a window, and windows
_REACH = (3, 8)  # frames to either side
# Degrees of freedom of the Student distribution that keeps wrong links out of the tuning.
_TAILS = 6.0
_IMPLAUSIBLE = 1e-4  # a track whose misfit is less probable is trusted less
_MOST_CORRELATION = 0.9
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class TrackModel:
    """How tracks wiggle, and how noisy they are.

    Attributes
    ----------
    acceleration : the RMS of one component, in m per frame².
    time_scale : that over the RMS of its rate of change, in frames.
    noise : ``(3,)``, the position noise along each axis over the particles' own std.
    correlation : of that noise between successive frames.
    """

    acceleration: float
    time_scale: float
    noise: Floats
    correlation: float

    def wiggle(self, times: Floats) -> Floats:
        """The covariance ``(time, time)`` in m² of a track less its Taylor parabola at time 0."""
        rates = np.geomspace(0.03, 30, 30) / self.time_scale
        power = rates * (1 + (rates * self.time_scale) ** 2 / 3) ** -3.0
        size = self.acceleration * np.sqrt(power / power.sum()) / rates**2
        angle = np.outer(times, rates)
        even, odd = angle**2 / 2 - 2 * np.sin(angle / 2) ** 2, np.sin(angle) - angle
        return np.asarray((even * size**2) @ even.T + (odd * size**2) @ odd.T)

    def persistence(self, times: Floats) -> Floats:
        """The correlation ``(time, time)`` of the position noise."""
        return np.asarray(self.correlation ** np.abs(times[:, None] - times))


@dataclass(frozen=True)
class Motion:
    """The particles of one frame whose tracks have three frames near it, in SI.

    Vectors are ``(n, 3)`` and covariances ``(n, 3, 3)``. ``truncation`` is the std of the error
    that the wiggle leaves in the acceleration; the covariances hold the noise.
    """

    position: Floats
    velocity: Floats
    velocity_cov: Floats
    acceleration: Floats
    acceleration_cov: Floats
    truncation: Floats


def tune_tracks(particles: Particles) -> TrackModel:
    """Find the `TrackModel` under which the tracks' departures from parabolas are most probable.

    Where tracks are too short to show these, the stated noise stands, and the time scale is half
    the time in which the acceleration would turn the velocity over.
    """
    length = int(np.clip(np.percentile(particles.lengths, 60), 3, _LONGEST_TUNED))
    while not len(rows := _whole_windows(particles, length)):
        length -= 1
    times = np.arange(length) - (length - 1) / 2
    position = particles.position[rows] - particles.position[rows[:, :1]]
    variance = np.einsum("nwaa->na", particles.covariance[rows]) / length
    _, speed, acceleration = np.einsum("kw,nwa->kna", np.linalg.pinv(_parabola(times)), position)
    size = _robust_rms(acceleration) + float(np.sqrt(variance.mean())) * 1e-3
    swing = _robust_rms(speed - np.median(speed, axis=0))
    usual = float(np.clip(swing / size / 2, 0.5, 1e3))
    if length == 3:
        return TrackModel(size, usual, np.ones(3), 0.0)
    curvature, typical = np.linalg.pinv(_parabola(times))[2], np.median(variance, axis=0)
    contrasts = linalg.null_space(_parabola(times).T)
    left = np.einsum("wk,nwa->nak", contrasts, position)
    seen = np.sqrt(np.median(left[..., -1] ** 2 / variance, axis=0)) / 0.6745 + 1e-3

    def model(x: Floats) -> TrackModel:
        """From the logarithm of the time scale, the correlation, and the noise's logarithms."""
        trial = TrackModel(size, usual * np.exp(x[0]), np.exp(x[2:]), x[1])
        # Noise is part of the accelerations that were measured.
        added = curvature @ trial.persistence(times) @ curvature * np.mean(typical * trial.noise**2)
        return replace(trial, acceleration=float(np.sqrt(max(size**2 - added, 0.1 * size**2))))

    def cost(x: Floats) -> float:
        trial = model(x)
        signal, noise = (
            contrasts.T @ c(times) @ contrasts for c in (trial.wiggle, trial.persistence)
        )
        ratios, axes = linalg.eigh(signal, noise)
        total = np.maximum(ratios, 0) + (variance * trial.noise**2)[..., None]
        misfit = np.sum((left @ axes) ** 2 / total, axis=(1, 2))
        freedom = total[0].size
        spread = np.log(total).sum() + 3 * len(left) * np.linalg.slogdet(noise)[1]
        fit = spread + (_TAILS + freedom) * np.log1p(misfit / _TAILS).sum()
        # Weak preferences settle what short tracks cannot tell apart.
        doubt = x[0] ** 2 + (x[1] / 0.3) ** 2 + particles.is_stated * np.sum(x[2:] ** 2)
        return float(fit / len(left) + 0.01 * doubt)

    start = np.r_[0.0, 0.1, np.log(seen)]
    bounds = [(-4, 4), (0, _MOST_CORRELATION), *((each - 8, each + 3) for each in start[2:])]
    return model(optimize.minimize(cost, start, method="L-BFGS-B", bounds=bounds, tol=1e-6).x)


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


def _parabola(times: Floats) -> Floats:
    return np.column_stack([np.ones_like(times), times, times**2 / 2])


def _robust_rms(values: Floats) -> float:
    """The RMS without the few wild values that wrong links give."""
    size = np.abs(values)
    return float(np.sqrt(np.mean(np.minimum(size, 3 * np.percentile(size, 80)) ** 2)))


def motion_in(particles: Particles, model: TrackModel, frame: int) -> Motion:
    """Fit the track of every particle of one frame."""
    reach = int(np.clip(np.ceil(1.5 * model.time_scale), *_REACH))
    offsets = np.arange(max(-reach, -frame), min(reach + 1, particles.frames - frame))
    rows = particles.windows(np.flatnonzero(particles.frame == frame), offsets)
    rows = rows[np.sum(rows != ABSENT, axis=1) > 2]
    parts = np.array_split(rows, len(rows) // _ROWS_AT_ONCE + 1)
    fits = [_fit_windows(particles, model, offsets, part) for part in parts]
    return Motion(*(np.concatenate(field) for field in zip(*fits, strict=True)))


def _fit_windows(
    particles: Particles, model: TrackModel, offsets: Indices, rows: Indices
) -> tuple[Floats, ...]:
    """The fields of `Motion`, for windows ``(n, offset)``. Each axis is fitted on its own."""
    times, seen, dt = offsets.astype(float), (rows != ABSENT)[:, None], particles.dt
    own = rows[:, np.flatnonzero(offsets == 0)[0]]
    path = (particles.position[rows] - particles.position[own, None]).swapaxes(1, 2) * seen
    std = np.sqrt(np.einsum("nwaa->naw", particles.covariance[rows])) * model.noise[:, None] * seen
    wiggle, persistence = model.wiggle(times), model.persistence(times)
    covariance = std[..., None] * persistence * std[..., None, :]
    covariance += _SHARED_BY * wiggle * (seen[..., None] & seen[..., None, :])
    covariance += np.eye(len(times)) * (~seen[..., None] + 1e-13 * covariance)
    design = np.broadcast_to(_parabola(times) * seen[..., None], (*path.shape, 3))
    weighted = np.linalg.solve(covariance, np.concatenate([design, path[..., None]], axis=-1))
    transposed = weighted[..., :3].swapaxes(-1, -2)
    gain = np.linalg.solve(transposed @ design, transposed)  # (n, axis, term, time)
    terms = (gain @ path[..., None])[..., 0]

    # A track that fits far worse than it should has a wrong link in it.
    left = path - (design @ terms[..., None])[..., 0]
    misfit = np.sum(left * weighted[..., 3], axis=(1, 2))
    freedom = np.maximum(3 * (seen[:, 0].sum(axis=1) - 3), 1)
    doubt = np.where(misfit > special.chdtri(freedom, _IMPLAUSIBLE), misfit / freedom, 1.0)

    size = np.sqrt(np.einsum("naa->na", particles.covariance[own]))
    between_axes = particles.covariance[own] / (size[:, :, None] * size[:, None])
    effects = (gain * std[:, :, None]).transpose(2, 0, 1, 3)  # (term, n, axis, time)
    noise = effects @ persistence @ effects.swapaxes(-1, -2) * between_axes * doubt[:, None, None]
    truncation = np.maximum(np.sum(gain @ wiggle * gain, axis=-1), 0)
    return (
        particles.position[own] + terms[..., 0],
        terms[..., 1] / dt,
        (noise[1] + np.eye(3) * truncation[..., 1, None]) / dt**2,
        terms[..., 2] / dt**2,
        noise[2] / dt**4,
        np.sqrt(truncation[..., 2]) / dt**2,
    )
