"""Small measurements, and a Monte Carlo that shares no code with the engine."""

from dataclasses import replace

import numpy as np
from scipy import fft

from uqflow.piv import Measurement, PivSettings, analyse
from uqflow.simulate.piv import LambOseenCase, averaged, window_noise

CORE = 9.78  # Pa, the depth of the vortex on the paper's grid


def run(measurement, **settings):
    return analyse(measurement, PivSettings.parse(settings))


def doubts(result):
    """The warnings, but for the one that every single field gets."""
    return [text for text in result.warnings if not text.startswith("A single field")]


def line(measurand, source):
    """The contribution of the budget line whose name has these words."""
    (found,) = (each for each in measurand.budget if source in each.source)
    return found.contribution


def vortex(**case):
    measurement, truth = LambOseenCase(**case).simulate()
    return measurement, truth["pressure"][0]


def taylor_green(shape=(14, 16), frames=0, std=0.02, overlap=0.0, seed=None, **changes):
    """Decaying cells carried at (1, 0.3) m/s, and their pressure. A seed adds the noise."""
    y, x = np.linspace(0.3, 2.7, shape[0]), np.linspace(-0.4, 3.0, shape[1])
    t = 0.8 / shape[1] * np.arange(max(frames, 1))[:, None, None]
    drift, viscosity = ((1.0, 0.3), 0.05) if frames else ((0.0, 0.0), 0.0)
    a, b, decay = x - drift[0] * t, y[:, None] - drift[1] * t, np.exp(-2 * viscosity * t)
    u = drift[0] + decay * np.sin(a) * np.cos(b)
    v = drift[1] - decay * np.cos(a) * np.sin(b)
    pressure = 0.5 * decay**2 * (np.cos(2 * a) + np.cos(2 * b))
    if seed is not None:
        rng = np.random.default_rng(seed)
        for field in (*u, *v):
            field += std * window_noise(rng, shape, overlap)
    if not frames:
        u, v, pressure = u[0], v[0], pressure[0]
    measurement = Measurement(
        x=x,
        y=y,
        t=t.ravel() if frames else None,
        u=u,
        v=v,
        u_std=std,
        v_std=std,
        density=2.0,
        kinematic_viscosity=viscosity,
        window_overlap=overlap,
    )
    return replace(measurement, **changes), pressure


def random_eddies(seed, snapshots=100, wavelength=1.2, drift=1.0, size=32, std=0.02):
    """Snapshots of plane waves of one length, carried along x. Their mean pressure is zero."""
    rng, axis = np.random.default_rng(seed), np.linspace(0, 3, size)
    x, y = np.meshgrid(axis, axis)
    u, v = std * rng.standard_normal((2, snapshots, size, size))
    for angle, phase in rng.uniform(0, 2 * np.pi, (8, 2, snapshots, 1, 1)):
        wave = 0.15 * np.cos(
            2 * np.pi / wavelength * (x * np.cos(angle) + y * np.sin(angle)) + phase
        )
        u, v = u - np.sin(angle) * wave, v + np.cos(angle) * wave
    fields = {"u": u + drift, "v": v, "u_std": std, "v_std": std}
    return Measurement(x=axis, y=axis, density=1.0, **fields), np.zeros((size, size))


def as_means(measurement):
    fields = {name: getattr(measurement, name) for name in ("u", "v", "u_std", "v_std")}
    return replace(measurement, t=None, **averaged(fields))


def block(shape=(14, 16), rows=slice(5, 9), columns=slice(6, 10)):
    mask = np.zeros(shape, bool)
    mask[rows, columns] = True
    return mask


def without(measurement, missing):
    return replace(measurement, u=np.where(missing, np.nan, measurement.u))


def relative_error(result, truth):
    """std(error) / std(p), frame by frame."""
    return np.nanstd(result["pressure"] - truth, (-2, -1)) / np.std(truth, (-2, -1))


def rms(values, axis=None):
    return np.sqrt(np.nanmean(np.square(values), axis))


def plain_pressure(u, v, step, density):
    """Eq. 1 on a square grid with Bernoulli sides, for ``(sample, y, x)``."""
    (u_y, u_x), (v_y, v_x) = (np.gradient(c, step, axis=(1, 2), edge_order=2) for c in (u, v))
    a_x, a_y = u * u_x + v * u_y, u * v_x + v * v_y
    source = a_x[:, 1:-1, 2:] - a_x[:, 1:-1, :-2] + a_y[:, 2:, 1:-1] - a_y[:, :-2, 1:-1]
    source *= density * step / 2
    p = -density / 2 * (u**2 + v**2)
    source[:, 0] += p[:, 0, 1:-1]
    source[:, -1] += p[:, -1, 1:-1]
    source[:, :, 0] += p[:, 1:-1, 0]
    source[:, :, -1] += p[:, 1:-1, -1]
    waves = 2 - 2 * np.cos(np.pi * np.arange(1, u.shape[1] - 1) / (u.shape[1] - 1))
    modes = fft.dstn(source, 1, axes=(1, 2)) / np.add.outer(waves, waves)
    p[:, 1:-1, 1:-1] = fft.idstn(modes, 1, axes=(1, 2))
    return p


def plain_monte_carlo(measurement, samples, batch=10):
    """The pressure's mean and std under white noise."""
    rng, step = np.random.default_rng(1), measurement.x[1] - measurement.x[0]
    sums = np.zeros((2, *measurement.u.shape))
    for _ in range(samples // batch):
        noise = measurement.u_std * rng.standard_normal((2, batch, *measurement.u.shape))
        p = plain_pressure(
            measurement.u + noise[0], measurement.v + noise[1], step, measurement.density
        )
        sums += p.sum(axis=0), np.sum(p**2, axis=0)
    mean, square = sums / samples
    return mean, np.sqrt((square - mean**2) * samples / (samples - 1))
