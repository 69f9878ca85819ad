"""MRI images of flow in tubes, by routes that share nothing with the wall's model.

Lengths are in voxels unless a unit is given, and axes are z, y, x.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from uqflow.mri import MriSettings, analyse
from uqflow.mri.measurement import Measurement

VOXEL, VISCOSITY, DENSITY, PERIOD = 2e-3, 4e-6, 1060.0, 0.9


@dataclass
class Tube:
    """A straight tube, whose k-space is the Hankel transform of its cross-section.

    ``pulses`` holds the complex amplitudes of the mean velocity's harmonics, in m/s (Womersley).
    The steady part is 1 − (r/R)^``power``, with the mean velocity ``steady``. Fluid at rest is
    darker by the share ``inflow``, which fades over the speed ``refreshed``.
    """

    diameter: float = 10.0
    shape: tuple = (20, 28, 28)
    axis: tuple = (1.0, 0.45, 0.3)
    offset: tuple = (0.3, -0.2)
    steady: float = 0.3
    power: float = 2.0
    pulses: tuple = ()
    frames: int = 1
    tissue: float = 0.3
    venc: float = 1.0
    inflow: float = 0.0
    refreshed: float = 0.33

    @property
    def direction(self):
        return np.array(self.axis) / np.linalg.norm(self.axis)

    @property
    def radius(self):
        return self.diameter / 2 * VOXEL

    def speed(self, r, frame):
        """At the share ``r`` of the radius."""
        total = self.steady * (1 + 2 / self.power) * (1 - r**self.power)
        for n, amplitude in enumerate(self.pulses, 1):
            k = 1j**1.5 * self.radius * np.sqrt(2 * np.pi * n / PERIOD / VISCOSITY)
            mean = 1 - 2 * special.jv(1, k) / (k * special.jv(0, k))
            form = (1 - special.jv(0, k * r) / special.jv(0, k)) / mean
            total = total + (amplitude * form * np.exp(2j * np.pi * n * frame / self.frames)).real
        return total

    def shear(self):
        """The wall shear stress along the tube in each frame, in Pa."""
        slopes = [self.speed(1 - 1e-6, frame) / 1e-6 for frame in range(self.frames)]
        return DENSITY * VISCOSITY * np.array(slopes) / self.radius

    def energies(self):
        """The kinetic energy and the viscous loss within the image, in each frame."""
        r = (np.arange(2000) + 0.5) / 2000
        speeds = np.array([self.speed(r, frame) for frame in range(self.frames)])
        volume = np.pi * self.radius**2 * self.shape[0] * VOXEL / self.direction[0]
        slopes = np.gradient(speeds, r * self.radius, axis=1)
        parts = speeds**2 / 2, VISCOSITY * slopes**2
        return [DENSITY * volume * np.mean(2 * r * part, axis=1) for part in parts]

    def distance(self, indices):
        """From the axis, of ``indices`` ``(…, 3)``."""
        places = indices - np.array(self.shape) // 2 - (0, *self.offset)
        along = places @ self.direction
        return np.linalg.norm(places - along[..., None] * self.direction, axis=-1)

    def lumen(self):
        return self.distance(np.moveaxis(np.indices(self.shape), 0, -1)) < self.diameter / 2

    def images(self):
        """``(frame, encoding, z, y, x)``: the reference, then the encodings along x, y and z."""
        (depth, *sizes), direction = self.shape, self.direction
        ky, kx = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in sizes), indexing="ij")
        kz = -(ky * direction[1] + kx * direction[2]) / direction[0]
        z = np.arange(depth)[:, None, None] - depth // 2
        middle = np.array(sizes) // 2 + np.array(self.offset)
        turn = np.exp(1j * (kz * z - ky * middle[0] - kx * middle[1])) * (np.abs(kz) < np.pi)
        r, weights = special.roots_sh_legendre(96)
        size = np.sqrt(kz**2 + ky**2 + kx**2) * self.diameter / 2
        area = np.pi * self.diameter**2 / 4 / direction[0]
        hankel = special.j0(size[..., None] * r) * 2 * r * weights * area
        images = np.zeros((self.frames, 4, *self.shape), complex)
        for frame in range(self.frames):
            speed = self.speed(r, frame)
            level = 1 - self.inflow * np.exp(-np.abs(speed) / self.refreshed)
            for encoding, share in enumerate((0, *direction[::-1])):
                signal = level * np.exp(1j * np.pi * share * speed / self.venc) - self.tissue
                images[frame, encoding] = self.tissue + np.fft.ifft2(hankel @ signal * turn)
        return images


def through_kspace(fine, factor, ndim):
    """Images from the middle of the k-space of ones ``factor`` times finer, whose first sample is
    at the first voxel's centre."""
    for axis in range(-ndim, 0):
        size = fine.shape[axis] // factor
        waves = np.fft.fft(fine, axis=axis).take(np.fft.fftfreq(size, 1 / size).astype(int), axis)
        fine = np.fft.ifft(waves, axis=axis) / factor
    return fine


