"""Undersampled multi-coil scans of a textured body with two vessels, in 2-D or 3-D.

The simulator's pipe is uniform, and so far easier to reconstruct than a person. Nothing here is
shared with the reconstruction.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

from tests.mri.scans import PIXEL, VENC, gaussian, to_kspace
from uqflow.mri import Measurement

SPACE = (-3, -2, -1)


def coordinates(shape):
    """z, y and x in fields of view."""
    return np.ix_(*((np.arange(n) - n // 2) / n for n in (1, *shape)[-3:]))


def body(shape, components, pulse=1.0, seed=0):
    """Images ``(encoding, z, y, x)``, the velocity ``(component, z, y, x)`` and vessel labels."""
    z, y, x = coordinates(shape)
    rng = np.random.default_rng(seed)
    inside = (z / 0.6) ** 2 + (y / 0.42) ** 2 + (x / 0.45) ** 2 < 1
    texture = gaussian_filter(rng.normal(size=inside.shape), 1.5, mode="wrap")
    density = inside * (0.5 + 0.08 * texture / texture.std())
    velocity, labels = np.zeros((3, *inside.shape)), np.zeros(inside.shape, int)
    vessels = ((-0.1, -0.14, 0.17, 0.9, (0.15, 0.1)), (0.14, 0.2, 0.11, -0.6, (-0.1, 0.15)))
    for label, (y0, x0, radius, peak, (lean_x, lean_y)) in enumerate(vessels, start=1):
        y0, x0 = rng.uniform(-0.015, 0.015, 2) + np.array([y0, x0])
        squared = ((y - y0 - lean_y * z) ** 2 + (x - x0 - lean_x * z) ** 2) / radius**2
        lumen = (squared < 1) & inside
        density[lumen], labels[lumen] = 1.0, label
        velocity += np.multiply.outer([lean_x, lean_y, 1], lumen * pulse * peak * (1 - squared))
    velocity = velocity[-components:]
    phase = np.concatenate([0 * velocity[:1], velocity]) * np.pi / VENC
    return density * np.exp(1j * (phase + 0.4 + 0.8 * x - 1.5 * y**2 + 0.5 * z)), velocity, labels


def coil_maps(shape, coils):
    """``(coil, z, y, x)``: loops round the body, in two rings if it has a depth."""
    z, y, x = coordinates(shape)
    if coils == 1:
        return np.ones((1, *np.broadcast(z, y, x).shape), complex)
    number = np.arange(coils)[:, None, None, None]
    offset = x + 1j * y - 0.62 * np.exp(2j * np.pi * (number + 0.3) / coils)
    height = z - 0.3 * (-1) ** number * (z.size > 1)
    maps = np.exp(1j * (np.angle(offset) + height)) / (0.08 + abs(offset) ** 2 + height**2) ** 1.2
    return maps / np.median(np.linalg.norm(maps, axis=0))


def pattern(shape, share, kind, centre=9, seed=0):
    """Centred, ``(kz, ky, kx)``. ``kind`` is points, lines or regular (every n-th line)."""
    full = (1, *shape)[-3:]
    drawn = full if kind == "points" else (*full[:2], 1)
    offsets = np.broadcast_arrays(*np.ix_(*(np.arange(n) - n // 2 for n in drawn)))
    middle = np.max(np.abs(offsets), axis=0) <= centre // 2 if centre else False
    if kind == "regular":
        lattice = (offsets[1] + offsets[0] * 2 + seed) % round(1 / share) == 0
        return np.broadcast_to(lattice | middle, full)
    radius = np.sqrt(sum((offset / n) ** 2 for offset, n in zip(offsets, drawn, strict=True)))
    order = np.random.default_rng(seed).exponential(size=drawn) * (1 + (radius / 0.2) ** 2)
    order = np.where(middle, 0, order)
    return np.broadcast_to(order <= np.quantile(order, share), full)


def body_scan(shape, coils, sampling=None, components=1, frames=1, snr=30, seed=0, **fields):
    """A scan whose mask is the middle plane's vessels, and its truth.

    The truth is the velocity ``(frame, component, z, y, x)`` and the lumen ``(z, y, x)``.
    """
    maps, kspace, velocities = coil_maps(shape, coils), [], []
    sampled = np.broadcast_to(True if sampling is None else sampling, (frames, *maps.shape[1:]))
    for frame in range(frames):
        pulse = 0.6 + 0.4 * np.cos(2 * np.pi * frame / frames)
        images, velocity, labels = body(shape, components, pulse, seed)
        clean = to_kspace((images[:, None] * maps).astype(np.complex64), SPACE)
        noisy = clean + gaussian(clean.shape, (seed, frame)) / snr
        kspace.append((noisy * sampled[frame]).astype(np.complex64))
        velocities.append(velocity)
    mask = labels * (np.arange(len(labels)) == len(labels) // 2)[:, None, None]
    scan = Measurement(
        np.reshape(kspace, (frames, components + 1, coils, *shape)),
        ("frame", "encoding", "coil", *("kz", "ky", "kx")[-len(shape) :]),
        venc=VENC,
        pixel_size=PIXEL,
        sampling=None if sampling is None else sampled.reshape(frames, 1, 1, *shape),
        noise=gaussian((coils, 4096), 999) / snr,
        mask=mask.reshape(shape),
        **fields,
    )
    return scan, np.array(velocities), labels > 0


def scan_of_images(images, labels, sampling, snr, seed=0):
    """One frame from coil images ``(encoding, coil, y, x)``; ``sampling`` is ``(1, ky, kx)``."""
    kspace = (to_kspace(images) + gaussian(images.shape, seed) / snr) * sampling
    return Measurement(
        kspace[None],
        ("frame", "encoding", "coil", "ky", "kx"),
        venc=VENC,
        pixel_size=PIXEL,
        sampling=sampling[0],
        noise=gaussian((images.shape[1], 4096), 999) / snr,
        mask=labels,
    )


def wrapped_scan(step, snr, seed=0):
    """Like `body_scan` at every ``step``-th line, with a body wider than the field of view."""
    images, velocity, labels = body((64, 56), 1, seed=seed)
    images = (images[:, None] * coil_maps((64, 56), 6))[:, :, 0]
    inner = images[:, :, 10:-10].copy()
    inner[:, :, :10] += images[:, :, -10:]
    inner[:, :, -10:] += images[:, :, :10]
    sampling, labels = pattern((44, 56), 1 / step, "regular", 13, seed), labels[:, 10:-10]
    scan = scan_of_images(inner, labels[0], sampling, snr, seed)
    return scan, velocity[None, :, :, 10:-10], labels > 0
