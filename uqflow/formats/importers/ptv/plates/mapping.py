"""A smooth mapping from a target to one image, for numbering its dots and judging them.

It is no calibration: ``ptv-uq`` fits its own cameras to the dots.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import block_diag

from uqflow.core.arrays import Array
from uqflow.uncertainty.robust import robust_std

_DISTORTION = 0.02
"""The size that a polynomial term is expected to have, as a share of the points' extent."""
_PERSPECTIVE = 0.3
"""The same for the change of distance from the camera, across the points."""
_OUTLIER = 5
"""In standard deviations. A good dot lies further off once in 270,000."""


@dataclass(frozen=True)
class Mapping:
    """pixel = (A·X + b)/(1 + c·X) + a polynomial in X, with X the world point, centred and scaled.

    ``projection`` is the first part as a matrix ``(3, dimensions + 1)`` of homogeneous
    coordinates. ``leverage`` ``(n,)`` is each fitted point's pull on the polynomial, from 0 to 1.
    """

    centre: Array
    scale: float
    projection: Array
    powers: Array
    coefficients: Array
    leverage: Array

    def __call__(self, world: Array) -> Array:
        """The pixels ``(n, 2)`` of the points ``(n, dimensions)``. NaN behind the camera."""
        points = (world - self.centre) / self.scale
        return _projected(self.projection, points) + _terms(points, self.powers) @ self.coefficients

    def jacobian(self, world: Array) -> Array:
        """∂pixel/∂world ``(2, dimensions)`` at one point."""
        steps = 1e-4 * self.scale * np.eye(len(world))
        return np.asarray((self(world + steps) - self(world - steps)).T / (2e-4 * self.scale))

    def disc_offsets(self, world: Array, area: Array) -> Array:
        """How far the centroid of each disc's image lies from the image of its centre, ``(n, 2)``.

        Perspective and distortion enlarge one side of a disc. ``world`` ``(n, 2)`` are the centres
        in a plane, and ``area`` ``(n,)`` the images' in px². The offset grows with the area, so it
        is found on a small polygon and scaled.
        """
        angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
        circle = 0.02 * self.scale * np.column_stack([np.cos(angles), np.sin(angles)])
        rim = self((world[:, None] + circle).reshape(-1, 2)).reshape(len(world), -1, 2)
        rim -= self(world)[:, None]
        following = np.roll(rim, -1, axis=1)
        triangles = np.abs(np.linalg.det(np.stack([rim, following], axis=2))) / 2
        moment = np.sum(triangles[..., None] * (rim + following) / 3, axis=1)
        return np.asarray(moment * (area / triangles.sum(axis=1) ** 2)[:, None])


def _projected(projection: Array, points: Array) -> Array:
    image = points @ projection[:, :-1].T + projection[:, -1]
    return np.asarray(image[:, :2] / np.where(image[:, 2:] > 0.05, image[:, 2:], np.nan))


def _terms(points: Array, powers: Array) -> Array:
    each = points[..., None] ** np.arange(powers.max() + 1)
    return np.asarray(np.prod([each[:, axis, own] for axis, own in enumerate(powers.T)], axis=0))


def fit_mapping(world: Array, pixel: Array, noise: float, depth_degree: int = 2) -> Mapping:
    """Fit the points ``world`` ``(n, 2 or 3)`` to their ``pixel`` ``(n, 2)``, of std ``noise`` px.

    Perspective and polynomial have Gaussian priors, so that a few points give an affine mapping
    and many a flexible one. The polynomial has degree 5 in a plane and 3 in space, and at most
    ``depth_degree`` in z.
    """
    centre, middle = world.mean(axis=0), pixel.mean(axis=0)
    scale, reach = np.abs(world - centre).max(), np.abs(pixel - middle).max()
    points, image, dimensions = (world - centre) / scale, (pixel - middle) / reach, world.shape[1]
    affine = np.column_stack([points, np.ones(len(points))])
    design = np.column_stack(
        [block_diag(affine, affine), -image.T.reshape(-1, 1) * np.tile(points, (2, 1))]
    )
    prior = np.r_[np.full(2 * dimensions + 2, 1e3), np.full(dimensions, _PERSPECTIVE)]
    solved = _gain(design, noise / reach / prior) @ image.T.ravel()
    to_pixels = np.array([[reach, 0, middle[0]], [0, reach, middle[1]], [0, 0, 1]])
    projection = to_pixels @ np.append(solved, 1).reshape(3, -1)
    degree = 5 if dimensions == 2 else 3
    powers = np.array(
        [
            own
            for own in product(range(degree + 1), repeat=dimensions)
            if sum(own) <= degree and sum(own[2:]) <= depth_degree
        ]
    )
    # Each further degree is expected to be a few times smaller.
    prior = _DISTORTION * reach * 0.3 ** np.maximum(powers.sum(axis=1) - 3, 0)
    terms = _terms(points, powers)
    gain = _gain(terms, noise / prior)
    coefficients = gain @ np.nan_to_num(pixel - _projected(projection, points))
    return Mapping(centre, scale, projection, powers, coefficients, np.sum(terms * gain.T, axis=1))


def _gain(design: Array, damping: Array) -> Array:
    """The matrix that turns data into the unknowns of a ridge regression."""
    return np.linalg.solve(design.T @ design + np.diag(damping**2), design.T)


def fit_robustly(
    world: Array, pixel: Array, noise: float, least_noise: float, spread: Array | float = 1.0
) -> tuple[Mapping, Array]:
    """`fit_mapping` without the outliers. Also returns which points ``(n,)`` are none.

    ``noise`` is a first guess in px, which is then estimated but stays above ``least_noise``.
    ``spread`` is each point's std relative to the usual one.
    """
    kept = np.ones(len(world), bool)
    for _ in range(10):
        mapping = fit_mapping(world[kept], pixel[kept], noise)
        misfit = np.nan_to_num(pixel - mapping(world), nan=1e9) / np.reshape(spread, (-1, 1))
        # A point pulls the fit toward itself, which hides that share of its error.
        misfit[kept] /= np.sqrt(np.maximum(1 - mapping.leverage, 0.05))[:, None]
        last, noise = noise, max(float(robust_std(misfit)), least_noise)
        good = np.linalg.norm(misfit, axis=1) < _OUTLIER * noise
        if good.sum() < 3 or (np.array_equal(good, kept) and noise > 0.7 * last):
            break
        kept = good
    return mapping, kept
