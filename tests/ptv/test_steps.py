"""Each step against a closed form or the scatter of repeated draws."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from uqflow.ptv import Camera
from uqflow.ptv.cameras.calibration import fit_target
from uqflow.ptv.cameras.soloff import basis
from uqflow.ptv.cameras.subvolumes import divide
from uqflow.ptv.imaging.detection import find_spots
from uqflow.ptv.imaging.frames import Source, load_frame
from uqflow.ptv.imaging.spots import MAX_WINDOW, normal_equations, paint_all, sample
from uqflow.ptv.linking.links import link
from uqflow.ptv.linking.predictor import predict
from uqflow.ptv.reconstruction.intersection import solve
from uqflow.ptv.reconstruction.matching import Matches, Search, candidates, exclusive
from uqflow.ptv.reconstruction.observations import Observations, view_spots
from uqflow.ptv.reconstruction.particles import Rig
from uqflow.ptv.survey.otf import first_optics
from uqflow.ptv.tracking.track_fit import fit_parabolas
from uqflow.ptv.tracking.velocity import Correlation, step_variance
from uqflow.ptv.uncertainty.disparity import gaussian_width, kept_variance, tail_dof
from uqflow.ptv.uncertainty.location import Located
from uqflow.simulate.ptv import VortexRingRecording
from uqflow.simulate.ptv_camera import Pinhole, expose

BOX = np.array([[-0.02, 0.02], [-0.02, 0.02], [-0.01, 0.01]])
PINHOLE = Pinhole.aimed(35, 10, 0.4, 5000, (256, 256))


def target(planes, noise=0.0, seed=0):
    ticks = [np.linspace(*span, count) for span, count in zip(BOX, (7, 7, planes), strict=True)]
    world = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 3)
    pixel = PINHOLE.project(world) + np.random.default_rng(seed).normal(0, noise, (len(world), 2))
    return Camera("a", np.zeros((1, 256, 256)), world, pixel)


def inside(cameras, count, seed=0):
    return np.random.default_rng(seed).uniform(*cameras.volume.T, (count, 3))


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


def test_matching_finds_every_particle_of_exact_spots(cameras):
    points = inside(cameras, 300)
    points = points[cameras.on_sensor(cameras.project(points) * 1.04 - 2).all(axis=1)]
    spots = [
        np.column_stack([own, np.ones(len(own))]) for own in cameras.project(points).swapaxes(0, 1)
    ]
    found = candidates(
        cameras, spots, np.ones((4, 96, 96), bool), Search((0, 1, 2, 3), 0.5, 4), np.ones((4, 2))
    )
    found = found[exclusive(found)]
    assert len(found) == len(points)
    assert found.position == pytest.approx(
        points[found.members[:, 0]], abs=0.01 * cameras.pixel_size
    )


@given(st.integers(0, 10_000))
def test_exclusive_choice_is_the_greedy_one(seed):
    rng = np.random.default_rng(seed)
    matches = Matches(np.zeros((30, 3)), rng.integers(-2, 12, (30, 3)), rng.random(30))
    used, expected = set(), []
    for row in np.argsort(matches.cost):
        wanted = {(camera, spot) for camera, spot in enumerate(matches.members[row]) if spot >= 0}
        if not wanted & used:
            used |= wanted
            expected.append(row)
    assert exclusive(matches).tolist() == sorted(expected)


def test_triangulation_covariance_and_leverage_match_the_scatter(cameras):
    points, rng = inside(cameras, 4000), np.random.default_rng(2)
    sigma = np.array([0.05, 0.1, 0.2, 0.1])[:, None]
    pixel = cameras.project(points) + sigma * rng.normal(size=(len(points), 4, 2))
    image = np.broadcast_to(sigma[..., None] ** 2 * np.eye(2), (len(points), 4, 2, 2))
    observed = Observations(points, np.ones((len(points), 4), bool), pixel, image, *[None] * 7)
    solution = solve(cameras, observed, image)
    scatter = np.cov((solution.position - points).T)
    assert solution.covariance.mean(axis=0) == pytest.approx(scatter, abs=0.06 * scatter.max())
    assert solution.disparity_variance(image).mean(axis=0) == pytest.approx(
        solution.disparity.var(axis=0), rel=0.07
    )
    assert solution.chi_squared.mean() == pytest.approx(2 * 4 - 3, rel=0.03)


def test_area_rule_takes_the_gaussian_fit_only_for_a_gaussian_histogram():
    rng = np.random.default_rng(0)
    core = rng.normal(0, 0.1, 20_000)
    few_outliers = np.where(rng.random(len(core)) < 0.02, 0.4 * np.sign(core), core)
    long_tails = np.where(rng.random(len(core)) < 0.3, 5 * core, core)
    widths = gaussian_width(np.column_stack([core, few_outliers, long_tails]))
    assert widths == pytest.approx([0.1, 0.1, long_tails.std()], rel=0.03)
    assert few_outliers.std() > 0.11


def test_cut_off_tail_is_allowed_for():
    points = np.random.default_rng(0).normal(0, 0.5, (200_000, 2))
    kept = points[np.linalg.norm(points, axis=1) < 0.8]
    assert kept_variance(np.array(0.25), 0.8) == pytest.approx(kept.var() / 0.25, rel=0.01)


def test_tail_of_the_errors_is_recognised():
    rng, dof = np.random.default_rng(0), np.full(20_000, 5)
    normal = rng.chisquare(dof)
    assert tail_dof(normal, dof) >= 80
    assert tail_dof(normal * 6 / rng.chisquare(8, len(dof)), dof) == 8


def test_sparse_subvolumes_give_way_to_coarser_ones(cameras):
    crowd = cameras.volume[:, 0] + 0.4 * cameras.half_size * np.random.default_rng(0).random(
        (200, 3)
    )
    cells = divide(cameras, np.concatenate([crowd, inside(cameras, 500)]), 4)
    sizes = np.array([len(cells.groups[group]) for group in cells.group_of_cell])
    assert sizes.min() >= 50
    assert 200 <= sizes[0] < sizes[1]
    assert cells.coarse_share == pytest.approx(0.7, abs=0.02)


@pytest.mark.parametrize(
    ("published", "expected"), [(False, 5 + 10 - 2 * 0.5 * 50**0.5), (True, 1 + 4 + 9 - 0.5 * 6)]
)
def test_variance_of_a_step(cameras, published, expected):
    def located(variance):
        parts = {"image": variance * np.eye(3)[None], "bias": np.eye(3)[None]}
        return Located(
            np.zeros((1, 3)),
            parts,
            np.ones((1, 3, 8)),
            *np.zeros((2, 1, 8)),
            np.zeros((1, 3)),
            np.ones(1),
        )

    parts = step_variance(cameras, located(4.0), located(9.0), Correlation(0.5), published)
    assert sum(parts.values())[0] == pytest.approx(np.full(3, expected))


def test_parabola_variance_matches_correlated_draws():
    times, sigma = np.arange(-2.0, 4.0), np.array([1.0, 2, 1, 3, 1, 2])
    covariance = 0.6 ** np.abs(times[:, None] - times) * np.outer(sigma, sigma)
    values = np.random.default_rng(0).multivariate_normal(
        1 + 2 * times + 2 * times**2, covariance, 20_000
    )
    gain, variance, chi_squared = fit_parabolas(times, values, covariance)
    assert (values @ gain.T).mean(axis=0) == pytest.approx([1, 2, 4], abs=0.03)
    assert (values @ gain.T).var(axis=0) == pytest.approx(variance, rel=0.04)
    assert chi_squared.mean() == pytest.approx(3, rel=0.03)


def test_links_survive_displacements_as_large_as_the_spacing():
    recording = VortexRingRecording(ppp=0.04, displacement=15)
    flow, rng = recording.flow(), np.random.default_rng(0)
    first = rng.uniform(*flow.volume.T, (2600, 3))
    spacing = np.cbrt(np.prod(np.diff(flow.volume)) / len(first))
    second = first + flow.velocity(first) * recording.dt + np.array([0.5, 0.5, 0]) * spacing
    assert np.median(np.linalg.norm(second - first, axis=1)) > 0.7 * spacing
    links = link(first, second, np.full(len(first), 0.05 * recording.pixel_size))
    assert np.sum(links.start == links.end) > 0.98 * len(first)
    assert np.sum(links.start != links.end) < 0.005 * len(first)


def test_the_predictor_follows_a_shear_and_ignores_a_wrong_link():
    points = np.random.default_rng(0).uniform(0, 8, (512, 3))
    true = points @ np.array([[0, 0.02, 0], [0.05, 0, 0], [0, 0, 0]]) + [0.3, 0, -0.1]
    linked, inner = np.arange(0, 512, 2), np.all(abs(points - 4) < 2.5, axis=1)
    steps = true[linked]
    steps[np.argmax(inner[linked])] += 1
    predicted, miss = predict(points, linked, steps, 1.0)
    error = np.linalg.norm(predicted - true, axis=1)[inner]
    assert error.max() < 0.02  # a plain mean of 14 would take on 0.12 of the wrong link
    assert max(np.median(error), np.median(miss[inner])) < 2e-3
