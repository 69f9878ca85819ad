"""Each step against a closed form or the scatter of repeated draws."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from tests.ptv.targets import BOX, PINHOLE, inside, target
from uqflow.ptv import Measurement
from uqflow.ptv.cameras.calibration import calibrate
from uqflow.ptv.cameras.subvolumes import divide
from uqflow.simulate.ptv import VortexRingRecording
from uqflow.simulate.ptv_camera import Pinhole

LENSES = (PINHOLE, Pinhole.aimed(-30, 0, 0.4, 5000, (256, 256)))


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


def calibrated(project=Pinhole.project, planes=3, noise=0.0, seed=0, span=1.0, offsets=0.0):
    """Two cameras on a target that fills ``span`` of the volume, and their errors in it."""
    rng, views = np.random.default_rng(seed), []
    world = span * target(planes).target_world
    true = world + np.outer(np.tile(offsets + np.zeros(planes), 49), [0, 0, 1])
    for name, lens in zip("ab", LENSES, strict=True):
        pixel = project(lens, true) + rng.normal(0, noise, (len(world), 2))
        views.append(replace(target(2), name=name, target_world=world, target_pixel=pixel))
    fit = calibrate(Measurement(tuple(views), BOX, 1.0))
    points = fit.cameras.lattice(4)
    error = fit.cameras.project(points) - np.stack([project(lens, points) for lens in LENSES], 1)
    design = np.kron(np.eye(4), fit.cameras.terms(points))
    stated = np.sqrt(np.mean(np.sum(design @ fit.cameras.covariance * design, axis=1)))
    return fit, np.sqrt(np.mean(error**2)), stated


def through_water(lens, points):
    """Snell's law at a window at z = 30 mm, solved for each ray by bisection."""
    eye, crossings = -lens.distance * lens.rotation[2], []
    for point in points:
        across, air, water = eye[:2] - point[:2], eye[2] - 0.03, 0.03 - point[2]
        far = np.linalg.norm(across)
        near = brentq(
            lambda r, far=far, air=air, water=water: (
                1.33 * r / np.hypot(r, water) - (far - r) / np.hypot(far - r, air)
            ),
            0,
            far,
        )
        crossings.append([*(point[:2] + across * near / far), 0.03])
    return lens.project(np.array(crossings))


@pytest.mark.parametrize("span", [1.0, 0.4])
def test_stated_error_matches_repeated_calibrations_also_beyond_the_target(span):
    errors = np.array([calibrated(noise=0.2, seed=seed, span=span)[1:] for seed in range(6)])
    error, stated = np.sqrt(np.mean(errors**2, axis=0))
    assert 0.8 < stated / error < (1.4 if span == 1 else 3)
    assert (stated > 0.15) == (span < 1)


def test_two_planes_drop_the_terms_in_z_squared_and_stay_right_between_them():
    fit, error, _ = calibrated(planes=2)
    assert fit.fits[0].dropped == ("zz", "xzz", "yzz")
    assert error < 0.01


def test_cameras_that_lack_the_same_terms_share_one_warning():
    measurement, said = VortexRingRecording(size=48, frames=1).simulate()[0], []
    views = []
    for camera in measurement.cameras:
        depth = np.abs(camera.target_world[:, 2])
        outer = np.isclose(depth, depth.max())
        world, pixel = camera.target_world[outer], camera.target_pixel[outer]
        views.append(replace(camera, target_world=world, target_pixel=pixel))
    calibrate(replace(measurement, cameras=tuple(views)), lambda text, *_: said.append(text))
    (warning,) = (text for text in said if "cannot determine" in text)
    assert "cameras cam1, cam2, cam3, cam4" in warning


def test_a_window_is_recognised_and_predicts_beyond_the_target():
    fit, error, _ = calibrated(through_water, noise=0.001, span=0.5)
    assert [each.model for each in fit.fits] == ["refraction"] * 2
    assert error < 0.02


def test_offsets_of_the_planes_are_found_but_for_a_shift_and_a_stretch():
    offsets = np.array([1, -2, 0, 2, -1]) * 1e-4
    fit, error, stated = calibrated(planes=5, noise=0.02, offsets=offsets + 1e-4)
    assert fit.plane_offsets == pytest.approx(offsets, abs=1e-5)
    assert stated == pytest.approx(error, rel=0.4)
    assert calibrated(planes=5, noise=0.02)[0].plane_std == 0


def test_a_mislabelled_target_point_is_left_out():
    def mislabelled(lens, points):
        return lens.project(points) + 30.0 * (np.arange(len(points)) == 100)[:, None]

    fit = calibrated(mislabelled, noise=0.05)[0].fits[0]
    assert (fit.outliers, fit.residual) == (1, pytest.approx(0.05, rel=0.2))
