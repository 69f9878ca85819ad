"""The spot model against the simulator's images, and its covariance against repeated draws."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.ptv.targets import target
from uqflow.ptv.imaging.detection import find_spots
from uqflow.ptv.imaging.frames import CameraImages, load_frame
from uqflow.ptv.imaging.noise import NOISIEST, with_noise
from uqflow.ptv.imaging.spots import (
    LINE,
    PATCH,
    SIZE_SPREAD,
    cover,
    normal_equations,
    paint_all,
    render,
)
from uqflow.ptv.reconstruction.observations import view_spots
from uqflow.ptv.survey.rough_optics import first_optics
from uqflow.simulate.ptv_camera import expose


def painted(spot):
    image = np.zeros((24, 26), np.float32)
    paint_all(image, spot[None], 1.0)
    return image


@given(st.floats(0, 25), st.floats(0.5, 2.0), st.floats(0, 8), st.floats(0, 1), st.floats(0, 3))
def test_a_streaked_elliptical_spot_matches_a_sum_of_round_ones(column, sigma, length, blur, angle):
    along, across = np.array([0.8, 0.6]) * length, blur * np.array([np.cos(angle), np.sin(angle)])
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    path = ((np.arange(25) + 0.5) / 25 - 0.5)[:, None, None] * along + nodes[:, None] * across
    light = np.tile(100 * weights / weights.sum() / 25, 25)
    true = expose(
        (24, 26), path.reshape(-1, 2) + np.array([column, 11.3]), light, np.full(375, sigma)
    )
    shape = sigma**2 + blur**2 / 2, (across[0] ** 2 - across[1] ** 2) / 2, across.prod()
    spot = np.array([column, 11.3, 100, 0, 0, 0, *shape, *along, 100, 0.1, 0.1])
    assert painted(spot) == pytest.approx(true, abs=0.025 * true.max())


def test_the_normal_equations_hold_the_adjoint_of_the_jacobian():
    spot = np.array([12.2, 11.6, 100, 0.1, 0.05, -0.1, 1.2, 0.3, 0.2, 4, -2, 100, 0.1, 0.1])
    residual = np.random.default_rng(0).normal(size=(24, 26)).astype(np.float32)
    pixels, patch, system = (
        np.zeros((2, LINE), np.uint32),
        np.zeros(PATCH, np.float32),
        np.zeros((6, 7)),
    )
    render(spot, pixels, count := cover(spot, 24, 26, pixels), patch)
    normal_equations(residual, np.ones_like(residual), pixels, count, patch, 100.0, system)
    jacobian = np.array(
        [(painted(spot + s) - painted(spot - s)).ravel() / 2e-3 for s in 1e-3 * np.eye(14)[:6]]
    )
    size = np.linalg.norm(jacobian, axis=1)
    assert system[:, 6] / size == pytest.approx(jacobian @ residual.ravel() / size, abs=0.03)
    assert system[:, :6] / np.outer(size, size) == pytest.approx(
        np.tril(jacobian @ jacobian.T) / np.outer(size, size), abs=0.02
    )


def test_overlapping_spots_separate_and_their_covariance_matches_the_scatter():
    rng = np.random.default_rng(1)
    grid = np.stack(np.meshgrid(*[np.arange(8, 250, 12.0)] * 2), axis=-1).reshape(-1, 2)
    left = grid + rng.uniform(-0.5, 0.5, grid.shape)
    true = np.concatenate([left, left + np.array([2.0, 0.0])])
    image = expose((256, 256), true, np.full(len(true), 900.0), np.full(len(true), 0.8))
    camera = replace(target(3), images=(image + rng.normal(0, 3, image.shape))[None])
    optics = first_optics(np.array([0.64, 0, 0]), 900.0, 3.0)
    optics.plane[0, SIZE_SPREAD:], optics.noise[0, 2] = 0.002, 0
    frame = load_frame([CameraImages(camera, smooth=False)], 0, optics.noise)
    spots = find_spots(frame, 0, optics, 5.0, 3, level=True)
    assert len(spots) == len(true)
    error = (
        spots[:, :2] - true[np.argmin(np.linalg.norm(spots[:, None, :2] - true, axis=-1), axis=1)]
    )
    stated = np.sqrt(np.diag(view_spots(frame, 0, spots)["fit_covariance"].mean(axis=0)))
    assert stated[0] > 1.3 * stated[1]
    assert stated == pytest.approx(error.std(axis=0), rel=0.12)


def test_unexplained_light_cannot_make_the_noise_law_drown_the_particles():
    optics = first_optics(np.array([0.5, 0, 0]), 900.0, 3.0)
    peak = float(optics.light[0] / optics.area[0])
    brightness = peak * np.array([0.0, 0.03, 0.1, 0.3, 0.7, 1.5])
    table = np.array([[np.full(6, 500), brightness, 900 + 300 * brightness]])
    assert (
        with_noise(optics, [table], np.array([9.0])).peak_variance
        <= 14 + 1.01 * (NOISIEST * peak) ** 2
    )
