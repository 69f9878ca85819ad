"""Discretisation and the curl check: the error bar holds the true error, and no more."""

from dataclasses import replace

import numpy as np
import pytest

from tests.piv.flows import doubts, line, relative_error, rms, run, taylor_green, vortex
from uqflow.fields.grid import Grid
from uqflow.piv import Measurement
from uqflow.piv.propagation.curl import StreamFunction
from uqflow.simulate.piv import ConvectedEddiesCase

QUICK = {"method": "mc", "samples": 100}


def stated_over_error(result, truth):
    error = result["pressure"] - truth
    return rms(result["pressure_std"]) / rms(error - np.nanmean(error))


@pytest.mark.parametrize(("order", "percent"), [(2, 8), (4, 1.5), (6, 1.2)])
def test_a_coarse_core_is_inside_its_error_bar_at_every_order(order, percent):
    measurement, truth = vortex(size=55, noise=0.02)
    result = run(measurement, order=order, boundary="bernoulli", probe=[[0, 0]], **QUICK)
    probe = result.measurands["probe_1"]
    assert abs(probe.value - truth.min()) < min(percent / 100 * 10.53, 2 * probe.std)
    clean = run(vortex(size=55, noise=0)[0], order=order, boundary="bernoulli", **QUICK)
    if order < 6:
        true_error = abs(clean["pressure"][27, 27] - truth.min())
        assert line(probe, "Discretisation") == pytest.approx(true_error, rel=0.4)
    assert probe.std == pytest.approx(result["pressure_std"][27, 27])


def test_order_4_is_several_times_as_accurate_in_space_and_time():
    measurement, truth = taylor_green((17, 21), 7, std=0.0)
    second, fourth = (
        relative_error(run(measurement, order=order, method="linear", frames="3:4"), truth[3])
        for order in (2, 4)
    )
    assert fourth < second / 6


def test_time_falls_back_to_order_2_only_where_order_4_would_just_add_noise():
    close, truth = taylor_green((14, 16), 49, std=0.004, seed=0)
    auto, forced = (run(close, frames="4:5", time_order=order, **QUICK) for order in (None, 4))
    assert (auto.settings["time_order"], forced.settings["time_order"]) == (2, 4)
    # The stencils' noise gains are √(1/2) and √(65/72).
    gain = rms(forced["pressure_noise_std"]) / rms(auto["pressure_noise_std"])
    assert gain == pytest.approx((65 / 36) ** 0.5, rel=0.08)
    apart = replace(close, u=close.u[::8], v=close.v[::8], t=close.t[::8])
    auto, forced = (run(apart, frames="3:4", time_order=order, **QUICK) for order in (None, 2))
    assert auto.settings["time_order"] == 4
    assert relative_error(auto, truth[24]) < relative_error(forced, truth[24]) / 2
    noise_free, _ = taylor_green((14, 16), 7, std=0.004)
    assert run(noise_free, frames="3:4", **QUICK).settings["time_order"] == 4


def test_space_falls_back_to_order_2_only_where_order_4_would_just_add_noise():
    measurement, truth = taylor_green((32, 36), seed=0)
    auto, forced = run(measurement, **QUICK), run(measurement, order=4, **QUICK)
    assert (auto.settings["space_order"], forced.settings["space_order"]) == (2, 4)
    assert relative_error(auto, truth) < 0.9 * relative_error(forced, truth)
    assert run(vortex(noise=0.02)[0], **QUICK).settings["space_order"] == 4


def test_a_probe_between_nodes_is_hardly_less_sure_than_they_are():
    """The axis of a core of 2.2 spacings lies in the middle of a cell."""
    result = run(vortex(noise=0.001)[0], boundary="bernoulli", probe=[[0, 0]], **QUICK)
    probe = result.measurands["probe_1"]
    assert abs(probe.value + 10.53) < 2 * probe.std < 0.4


def test_a_resolved_flow_with_its_true_noise_is_not_widened():
    results = [run(taylor_green((32, 36), seed=seed)[0], order=4, **QUICK) for seed in range(6)]
    whole, noise = (
        rms([r[name] for r in results]) for name in ("pressure_std", "pressure_noise_std")
    )
    assert whole == pytest.approx(noise, rel=0.02)
    assert doubts(results[0]) == []


def test_a_std_that_is_stated_too_small_is_widened_to_the_true_error():
    measurement, truth = taylor_green((32, 36), seed=0)
    result = run(measurement, velocity_std=0.01, probe=[[1, 1]], **QUICK)
    assert stated_over_error(result, truth) == pytest.approx(1, abs=0.15)
    assert result.findings["curl_check_widened_by"] == pytest.approx(2, abs=0.3)
    assert rms(result["u_std"]) == pytest.approx(0.02, rel=0.15)
    assert "stated too small" in result.findings["curl_check_likely_cause"]
    assert line(result.measurands["probe_1"], "curl") > line(result.measurands["probe_1"], "noise")
    unchecked = run(measurement, velocity_std=0.01, curl_check=False, **QUICK)
    assert "curl_check_widened_by" not in unchecked.findings
    assert stated_over_error(unchecked, truth) < 0.7 * stated_over_error(result, truth)


