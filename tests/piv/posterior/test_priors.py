"""From vectors to the posterior: outliers, the noise's estimate, the priors."""

from dataclasses import replace

import numpy as np
import pytest

from tests.piv.flows import block, doubts, relative_error, rms, run, taylor_green, vortex, without
from uqflow.fields.grid import Grid
from uqflow.fields.priors import kriging
from uqflow.fields.priors.covariance_functions import Kernel
from uqflow.fields.priors.stationary import StationaryCovariance
from uqflow.fields.priors.tuning import tune
from uqflow.fields.vectors.frame import Frame
from uqflow.fields.vectors.noise import NoiseCorrelation, NoiseCovariance
from uqflow.fields.vectors.noise_estimate import estimate_noise
from uqflow.fields.vectors.outliers import find_outliers
from uqflow.piv import Measurement
from uqflow.piv.vectors.recording import Recording
from uqflow.simulate.piv import ConvectedEddiesCase, window_noise
from uqflow.simulate.piv_flows import LambOseen

QUICK = {"method": "mc", "samples": 10}


def outliers_of(measurement, index=0):
    recording = Recording(measurement)
    flags = find_outliers(recording.grid, recording.frame(index))
    return recording.as_stored(flags, recording.grid)


@pytest.mark.parametrize("noise", [0, 0.001, 0.01, 0.3])
@pytest.mark.parametrize("size", [32, 50, 51])
def test_gaussian_noise_and_vortex_cores_are_no_outliers(noise, size):
    assert not outliers_of(vortex(noise=noise, size=size)[0]).any()


def test_the_corners_of_a_volume_are_no_outliers():
    measurement, _ = ConvectedEddiesCase(size=10, frames=30).simulate()
    assert not any(outliers_of(measurement, index).any() for index in range(30))


def test_outliers_are_found_and_do_no_harm():
    clean, _ = taylor_green((40, 44), std=0.01, seed=0)
    rng = np.random.default_rng(1)
    spurious = rng.random((40, 44)) < 0.03
    spoilt = replace(clean, u=clean.u + spurious * rng.choice([-1, -0.5, 0.5, 2], (40, 44)))
    assert np.array_equal(outliers_of(spoilt), spurious)
    result, reference = run(spoilt), run(clean)
    assert f"{spurious.sum()} vector(s) failed" in " ".join(result.warnings)
    assert np.all(
        np.abs(result["pressure"] - reference["pressure"]) < 4 * reference["pressure_std"]
    )
    assert relative_error(run(spoilt, outlier_test=False, **QUICK), reference["pressure"]) > 0.1


@pytest.mark.parametrize("overlap", [0, 0.5, 0.75])
def test_planar_noise_is_estimated_in_spite_of_outliers(overlap):
    measurement, _ = taylor_green((64, 72), 4, 0.02, overlap, seed=0, u_std=None, v_std=None)
    measurement.u[:, 3::9, 2::7] += 1
    result = run(measurement, frames=":1", **QUICK)
    assert "estimated" in result.findings["velocity_std_source"]
    assert [rms(result["u_std"]), rms(result["v_std"])] == pytest.approx([0.02, 0.02], rel=0.1)
    assert "look smoothed" not in " ".join(result.warnings)


def test_overlap_that_is_not_declared_is_pointed_out():
    measurement, _ = taylor_green((40, 44), 0, 0.02, 0.75, 0, u_std=None, window_overlap=0.0)
    assert "--window-overlap" in " ".join(run(measurement, **QUICK).warnings)


@pytest.mark.parametrize("std", [0.0, 1e-3, 1e-2])
def test_a_detailed_flow_with_white_noise_does_not_look_smoothed(std):
    axis, rng = np.arange(40.0), np.random.default_rng(0)
    x, y = np.meshgrid(0.4 * axis, 0.4 * axis)
    u, v = np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)
    u, v = np.array([u, v]) + std * rng.standard_normal((2, 40, 40))
    result = run(Measurement(x=axis, y=axis, u=u, v=v, density=1.0), **QUICK)
    assert "look smoothed" not in " ".join(result.warnings)


def test_a_stated_std_that_is_far_too_small_is_pointed_out():
    measurement, _ = taylor_green(seed=0)
    assert "too small" in " ".join(run(measurement, velocity_std=0.002, **QUICK).warnings)


