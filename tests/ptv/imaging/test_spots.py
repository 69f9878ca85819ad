"""Each step against a closed form or the scatter of repeated draws."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.ptv.targets import target
from uqflow.ptv.imaging.detection import find_spots
from uqflow.ptv.imaging.frames import Source, load_frame
from uqflow.ptv.imaging.spots import MAX_WINDOW, normal_equations, paint_all, sample
from uqflow.ptv.reconstruction.observations import view_spots
from uqflow.ptv.reconstruction.particles import Rig
from uqflow.ptv.survey.otf import first_optics
from uqflow.simulate.ptv_camera import expose


@given(st.floats(-1, 17), st.floats(3, 12), st.floats(0.4, 2.0))
def test_spot_matches_the_simulator_and_its_jacobian_is_the_adjoint(column, row, sigma):
    def image_of(spot):
        return expose((16, 18), spot[None, :2], spot[2:3], sigma * np.exp(spot[3:4]))

    spot = np.array([column, row, 100.0, 0.0, sigma, sigma])
    painted = np.zeros((16, 18), np.float32)
    paint_all(painted, spot[None], 1.0)
    assert painted == pytest.approx(image_of(spot), abs=0.06)
    residual = np.random.default_rng(0).normal(size=painted.shape).astype(np.float32)
    window, profile, system = (
        np.empty((2, 2), np.int64),
        np.empty((2, 3, MAX_WINDOW)),
        np.empty((4, 5)),
    )
    sample(spot, 16, 18, window, profile)
    normal_equations(residual, np.ones_like(residual), window, profile, 100.0, system)
    jacobian = np.array(
        [(image_of(spot + s) - image_of(spot - s)).ravel() / 2e-4 for s in 1e-4 * np.eye(6)[:4]]
    )
    assert system[:, 4] == pytest.approx(jacobian @ residual.ravel(), abs=1.5)
    assert system[:, :4] == pytest.approx(jacobian @ jacobian.T, rel=0.01, abs=0.5)


def test_overlapping_spots_separate_and_their_covariance_matches_the_scatter(cameras):
    rng = np.random.default_rng(1)
    grid = np.stack(np.meshgrid(*[np.arange(8, 250, 12.0)] * 2), axis=-1).reshape(-1, 2)
    left = grid + rng.uniform(-0.5, 0.5, grid.shape)
    true = np.concatenate([left, left + np.array([2.0, 0.0])])
    image = expose((256, 256), true, np.full(len(true), 900.0), np.full(len(true), 0.8))
    camera = replace(target(3), images=(image + rng.normal(0, 3, image.shape))[None])
    optics = replace(
        first_optics(np.array([[9.0, 0.8, 900.0]]), None),
        size_spread=0.002,
        noise=np.array([[9.0, 0, 0]]),
    )
    frame = load_frame([Source(camera, None, smooth=False)], 0, optics.noise)
    spots = find_spots(frame, 0, optics, 5.0, 3)
    assert len(spots) == len(true)
    error = (
        spots[:, :2] - true[np.argmin(np.linalg.norm(spots[:, None, :2] - true, axis=-1), axis=1)]
    )
    covariance = view_spots(Rig(cameras, optics, 5.0, 1.0), frame, 0, spots)["fit_covariance"]
    stated = np.sqrt(np.diag(covariance.mean(axis=0)))
    assert stated[0] > 1.3 * stated[1]
    assert stated == pytest.approx(error.std(axis=0), rel=0.12)
