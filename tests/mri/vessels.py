"""Cines of vessels whose fluid is not evenly bright, or which move, from spins on a finer grid."""

from dataclasses import dataclass

import numpy as np

from tests.mri.cines import PERIOD, PIXEL, VENC, Cine
from tests.mri.scans import gaussian
from uqflow.mri import Measurement, MriSettings, analyse

_SPINS = 3


@dataclass
class Vessel(Cine):
    """``jet`` is a jet's share of the radius, whose shear layer loses the share ``darkening`` of
    its signal. Fluid at rest has the brightness ``saturated``, and tissue ``surroundings`` times
    its usual one. ``lungs`` leaves only a ring of tissue. ``as_images`` stores what a scanner does.
    """

    coils: int = 1
    jet: float = 0.0
    darkening: float = 0.7
    saturated: float = 1.0
    surroundings: float = 1.0
    lungs: bool = False
    as_images: bool = False

    def velocity(self, frame):
        if not self.jet:
            return super().velocity(frame)
        squares = self.squared_radius(frame)
        return self.wave[frame] * np.exp(-((squares / self.jet**2) ** 2)) * (squares < 1)

    def kspace(self, frame, factor=1.0):
        squares, velocity = self.squared_radius(frame), self.velocity(frame)
        level = 1 - (1 - self.saturated) * np.exp(-np.abs(velocity) / 0.4)
        if self.jet:
            layer = np.exp(-(((np.sqrt(squares) - 1.1 * self.jet) / 0.22) ** 2))
            level = level * (1 - self.darkening * layer * (self.wave[frame] / self.peak) ** 2)
        tissue = self.tissue * self.surroundings
        if self.lungs:
            tissue = tissue * (np.hypot(self.y / 0.34, self.x / 0.37) > self.size)
        phases = np.stack([0 * velocity, np.pi / VENC * velocity + self.eddy])
        waves = np.outer(np.arange(self.size) - self.size // 2, self.along) / self.size
        dft = np.exp(-2j * np.pi * waves) / (_SPINS * self.size**0.5)
        return dft @ (np.where(squares < 1, level, tissue) * np.exp(1j * phases)) @ dft.T

    def analysed(self, seeded=False, **settings):
        kspace = np.array([self.kspace(frame) for frame in range(self.frames)])
        kspace += gaussian(kspace.shape, self.seed) / self.snr
        known = {"venc": VENC, "pixel_size": PIXEL, "period": PERIOD}
        if seeded:
            settings["seed_point"] = [tuple(np.rint(self.centre).astype(int) + self.size // 2)]
        else:
            known["mask"] = self.squared_radius(0)[1::_SPINS, 1::_SPINS] < 1
        if self.as_images:
            images = np.fft.fftshift(
                np.fft.ifft2(np.fft.ifftshift(kspace, (2, 3)), norm="ortho"), (2, 3)
            )
            images = np.abs(images).mean(1, keepdims=True) * np.exp(
                1j * np.angle(images * images[:, :1].conj())
            )
            scan = Measurement(image=images, axes=("frame", "encoding", "y", "x"), **known)
        else:
            axes = ("frame", "encoding", "ky", "kx")
            scan = Measurement(kspace, axes, noise_std=1 / self.snr, **known)
        return analyse(scan, MriSettings(**settings))

    @property
    def truths(self):
        rates = self.flow_rates
        return {"stroke_volume": rates.mean() * PERIOD, "peak_flow_rate": rates.max()}
