"""Flows whose derived quantities are known in closed form, as noisy measurements."""

import numpy as np
from scipy.signal import lfilter

from uqflow.derive import DeriveSettings, analyse
from uqflow.fields.tracks.table import Tracks
from uqflow.piv import Measurement


def derived(source, *quantities, **settings):
    return analyse(source, DeriveSettings.parse({"quantities": quantities, **settings}))


def score(result, name, truth, where=...):
    """The share of 95% intervals that hold the truth, and the RMS std over the RMS error."""
    error, std = (result[name] - truth)[where], result[f"{name}_std"][where]
    known = np.isfinite(error + std)
    error, std = error[known], std[known]
    return np.mean(np.abs(error) <= 1.96 * std), np.sqrt(np.mean(std**2) / np.mean(error**2))


def lamb_oseen(core=2.5, noise=0.02, frames=20, nodes=25, seed=0, falling=False):
    """``core`` is in node spacings of 1 mm, and ``noise`` a share of the peak speed."""
    axis = (np.arange(nodes) - nodes / 2 + 0.3) * 1e-3
    y_axis = axis[::-1] if falling else axis
    x, y = np.meshgrid(axis, y_axis)
    squared, radius = x**2 + y**2, core * 1e-3
    rate = 100 * radius**2 / squared * -np.expm1(-squared / radius**2)
    vorticity = 200 * np.exp(-squared / radius**2)
    strain = np.abs(vorticity - 2 * rate)
    std = noise * np.max(rate * np.sqrt(squared))
    u, v = np.random.default_rng(seed).normal(0, std, (2, frames, *x.shape))
    vectors = Measurement(x=axis, y=y_axis, u=u - rate * y, v=v + rate * x, u_std=std, v_std=std)
    truth = {
        "vorticity": vorticity,
        "strain_rate": strain,
        "q_criterion": (vorticity**2 - strain**2) / 4,
    }
    return vectors, truth, squared <= radius**2


class Eddies:
    """Random solenoidal waves in a stream of 0.3 m/s along x, which last ``memory`` frames."""

    def __init__(self, seed, ndim=2, size=0.032, waves=40, memory=0.0):
        self.rng, self.memory = np.random.default_rng(seed), memory
        direction = self.rng.standard_normal((waves, ndim))
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        self.wavevector = direction * self.rng.uniform(1, 3, (waves, 1)) * 2 * np.pi / size
        across = self.rng.standard_normal((waves, ndim))
        across -= direction * np.sum(across * direction, axis=1, keepdims=True)
        self.amplitude = 0.05 * across / np.sqrt(waves)
        self.stress = self.amplitude.T @ self.amplitude
        self.mean = np.array([0.3, 0, 0][:ndim])

    def coefficients(self, frames):
        white = self.rng.standard_normal((frames + 500, len(self.amplitude), 2)) @ [1, 1j]
        kept = np.exp(-1 / self.memory) if self.memory else 0.0
        return lfilter([np.sqrt(1 - kept**2)], [1, -kept], white, axis=0)[500:]

    def velocity(self, coefficients, points):
        """``(point, component)``."""
        waves = (np.exp(1j * points @ self.wavevector.T) * coefficients).real
        return self.mean + waves @ self.amplitude

    def snapshots(self, frames, noise_share=0.5, nodes=32, stated=True, dt=None):
        axis = np.arange(nodes) * 1e-3
        points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        fields = np.array([self.velocity(each, points) for each in self.coefficients(frames)])
        std = float(np.sqrt(noise_share * np.trace(self.stress) / 2))
        u, v = np.moveaxis(self.rng.normal(fields, std), -1, 0).reshape(2, frames, nodes, nodes)
        known = {"u_std": std, "v_std": std} if stated else {}
        t = None if dt is None else dt * np.arange(frames)
        return Measurement(x=axis, y=axis, u=u, v=v, t=t, **known)

    def tracks(self, frames, particles=300, shear=0.0, noise=2e-6, dt=1e-3, size=0.032):
        """Particles that start anew when they leave the box. ``shear`` is ∂u/∂y."""
        position, track = self.rng.uniform(0, size, (particles, 3)), np.arange(particles)
        rows = []
        for frame, coefficients in enumerate(self.coefficients(frames)):
            rows.append((np.full(particles, frame), track, self.rng.normal(position, noise)))
            velocity = self.velocity(coefficients, position)
            velocity[:, 0] += shear * (position[:, 1] - size / 2)
            position = position + dt * velocity
            left = np.any((position < 0) | (position > size), axis=1)
            position, track = position % size, track + left * particles * (frame + 1) ** 2
        frame, track, position = map(np.concatenate, zip(*rows, strict=True))
        covariance = np.broadcast_to(noise**2 * np.eye(3), (len(frame), 3, 3))
        return Tracks(frame=frame, track=track, position=position, covariance=covariance, dt=dt)


def pipe(profile, radius=12.3, swirl=0.0, noise=1e-4, centre=0.2 + 0.35j):
    """A stereo plane across a pipe. ``profile`` takes x + iy in radii; ``radius`` is in nodes."""
    axis = np.arange(-int(radius) - 3, int(radius) + 4) * 1e-3
    x, y = np.meshgrid(axis, axis)
    z = ((x + 1j * y) * 1e3 - centre) / radius
    outside = np.abs(z) >= 1
    z[outside] = 0
    in_plane = 1j * z * swirl
    u, v, w = np.random.default_rng(0).normal([in_plane.real, in_plane.imag, profile(z)], noise)
    stds = dict.fromkeys(("u_std", "v_std", "w_std"), noise)
    return Measurement(x=axis, y=axis, u=u, v=v, w=w, mask=outside, **stds)