@pytest.mark.parametrize("overlap", [0, 0.75])
def test_divergence_gives_each_component_s_noise_and_where_it_grows(overlap):
    measurement, _ = ConvectedEddiesCase(size=20, frames=8, noise=0).simulate()
    recording, rng = Recording(measurement), np.random.default_rng(0)
    grid = recording.grid
    std = np.outer([0.05, 0.05, 0.1], 1 + grid.positions()[1] / 40)
    frames = [recording.frame(index) for index in range(8)]
    for frame in frames:
        frame.velocity[:] += std * [window_noise(rng, grid.shape, overlap).ravel() for _ in "uvw"]
    estimate = estimate_noise(grid, frames, NoiseCorrelation(grid.shape, overlap))
    assert estimate.source == "spurious divergence"
    assert rms(estimate.std, 1) == pytest.approx(rms(std, 1), rel=0.1)
    if not overlap:
        assert rms(estimate.std / std - 1) < 0.06


def test_a_plane_through_a_3d_flow_gets_a_warning():
    volume, _ = ConvectedEddiesCase(size=20, frames=1, overlap=0).simulate()
    plane = replace(volume, z=None, t=None, **{c: volume.components[c][0, 8] for c in "uvw"})
    warnings = run(plane, prior="solenoidal", prior_length=0.02, prior_std=2, **QUICK).warnings
    assert any("not divergence-free" in w and "--prior smooth" in w for w in warnings)
    assert not any("divergence" in w for w in run(vortex(noise=0.01)[0], **QUICK).warnings)


@pytest.mark.parametrize(("shape", "refine"), [((14, 12), 2), ((6, 7, 5), 1)])
def test_iterating_gives_eqs_8_and_9(shape, refine, monkeypatch):
    ndim, rng = len(shape), np.random.default_rng(0)
    grid = Grid(shape, (1.0, 1.3, 0.8)[:ndim], (0.0,) * ndim)
    prior = kriging.Prior(Kernel((12.0,) * ndim, 400.0, ndim, True), grid, refine)
    noise = NoiseCovariance(rng.uniform(0.5, 2, (ndim, grid.size)), NoiseCorrelation(shape, 0.5))
    posterior = kriging.Kriging(prior, noise, rng.random(grid.size) > 0.15)
    data = (prior.measured.draw(rng, 1) + noise.draw(rng, 1))[0].astype(float)
    std = np.sqrt(posterior.covariance.diagonal()).reshape(ndim, -1)

    def solve():
        rng = np.random.default_rng(1)
        return posterior.mean(data), posterior.draw_errors(rng, noise.draw(rng, 4), 0)

    mean, errors = solve()
    monkeypatch.setattr(kriging, "_ALWAYS_DENSE", 0)
    iterated_mean, iterated_errors = solve()
    assert rms((iterated_mean - mean) / std) < 1e-3
    # The draws' own error adds in quadrature: a tenth of the std raises it by half a percent.
    assert 0 < rms((iterated_errors - errors) / std) < (0.03 if refine > 1 else 0.1)


@pytest.mark.parametrize("solenoidal", [False, True])
def test_tuning_recovers_the_variance_of_a_field_drawn_from_the_prior(solenoidal):
    grid, rng = Grid((56, 56), (1.0, 1.0), (0.0, 0.0)), np.random.default_rng(0)
    fields = StationaryCovariance(Kernel((15.0, 15.0), 4.0, 2, solenoidal), grid).draw(rng, 2)
    valid, std = np.ones(grid.size, bool), np.full((2, grid.size), 0.1)
    frames = [Frame(f + std * rng.standard_normal(f.shape), std, valid, ~valid) for f in fields]
    tuning = tune(grid, frames, NoiseCorrelation(grid.shape, 0), solenoidal, length=15.0)
    assert tuning.std == pytest.approx(2, rel=0.15)
    assert tuning.within == pytest.approx([0.683, 0.954, 0.997], abs=0.025)


def test_an_overstated_std_does_not_smooth_the_flow_away():
    measurement, truth = taylor_green(std=0.02, seed=0)
    assert relative_error(run(measurement, prior="smooth", velocity_std=0.2, **QUICK), truth) < 0.1


def test_a_prior_fills_a_gap_with_an_uncertainty_that_grows_inside_it():
    shape = (22, 24)
    gap = block(shape, slice(7, 15), slice(8, 16))
    measurement, truth = taylor_green(shape, seed=0)
    result = run(without(measurement, gap), prior="solenoidal")
    std, clean = result["u_std"], taylor_green(shape)[0]
    assert std[11, 12] > std[8, 9] > std[3, 4]
    assert np.all(np.abs(result["u"] - clean.u) < 4 * std)
    assert relative_error(result, truth) < 0.7 * relative_error(run(measurement), truth)
    unfilled = run(without(measurement, gap), **QUICK)
    assert np.array_equal(np.isnan(unfilled["pressure"]), gap)
    assert "--prior smooth fills gaps" in " ".join(unfilled.warnings)


