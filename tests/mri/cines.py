"""Cines of an artery in textured tissue, from spins on a finer grid than the image's.

Each line of k-space can come from its own heartbeat, and each frame can have its own lines. Nothing
here is shared with the engine.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from tests.mri.scans import gaussian
from uqflow.mri import Measurement

VENC, PIXEL, PERIOD, SPINS = 1.5, 2e-3, 0.9, 3


def lines_by_frame(frames, size, acceleration, rng, centre=2):
    """``(frame, ky)``: a few central lines, and others at random with a falling density."""
    distance = np.abs(np.arange(size) - size // 2 + 0.5)
    order = rng.exponential(size=(frames, size)) * (1 + (distance / (0.2 * size)) ** 2)
    order[:, distance < centre / 2] = 0
    return order.argsort(axis=1).argsort(axis=1) < size // acceleration


@dataclass
class Cine:
    """``beats`` ``(ky,)`` multiplies the flow in each line. ``motion`` is in pixels."""

    seed: int = 0
    size: int = 48
    frames: int = 12
    coils: int = 4
    snr: float = 30
    radius: float = 5.5
    peak: float = 1.0
    motion: float = 0.0
    vein: bool = False
    background: float = 0.04

    def __post_init__(self):
        rng, size = np.random.default_rng([self.seed, 7]), self.size
        self.along = (np.arange(size * SPINS) - (SPINS - 1) / 2) / SPINS - size // 2
        self.y, self.x = y, x = np.ix_(self.along, self.along)
        self.centre = rng.uniform(-2.5, 2.5, 2)
        texture = gaussian_filter(rng.normal(size=(size * SPINS,) * 2), 1.2 * SPINS)
        self.tissue = (0.4 + 0.07 * texture / texture.std()) * (np.hypot(y / 0.42, x / 0.45) < size)
        offset, *slopes = self.background * rng.normal(size=4)
        self.eddy = offset + 2 * (slopes[0] * y + slopes[1] * x + slopes[2] * x * y / size) / size
        places = 0.7 * np.exp(2j * np.pi * (np.arange(self.coils) + 0.3) / self.coils)
        offsets = (x + 1j * y) / size - places[:, None, None]
        maps = np.exp(1j * np.angle(offsets)) / (0.1 + abs(offsets) ** 2)
        self.maps = (
            maps / np.median(np.linalg.norm(maps, axis=0)) if self.coils > 1 else 1 + 0 * maps
        )
        times = np.arange(self.frames) / self.frames
        pulse = np.exp(-(((times - 0.25 - rng.uniform(-0.03, 0.03)) / 0.11) ** 2))
        self.wave = self.peak * (pulse - 0.1 * np.exp(-(((times - 0.5) / 0.06) ** 2)) + 0.02)

    def squared_radius(self, frame):
        y0, x0 = (
            self.centre + self.motion * np.sin(2 * np.pi * frame / self.frames) * np.r_[0.8, 0.6]
        )
        return ((self.y - y0) ** 2 + (self.x - x0) ** 2) / self.radius**2

    def velocity(self, frame):
        """Of the artery's spins. The profile is blunter in systole."""
        exponent = 1.5 + abs(self.wave[frame]) / self.peak
        return self.wave[frame] * np.maximum(1 - self.squared_radius(frame) ** exponent, 0)

    def kspace(self, frame, factor=1.0):
        """``(encoding, coil, ky, kx)`` without noise, with the flow times ``factor``."""
        lumen, velocity = self.squared_radius(frame) < 1, self.velocity(frame) * factor
        density = np.where(lumen, 1 + 0.1 * self.wave[frame] * self.vein, self.tissue)
        if self.vein:
            squares = ((self.y - 0.26 * self.size) ** 2 + (self.x - 2) ** 2) / 12
            wave = -0.3 + 0.2 * np.cos(4 * np.pi * frame / self.frames + 1)
            density = np.where(squares < 1, 0.8, density)
            velocity = velocity + wave * np.maximum(1 - squares, 0)
        phases = np.stack([0 * velocity, np.pi / VENC * velocity + self.eddy]) + 0.02 * self.x
        waves = np.outer(np.arange(self.size) - self.size // 2, self.along) / self.size
        dft = (np.exp(-2j * np.pi * waves) / (SPINS * self.size**0.5)).astype(np.complex64)
        return (
            dft @ ((density * np.exp(1j * phases))[:, None] * self.maps).astype(dft.dtype) @ dft.T
        )

    @property
    def flow_rates(self):
        return np.array([self.velocity(f).sum() for f in range(self.frames)]) * (PIXEL / SPINS) ** 2

    @property
    def mask(self):
        inside = np.any([self.squared_radius(f) < 1 for f in range(self.frames)], axis=0)
        return inside.reshape(self.size, SPINS, self.size, SPINS).mean(axis=(1, 3)) > 0.5

    def scan(self, lines=None, beats=None, noisy=True):
        """With the ``lines`` ``(frame, ky)`` alone, and each line's flow times ``beats`` (ky,)."""
        kspace = np.array([self.kspace(frame) for frame in range(self.frames)])
        if beats is not None:  # a polynomial in the factor, through five of them
            factors = np.linspace(beats.min(), beats.max(), 5)
            known = np.array([[self.kspace(f, a) for f in range(self.frames)] for a in factors])
            weights = np.vander(beats, 5) @ np.linalg.inv(np.vander(factors))
            kspace = np.einsum("ya,afecyx->fecyx", weights, known)
        kspace = kspace + noisy * gaussian(kspace.shape, self.seed) / self.snr
        sampling = None
        if lines is not None:
            sampling = np.broadcast_to(lines[:, None, None, :, None], kspace.shape)
        return Measurement(
            (kspace if sampling is None else kspace * sampling).astype(np.complex64),
            ("frame", "encoding", "coil", "ky", "kx"),
            venc=VENC,
            pixel_size=PIXEL,
            period=PERIOD,
            noise_std=1 / self.snr,
            sampling=sampling,
            mask=self.mask,
        )
