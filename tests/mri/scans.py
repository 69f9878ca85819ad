"""Scans built with NumPy's centred FFT alone, for which the answers have closed forms."""

import numpy as np

from uqflow.mri import Measurement, MriSettings, analyse

VENC, PIXEL = 1.2, 1e-3


def to_kspace(image, axes=(-2, -1)):
    shifted = np.fft.ifftshift(image, axes)
    return np.fft.fftshift(np.fft.fftn(shifted, axes=axes, norm="ortho"), axes)


def gaussian(shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def radius(shape):
    """From the centre of the last two axes, in units of 0.35 of the shorter one."""
    y, x = np.ix_(*(np.arange(n) - n // 2 for n in shape[-2:]))
    return np.broadcast_to(np.hypot(y, x) / (0.35 * min(shape[-2:])), shape)


def pipe_images(shape=(16, 18), peak=2.0, offset=0.0):
    """Reference and encoded image of unit magnitude inside a pipe; the phase; and the pipe."""
    inside = radius(shape) < 1
    phase = inside * (offset + peak * (1 - radius(shape) ** 2))
    return inside * np.exp(1j * np.stack([0.3 + 0 * phase, 0.3 + phase])), phase, inside


def scan_of(images, std=0.02, noisy=False, **options):
    """``images`` is ``(encoding, y, x)``. The noise is stated, and only added if ``noisy``."""
    kspace = to_kspace(images) + noisy * std * gaussian(images.shape)
    fields = {"axes": ("encoding", "ky", "kx"), "venc": VENC, "pixel_size": PIXEL, "noise_std": std}
    return Measurement(kspace, **(fields | options))


def pixel_std(std):
    """Of velocity, at unit magnitude, with a reference that is as noisy."""
    return np.sqrt(2) * VENC / np.pi * std


def random_pattern(shape, share, seed=0):
    frequencies = np.ix_(*((np.arange(n) - n // 2) / n for n in shape))
    centre = sum(f**2 for f in frequencies) < 0.12**2
    return centre | (np.random.default_rng(seed).random(shape) < share)


def body(size=40, vessel=6.0, tissue=0.5):
    """An artery in a disc of static tissue: the magnitude, the parabola of peak 1, the artery, and
    the pixels' y and x in fields of view."""
    y, x = np.indices((size, size)) - size // 2
    profile = np.maximum(1 - (np.hypot(y - 1, x + 2) / vessel) ** 2, 0)
    level = np.where(profile > 0, 1.0, tissue * (np.hypot(y, x) < 0.46 * size))
    return level, profile, profile > 0, y / size, x / size


def encoded(level, *phases):
    """Images ``([frame,] encoding, y, x)`` of a reference and these components' phases."""
    return level * np.exp(1j * np.stack(np.broadcast_arrays(0.0, *phases), axis=-3))


def cine_of(images, std=0.02, seed=0, **options):
    """``images`` is ``(frame, encoding, y, x)``, one cycle of a second. Noise is added."""
    kspace = to_kspace(images) + std * gaussian(images.shape, seed)
    fields = {"venc": VENC, "pixel_size": PIXEL, "noise_std": std, "period": 1.0}
    return Measurement(kspace, ("frame", "encoding", "ky", "kx"), **(fields | options))


def flow_of(phase):
    """The flow rate in m³/s of phases ``(…, y, x)``."""
    return phase.sum(axis=(-2, -1)) * VENC / np.pi * PIXEL**2


def linear(scan, **settings):
    return analyse(scan, MriSettings(method="linear", **settings))


def holds(measurand, truth, within):
    """Whether the truth is within 1.5 half intervals, and those within this share of the truth."""
    half = np.ptp(measurand.interval) / 2
    return abs(measurand.value - truth) < 1.5 * half and half < within * abs(truth)


def line(measurand, words):
    """The contribution of the budget lines whose names hold the ``words``; 0 without any."""
    return np.linalg.norm([each.contribution for each in measurand.budget if words in each.source])