def test_a_prior_does_not_extrapolate_far_beyond_the_field_of_view():
    unseen = block(rows=slice(None), columns=slice(10, None))
    result = run(without(taylor_green(seed=0)[0], unseen), prior="smooth", **QUICK)
    assert np.array_equal(np.isnan(result["pressure"]), unseen)


def test_refining_lowers_the_discretisation_error():
    coarse, truth = taylor_green((10, 12), std=1e-4)
    settings = {"prior": "solenoidal", "prior_length": 10, "prior_std": 1, **QUICK}
    fine = run(coarse, refine=3, **settings)
    assert fine["x"][::3] == pytest.approx(coarse.x)
    error = relative_error(fine, taylor_green((28, 34))[1])
    assert error < 0.3 * relative_error(run(coarse, **settings), truth)


def test_a_prior_does_not_smooth_a_vortex_core_beyond_its_error_bar():
    noise_free = run(vortex(noise=0)[0], method="linear", boundary="bernoulli")["pressure"]
    settings = {"prior": "solenoidal", "prior_length": 0.024, "prior_std": 3.4, "samples": 20}

    def miss(std, **more):
        result = run(vortex()[0], method="mc", boundary="bernoulli", **settings, **more)
        return np.abs((result["pressure"] - noise_free) / result[std])[24, 24]

    assert miss("pressure_noise_std") < 3
    # Smoothed all the same, the core is off by far more than its noise, and the whole std says so.
    assert miss("pressure_noise_std", keep_sharp=False) > 5
    assert miss("pressure_std", keep_sharp=False) < 2.5


def test_a_few_vectors_with_a_huge_std_hardly_change_the_posterior(monkeypatch):
    monkeypatch.setattr(kriging, "_ALWAYS_DENSE", 0)
    measurement, _ = taylor_green(seed=0)
    std = np.where(np.random.default_rng(0).random((14, 16)) < 0.03, 10, 0.02)
    settings = {"prior": "smooth", "prior_length": 8, **QUICK}
    even = run(measurement, **settings)
    uneven = run(replace(measurement, u_std=std, v_std=std), **settings)
    assert rms(uneven["u_std"]) == pytest.approx(rms(even["u_std"]), rel=0.2)


def test_rounding_errors_of_a_uniform_flow_raise_no_warning():
    measurement, _ = taylor_green(std=0.0, u=np.full((14, 16), 3.0), v=np.zeros((14, 16)))
    assert doubts(run(measurement, steady=True)) == []


def wide_vortex():
    """A core of three nodes' radius, each node's radius, and the noise-free axis pressure."""
    flow, axis = LambOseen(circulation=29.5, radius=3.0, density=1.0), np.arange(-10.0, 11.0)
    points = np.array(np.meshgrid(axis, axis))
    u, v = flow.velocity(points)
    clean = Measurement(x=axis, y=axis, u=u, v=v, u_std=0.02, v_std=0.02, density=1.0)
    return clean, np.hypot(*points), run(clean, boundary="bernoulli", **QUICK)["pressure"][10, 10]


@pytest.mark.parametrize("core_std", [0.09, 0.12])
def test_a_core_with_a_large_std_is_not_smoothed_beyond_its_error_bar(core_std):
    clean, radius, reference = wide_vortex()
    std = np.where(radius < 4, core_std, 0.02)
    noise = std * np.random.default_rng(0).standard_normal((2, 21, 21))
    noisy = replace(clean, u=clean.u + noise[0], v=clean.v + noise[1], u_std=std, v_std=std)
    result = run(noisy, prior="smooth", boundary="bernoulli", method="mc", samples=50)
    assert abs(result["pressure"][10, 10] - reference) < 3 * result["pressure_std"][10, 10]


def test_a_gap_over_a_core_gets_a_larger_std_and_a_warning():
    clean, radius, reference = wide_vortex()
    noise = 0.02 * np.random.default_rng(0).standard_normal((2, 21, 21))
    noisy = without(replace(clean, u=clean.u + noise[0], v=clean.v + noise[1]), radius < 3.1)
    result = run(noisy, prior="smooth", boundary="bernoulli", method="mc", samples=50)
    assert abs(result["pressure"][10, 10] - reference) < 3 * result["pressure_std"][10, 10]
    assert "do not trust" in " ".join(result.warnings)


def test_overlap_that_is_not_declared_is_pointed_out_for_a_stated_std_too():
    measurement, _ = taylor_green((30, 30), overlap=0.75, seed=0)
    assert doubts(run(measurement, steady=True, **QUICK)) == []
    assert "--window-overlap" in " ".join(run(measurement, window_overlap=0, **QUICK).warnings)
