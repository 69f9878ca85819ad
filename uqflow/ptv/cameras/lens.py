"""Physical camera models: a pinhole with radial distortion, alone or behind a flat window.

They have few parameters, so they stay sensible beyond the target, where a polynomial does not.
World points here are scaled so that the target's longest edge spans −1 to 1.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from uqflow.ptv.arrays import Floats

PINHOLE = 12  # parameters: the direct linear transform's eleven, and the distortion
WATER = 1.33
# What is known beforehand of a window: its tilt in two directions, its distance and the index.
WINDOW = np.array([0.0, 0.0, 1.5, WATER])
WINDOW_STD = np.array([0.5, 0.5, 2.0, 0.1])
MOST_POINTS = 250


@dataclass(frozen=True)
class Lens:
    """A camera model.

    Attributes
    ----------
    parameters : the first `PINHOLE` map points to pixels in units of ``half_image`` about
        ``middle``; the four of `WINDOW` follow if there is one.
    axes : ``(3, 3)``, the window's first normal, towards the camera, and two directions in it.
    """

    parameters: Floats
    middle: Floats
    half_image: float
    axes: Floats | None = None

    def project(self, points: Floats) -> Floats:
        """Return the pixels ``(n, 2)`` of points ``(n, 3)``."""
        image = self._pinhole(points if self.axes is None else self._apparent(points))
        squared = np.minimum(np.sum(image**2, axis=1, keepdims=True), 4)
        return self.middle + self.half_image * image * (1 + self.parameters[PINHOLE - 1] * squared)

    def jacobian(self, points: Floats) -> Floats:
        """Return the derivative ``(n, 2, parameters)`` of `project`."""
        steps, here = 1e-6 * np.eye(len(self.parameters)), self.project(points)
        moved = [replace(self, parameters=self.parameters + s).project(points) for s in steps]
        return np.moveaxis(np.array(moved) - here, 0, -1) / 1e-6

    def _pinhole(self, points: Floats) -> Floats:
        rows = self.parameters[:8].reshape(2, 4)
        depth = np.maximum(1 + points @ self.parameters[8:11], 0.1)
        return (rows[:, 0] + points @ rows[:, 1:].T) / depth[:, None]

    def _apparent(self, points: Floats) -> Floats:
        """Where points in the liquid seem to be: nearer the window, by Snell's law.

        A point at the depth h seems to lie at h tan(θ in the liquid) / tan(θ in air), on the same
        normal. The angle depends a little on that place, so a few iterations find both.
        """
        assert self.axes is not None
        *tilt, distance, index = self.parameters[PINHOLE:]
        normal = np.array([1, *tilt]) @ self.axes
        normal /= np.linalg.norm(normal)
        first, second = self.parameters[:8].reshape(2, 4)[:, 1:]
        third = self.parameters[8:11]
        crosses = np.cross([first, third, first], [second, second, third])
        depth, apparent = distance - points @ normal, points
        for _ in range(4):
            sight = crosses[0] - self._pinhole(apparent) @ crosses[1:]
            cos_squared = (sight @ normal) ** 2 / np.sum(sight**2, axis=1)
            ratio = np.sqrt(cos_squared / np.maximum(index**2 - 1 + cos_squared, 1e-6))
            apparent = points + np.outer(depth * (1 - ratio), normal)
        return apparent


def fit_pinhole(points: Floats, pixels: Floats, shape: tuple[int, ...]) -> Lens:
    """Fit a pinhole without distortion to ``pixels`` ``(n, 2)`` in an image of that shape."""
    middle, half_image = (np.array(shape[::-1]) - 1) / 2, max(shape) / 2
    parameters = _linear_transform(points, (pixels - middle) / half_image)
    return Lens(np.append(parameters, 0.0), middle, half_image)


def fit_window(pinhole: Lens, points: Floats, pixels: Floats, noise: float) -> Lens:
    """Fit the camera behind a flat window to ``points`` ``(n, 3)`` and their ``pixels`` ``(n, 2)``.

    The fit starts from ``pinhole`` and a window that faces the nearest axis of the world. ``noise``
    is the standard deviation of ``pixels`` in px, which weighs them against the prior `WINDOW_STD`.
    Returns the `Lens` with its window.
    """
    rows = np.random.default_rng(0).permutation(len(points))[:MOST_POINTS]
    points, pixels = points[rows], pixels[rows]
    sight = np.cross(*pinhole.parameters[:8].reshape(2, 4)[:, 1:])
    axis = int(np.argmax(np.abs(sight)))
    axes = np.roll(np.eye(3), -axis, axis=0) * (-1 if pinhole.parameters[8 + axis] > 0 else 1)
    lens = replace(pinhole, parameters=np.append(pinhole.parameters, WINDOW), axes=axes)
    for _ in range(6):
        image = (pixels - lens.middle) / lens.half_image
        lens.parameters[: PINHOLE - 1] = _linear_transform(lens._apparent(points), image)

    def misfit(parameters: Floats) -> Floats:
        off = (replace(lens, parameters=parameters).project(points) - pixels) / noise
        return np.append(off, (parameters[PINHOLE:] - WINDOW) / WINDOW_STD)

    fit = least_squares(misfit, lens.parameters, x_scale="jac", ftol=1e-3, max_nfev=12)
    return replace(lens, parameters=fit.x)


def _linear_transform(points: Floats, image: Floats) -> Floats:
    affine = np.column_stack([np.ones(len(points)), points])
    perspective = -image.T.reshape(-1, 1) * np.tile(points, (2, 1))
    design = np.column_stack([block_diag(affine, affine), perspective])
    return np.linalg.lstsq(design, image.T.ravel())[0]
