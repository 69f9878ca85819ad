"""Each step against a closed form or the scatter of repeated draws."""

import numpy as np
import pytest

from tests.ptv.targets import BOX, PINHOLE, inside, target
from uqflow.ptv.cameras.calibration import fit_target
from uqflow.ptv.cameras.soloff import basis
from uqflow.ptv.cameras.subvolumes import divide


def test_coefficient_covariance_matches_repeated_calibrations():
    fits = [fit_target(target(3, 0.2, seed), BOX) for seed in range(200)]
    scatter = np.std([fit.coefficients.ravel() for fit in fits], axis=0)
    stated = np.sqrt(np.mean([np.diag(fit.covariance) for fit in fits], axis=0))
    assert np.mean(stated / scatter) == pytest.approx(1, abs=0.05)


def test_two_planes_drop_the_terms_in_z_squared_and_stay_right_between_them():
    fit = fit_target(target(2), BOX)
    assert fit.dropped == ("zz", "xzz", "yzz")
    middle = basis(np.zeros((1, 3))) @ fit.coefficients.T
    assert middle == pytest.approx(PINHOLE.project(np.zeros((1, 3))), abs=0.05)


def test_a_mislabelled_target_point_is_left_out():
    camera = target(3, 0.05)
    camera.target_pixel[20] += 30
    fit = fit_target(camera, BOX)
    assert (fit.outliers, fit.residual) == (1, pytest.approx(0.05, rel=0.2))


def test_mapping_gradient_matches_differences(cameras):
    points, step = inside(cameras, 5), 1e-6 * np.eye(3)
    slopes = [(cameras.project(points + s) - cameras.project(points - s)) / 2e-6 for s in step]
    assert cameras.gradient(points) == pytest.approx(np.stack(slopes, axis=-1), abs=1e-3)


def test_sparse_subvolumes_give_way_to_coarser_ones(cameras):
    crowd = cameras.volume[:, 0] + 0.4 * cameras.half_size * np.random.default_rng(0).random(
        (200, 3)
    )
    cells = divide(cameras, np.concatenate([crowd, inside(cameras, 500)]), 4)
    sizes = np.array([len(cells.groups[group]) for group in cells.group_of_cell])
    assert sizes.min() >= 50
    assert 200 <= sizes[0] < sizes[1]
    assert cells.coarse_share == pytest.approx(0.7, abs=0.02)
