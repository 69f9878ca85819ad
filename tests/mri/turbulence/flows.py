"""A turbulent jet in a pipe, behind a nozzle, and its scans. None of this is the engine's code."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, special
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from uqflow.mri.measurement import Measurement

GOLDEN = (1 + 5**0.5) / 2
_CORNERS = [np.roll([GOLDEN, sign, 0], shift) for shift in range(3) for sign in (1, -1)]
ICOSA6 = np.array([[0, 0, 0], *_CORNERS]) / np.hypot(GOLDEN, 1)
SIMPLE = np.eye(4, 3, -1)
STRESSES = ("uu", "uv", "uw", "vv", "vw", "ww")


def entry(tensor, name):
    return tensor["uvw".index(name[0]), "uvw".index(name[1])]


@dataclass(frozen=True)
class Jet:
    """The mean flow is prescribed, and the stresses are those that its momentum balance needs.

    The nozzle ends at 0 on the axis, and its core obeys Bernoulli's equation. Behind it the jet
    fades over ``length``. No stress acts on the wall. Lengths are in m, and the pressure is over
    the density. With ``is_turbulent`` false the signal is that of the mean flow alone.
    """

    area_ratio: float = 3.0
    flow: float = 2e-4
    radius: float = 0.012
    length: float = 0.03
    layer: float = 0.0005
    voxel: float = 0.002
    shape: tuple = (16, 16, 56)
    nozzle_at: float = -0.024
    tilt: float = 0.0
    tissue: float = 0.3
    is_turbulent: bool = True

    @cached_property
    def _tables(self):
        x, r = np.arange(-0.06, 0.15, 5e-4)[:, None], np.linspace(1e-6, self.radius, 161)

        def outward(values):
            return cumulative_trapezoid(values * r, r, initial=0)

        def along(values):
            return np.gradient(values, x[:, 0], axis=0)

        def section_mean(values):
            return outward(values)[:, -1:] * 2 / self.radius**2

        def edged(edge, layer):
            return special.erfc((r - edge + 1.5 * self.layer) / layer / 2**0.5) / 2

        throat, behind = self.radius / self.area_ratio**0.5, np.maximum(x, 0)
        wall = throat + (self.radius - throat) * np.sin(np.pi / 2 * np.clip(x / 0.022, -1, 0)) ** 2
        spread = np.hypot(self.layer, 0.12 * behind)
        jet = edged(wall, spread) * np.where(x > 0, edged(self.radius, self.layer), r < wall)
        rate = self.flow / (2 * np.pi)
        core = rate / outward(edged(wall, self.layer) * (r < wall))[:, -1:]
        core = np.where(x > 0, core[x <= 0][-1], core) * np.exp(-((behind / self.length) ** 2))
        rest = edged(self.radius, self.layer) * (x > 0)
        u = core * jet
        u += rest * (rate - outward(u)[:, -1:]) / np.maximum(outward(rest)[:, -1:], 1e-30)
        v = -along(outward(u)) / r
        axial = u * along(u) + v * np.gradient(u, r, axis=1)
        radial = u * along(v) + v * np.gradient(v, r, axis=1)
        start, flux = np.searchsorted(x[:, 0], 1e-9) - 1, section_mean(u**2)
        mean = np.where(x > 0, -(core[start] ** 2) / 2 + flux[start] - flux, -(core**2) / 2)
        onset, across = np.tanh(behind / 0.004) ** 2, 0 * u
        for _ in range(2):  # the pressure's change across the pipe and the stress affect each other
            force = axial + along(across)
            shear = -outward(force - section_mean(force)) / r * onset
            across = -cumulative_trapezoid(radial + along(shear), r, initial=0) * onset
            across = ndimage.gaussian_filter1d(across - section_mean(across), 6, axis=0)
        normal = 2.5 * ndimage.gaussian_filter1d(abs(shear), 20, axis=1) * (1 - (r / r[-1]) ** 6)
        wall = np.where(x > 0, self.radius, wall) + 0 * r
        return x[:, 0], r, [wall, u, v, shear, normal, mean + across - normal]

    @property
    def axis(self):
        return Rotation.from_euler("z", self.tilt).apply([1, 0, 0])

    def at(self, points):
        """At ``points`` (…, xyz): fluid, velocity (3, …), stresses (3, 3, …) and pressure."""
        x, r, tables = self._tables
        s = points @ self.axis
        out = points - s[..., None] * self.axis
        distance = np.linalg.norm(out, axis=-1) + 1e-12
        places = [(s - self.nozzle_at - x[0]) / (x[1] - x[0]), distance / (r[1] - r[0])]
        wall, u, v, shear, normal, pressure = (
            ndimage.map_coordinates(table, places, order=1, mode="nearest") for table in tables
        )
        fluid, out = distance < wall, np.moveaxis(out, -1, 0) / distance
        axis = self.axis.reshape(3, *[1] * s.ndim)
        stress = shear * (axis[:, None] * out + axis * out[:, None])
        stress += np.multiply.outer(np.eye(3), normal)
        stress *= fluid * self.is_turbulent
        return fluid, (u * axis + v * out) * fluid, stress, pressure

    def _points(self, finer):
        axes = [(np.arange(n * finer) - n * finer // 2) * self.voxel / finer for n in self.shape]
        return np.stack(np.meshgrid(*axes, indexing="ij")[::-1], axis=-1)

    @cached_property
    def truth(self):
        return self.at(self._points(1))

    def drop(self, first, second):
        """The pressure at one place on the axis less that at another, over the density."""
        return -np.diff(self.at(np.outer([first, second], self.axis))[3]).item()

    def kspace(self, moments):
        """The middle of the spectrum of a grid three times as fine."""
        fluid, velocity, stress, _ = self.at(self._points(3))
        spread = np.einsum("ei,ij...,ej->e...", moments, stress, moments)
        signal = np.exp(1j * np.tensordot(moments, velocity, 1) - spread / 2)
        signal *= np.where(fluid, 1, self.tissue)
        space = (1, 2, 3)
        whole = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(signal, space), axes=space), space)
        middle = [slice(3 * n // 2 - n // 2, 3 * n // 2 - n // 2 + n) for n in self.shape]
        return whole[:, *middle] / 27 / np.prod(self.shape) ** 0.5

    def scan(self, kspace, moments, noise, seed):
        added = np.random.default_rng(seed).normal(0, noise, (*kspace.shape, 2)) @ [1, 1j]
        return Measurement(
            (kspace + added).astype(np.complex64),
            ("encoding", "kz", "ky", "kx"),
            pixel_size=self.voxel,
            noise_std=noise,
            fluid=self.truth[0],
            moments=moments,
        )
