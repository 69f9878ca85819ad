"""Cameras that shake, each by its own shift from frame to frame.

A frame's mean disparity shows 2N − 3 of the 2N shifts, and those are taken off. The other three
move the whole frame's particles together, so no number of particles averages them away.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from uqflow.ptv.arrays import Floats, robust_spread
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.reconstruction.observations import Observations

FEWEST_PARTICLES = 20
FALSE_ALARM = 1e-4
SMALLEST = 0.002  # px


def frame_shift(cameras: Cameras, observed: Observations) -> tuple[Floats, float] | None:
    """The observable shift ``(N, 2)`` of one frame's images, and the variance of each direction."""
    whole = observed.used.all(axis=1)
    if whole.sum() < FEWEST_PARTICLES:
        return None
    observable = np.linalg.svd(_gradient(cameras))[0][:, 3:]
    disparity = observed.pixel[whole] - cameras.project(observed.position[whole])
    values = disparity.reshape(-1, len(observable)) @ observable
    variance = np.pi / 2 * float(np.mean(robust_spread(values, axis=0) ** 2)) / len(values)
    return (observable @ np.median(values, axis=0)).reshape(-1, 2), variance


def measure_vibration(cameras: Cameras, frames: list[Observations]) -> float:
    """The variance in px² of an image's shift; 0 unless frames differ by more than chance."""
    found = [shift for frame in frames if (shift := frame_shift(cameras, frame))]
    if len(found) < 2:
        return 0.0
    shifts, chance = np.array([s for s, _ in found]), float(np.mean([v for _, v in found]))
    dof = (len(found) - 1) * (2 * len(cameras) - 3)
    variance = float(np.sum((shifts - shifts.mean(axis=0)) ** 2)) / dof
    real = variance * dof > chance * chdtri(dof, FALSE_ALARM) and variance - chance > SMALLEST**2
    return variance - chance if real else 0.0


def steadied(cameras: Cameras, observed: Observations) -> Observations:
    """Return one frame's observations with the shift that its disparities show taken off."""
    shift = frame_shift(cameras, observed)
    return observed if shift is None else replace(observed, pixel=observed.pixel - shift[0])


def common_covariance(cameras: Cameras, vibration: float) -> Floats:
    """The covariance ``(3, 3)`` of the movement that a frame's particles share."""
    gradient = _gradient(cameras)
    return vibration * np.linalg.inv(gradient.T @ gradient)


def _gradient(cameras: Cameras) -> Floats:
    return cameras.gradient(cameras.centre[None]).reshape(-1, 3)