def test_a_stated_std_is_never_narrowed():
    measurement, truth = taylor_green((20, 22), seed=0)
    assert stated_over_error(run(measurement, velocity_std=0.06, **QUICK), truth) > 2.5


def test_a_plane_through_a_3d_flow_is_widened_to_its_error():
    volume, truth = ConvectedEddiesCase(size=24, frames=3, overlap=0).simulate()
    plane = replace(volume, z=None, **{c: volume.components[c][:, 8] for c in "uvw"})
    result = run(plane, frames="1:2", **QUICK)
    assert 0.6 < stated_over_error(result, truth["pressure"][0][1, 8]) < 2.5
    assert "3-D flow" in result.findings["curl_check_likely_cause"]
    assert rms(result["u_std"]) == pytest.approx(plane.u_std, rel=0.1)


@pytest.mark.parametrize("factor", [10, 100])
def test_a_std_that_is_far_too_small_is_widened_no_further_than_needed(factor):
    """Noise that passes for discretisation error must not be multiplied by the factor again."""
    measurement, _ = taylor_green((28, 32), seed=0)
    right, widened = (
        run(measurement, velocity_std=0.02 / f, order=4, **QUICK) for f in (1, factor)
    )
    assert rms(widened["pressure_std"]) == pytest.approx(rms(right["pressure_std"]), rel=0.2)


def test_with_a_prior_the_curl_s_excess_is_not_blamed_on_the_smoothing():
    measurement, truth = taylor_green((20, 22), seed=0)
    prior = {"prior": "smooth", "prior_length": 8, "prior_std": 1}
    result = run(measurement, velocity_std=0.005, **prior, **QUICK)
    assert result.findings["curl_check_widened_by"] > 3
    assert 0.8 < stated_over_error(result, truth) < 1.4


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize("shape", [(7, 8), (5, 6, 4)])
def test_rises_of_a_pressure_have_no_stream_function_and_the_map_has_its_adjoint(shape, gaps):
    grid, rng = Grid(shape, (1.0,) * len(shape), (0.0,) * len(shape)), np.random.default_rng(0)
    stream = StreamFunction(grid, rng.random(grid.size) > gaps)
    pressure = rng.standard_normal((grid.size, 1))
    rises = [np.roll(pressure, -grid.stride(a), 0) - pressure for a in range(grid.ndim)]
    assert np.abs(stream(rises)).max() < 1e-12
    # ψ is a least-squares fit, so the rises that it stands for give the same ψ again.
    psi = stream([rng.standard_normal((grid.size, 1)) for _ in shape])[0]
    fitted = [psi - np.roll(psi, grid.stride(1), 0), np.roll(psi, grid.stride(0), 0) - psi]
    assert np.allclose(stream([*fitted, 0 * psi])[0], psi)


def test_weights_are_taken_only_where_they_lower_the_error():
    clean, truth = taylor_green((24, 26), 5, std=0.0)
    rng = np.random.default_rng(0)
    std = np.full((24, 26), 0.005)
    std[8:14, :8] = std[18:, 14:22] = 0.1
    u, v = np.array([clean.u, clean.v]) + std * rng.standard_normal((2, 5, 24, 26))
    uneven = replace(clean, u=u, v=v, u_std=std, v_std=std)
    chosen, equal = (run(uneven, weights=w, method="linear") for w in ("auto", "equal"))
    assert chosen.settings["weights"] == "uncertainty"
    quiet = std < 0.01
    errors = [np.std((r["pressure"] - truth)[:, quiet], axis=1).mean() for r in (chosen, equal)]
    assert errors[0] < 0.7 * errors[1]
    assert run(taylor_green()[0], method="linear").settings["weights"] == "equal"


@pytest.mark.parametrize("order", [2, 4, 6])
def test_an_oblique_pipe_a_few_nodes_wide_has_its_pressure_drop_at_every_order(order):
    """Poiseuille's flow with 2.6 nodes of radius, which also speeds up as a whole."""
    axis, along = np.arange(12.0), np.array([2, 2, 1]) / 3
    points = np.array(np.meshgrid(axis, axis, axis, indexing="ij")[::-1]) - 5.5
    distance = np.tensordot(along, points, 1)
    profile = 1 - (np.sum(points**2, axis=0) - distance**2) / 2.6**2
    t = np.arange(3.0)
    u, v, w = np.multiply.outer(along, profile + 0.2 * t[:, None, None, None])
    pipe = Measurement(x=axis, y=axis, z=axis, t=t, u=u, v=v, w=w, mask=profile < 0, density=1.0)
    settings = {"velocity_std": 1e-3, "kinematic_viscosity": 0.3, "outlier_test": False}
    result = run(pipe, order=order, frames="1:2", **settings, **QUICK)
    error = result["pressure"][0] + (0.2 + 4 * 0.3 / 2.6**2) * distance
    error = (error - np.nanmean(error))[np.isfinite(error)]
    assert rms(error) < 0.05 * np.nanstd(result["pressure"])
    assert (
        np.mean(np.abs(error) < 2 * result["pressure_std"][np.isfinite(result["pressure"])]) > 0.85
    )