def noisy(images, snr, seed):
    parts = np.random.default_rng(seed).standard_normal((2, *images.shape))
    return images + (parts[0] + 1j * parts[1]) / snr


def kspace_of(images, ndim):
    axes = tuple(range(-ndim, 0))
    return np.fft.fftshift(
        np.fft.fftn(np.fft.ifftshift(images, axes), axes=axes, norm="ortho"), axes
    )


def scanned(images, venc, snr=30, seed=0, directions=("x", "y", "z"), ndim=3, **fields):
    """The result of mri-ut for noisy k-space of ``images`` ``(frame, encoding, …)``."""
    axes = ("frame", "encoding", "kz", "ky", "kx")
    scan = Measurement(
        kspace_of(noisy(images, snr, seed), ndim).astype(np.complex64),
        axes=axes[:2] + axes[-ndim:],
        venc=venc,
        pixel_size=VOXEL,
        noise_std=1 / snr,
        directions=directions,
        period=PERIOD if len(images) > 1 else None,
        **fields,
    )
    return analyse(scan, MriSettings())


def rendered(shape, flow, venc, tissue=0.3, factor=3):
    """Images ``(encoding, z, y, x)`` of any flow, through the k-space of a finer grid.

    ``flow(z, y, x)`` gives the depth into the fluid and the velocity along x, y and z.
    """
    places = np.ix_(*(np.arange(size * factor, dtype="f4") / factor - size // 2 for size in shape))
    depth, velocity = flow(*places)
    share = np.clip(depth * factor + 0.5, 0, 1)
    phases = [0, *(np.pi / venc * part * (depth > 0) for part in velocity)]
    fine = (tissue + share * (np.exp(1j * phase) - tissue) for phase in phases)
    return np.array([through_kspace(each.astype("c8"), factor, len(shape)) for each in fine])


def ring(z, y, x, bend=10.0, radius=4.5, peak=0.6):
    """A torus with a parabolic profile."""
    around = np.hypot(y - 0.3, x + 0.2) + 1e-6
    r = np.hypot(around - bend, z - 0.4)
    speed = peak * (1 - (r / radius) ** 2)
    return radius - r, (-speed * (y - 0.3) / around, speed * (x + 0.2) / around, 0 * speed)


def fork(z, y, x, radius=4.0, peak=0.6):
    """Two tubes that part at the image's middle, each with a parabolic profile."""
    side = np.abs(y - 0.2) - 0.5 * np.maximum(x + 6, 0)
    slope = 0.5 * (x > -6)
    r = np.hypot(side / np.hypot(1, slope), z - 0.3)
    speed = peak * (1 - (r / radius) ** 2) / np.hypot(1, slope)
    return radius - r, (speed, speed * slope * np.sign(y - 0.2), 0 * speed)
