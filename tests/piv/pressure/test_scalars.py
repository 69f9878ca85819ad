"""Boundaries, probes, forces and their budgets."""

from dataclasses import replace

import numpy as np
import pytest

from tests.piv.flows import block, line, run, taylor_green, without
from uqflow.piv import Measurement
from uqflow.piv.results.measurands import _stretch_means

TYPE_B = {name: {"std": "1 %"} for name in ("density", "magnification", "dt")}


def accelerating(shape, mask, rate):
    """Fluid that accelerates as a whole, so that ∇p = −ρ·rate. Axes are 1, 2 and 3 cm apart."""
    t = np.array([0.0, 0.1, 0.2])
    axes = {
        name: 0.01 * (k + 1) * np.arange(n)
        for k, (name, n) in enumerate(zip("xyz", shape[::-1], strict=False))
    }
    fields = {
        name: np.multiply.outer(a * t, np.ones(shape)) for name, a in zip("uvw", rate, strict=False)
    }
    return Measurement(**axes, **fields, t=t, mask=mask, density=1000.0)


@pytest.mark.parametrize("ndim", [2, 3])
def test_force_on_each_body_is_its_buoyancy(ndim):
    shape, rate = (7, 9, 13)[-ndim:], np.array([2.0, -1.0, 0.5])[:ndim]
    mask = np.zeros(shape, bool)
    mask[..., 2:5, 2:4] = mask[..., 3:7, 7:10] = True
    if ndim == 3:
        mask[:2] = mask[5:] = False
    result = run(accelerating(shape, mask, rate), velocity_std=1e-3, frames="1:2")
    volumes = np.array([6, 12]) * 2e-4 * (0.09 if ndim == 3 else 1)
    assert result["force"][0] == pytest.approx(1000 * np.outer(volumes, rate))
    assert result.measurands["force_2_y"].unit == ("N" if ndim == 3 else "N m-1")
    assert np.array_equal(np.isnan(result["pressure"][0]), mask)


def test_a_gap_at_a_body_costs_its_force_with_a_warning():
    measurement, _ = taylor_green(mask=block())
    result = run(without(measurement, block(rows=slice(0, 5), columns=slice(5, 9))))
    assert np.isnan(result["force"]).all()
    assert "No value for force_1_x, force_1_y" in " ".join(result.warnings)


def test_a_probe_on_a_node_is_that_node_and_a_difference_uses_the_covariance():
    measurement, _ = taylor_green(overlap=0.5)
    x, y = measurement.x, measurement.y
    result = run(measurement, probe=[[x[3], y[4]], [x[4], y[4]]])
    assert result["probe_pressure"] == pytest.approx(result["pressure"][4, 3:5])
    assert result["probe_pressure_std"] == pytest.approx(result["pressure_std"][4, 3:5])
    (a, shared), (_, b) = result["probe_pressure_cov"]
    assert shared > 0.3 * a
    assert result.measurands["difference_2_1"].std ** 2 == pytest.approx(a + b - 2 * shared)


def test_given_sides_set_the_level_and_their_errors_fade_linearly():
    measurement, truth = taylor_green((28, 32), std=0.0)
    sides = {
        "x_min": {"pressure": (100 + truth[:, 0]).tolist(), "std": 0.1},
        "x_max": {"pressure": (100 + truth[:, -1]).tolist(), "std": "0.5 Pa"},
    }
    result = run(measurement, sides=sides, probe=[[1.3, 1.0]])
    assert result["pressure"] == pytest.approx(100 + truth, abs=0.02)
    share = np.linspace(0, 1, 32)
    assert result["pressure_std"][9] == pytest.approx(np.hypot(0.1 * (1 - share), 0.5 * share))
    budget = result.measurands["probe_1"].budget
    assert [line.sensitivity for line in budget[1:3]] == pytest.approx([0.5, 0.5])


def test_a_face_of_a_volume_takes_rows_of_pressures():
    measurement = accelerating((5, 6, 7), None, [0.0, 1.0, 2.0])
    corners = [[0, -2000 * 0.12], [-1000 * 0.1, -1000 * 0.1 - 2000 * 0.12]]
    result = run(measurement, velocity_std=0, sides={"x_max": {"pressure": corners}})
    expected = -1000 * measurement.y[:, None] - 2000 * measurement.z[:, None, None]
    assert np.allclose(result["pressure"], expected)


def test_a_tap_fixes_the_level_in_each_frame():
    measurement, _ = taylor_green(frames=3)
    tap = {"position": [measurement.x[2], measurement.y[3]], "pressure": [5, 6, 7], "std": 0.01}
    result = run(measurement, tap=tap, frames="1:")
    assert result["pressure"][:, 3, 2] == pytest.approx([6, 7])
    assert result["pressure_std"][:, 3, 2] == pytest.approx(0.01)
    assert result["pressure_std"].min() == pytest.approx(0.01)


def test_bernoulli_sides_lie_at_the_edge_of_the_data():
    measurement, _ = taylor_green()
    rimless = without(measurement, ~block(rows=slice(1, -1), columns=slice(1, -1)))
    result = run(rimless, boundary="bernoulli", total_pressure="1 hPa", total_pressure_std=3)
    speed = np.hypot(measurement.u, measurement.v)
    assert result["pressure"][1, 1:-1] == pytest.approx(100 - speed[1, 1:-1] ** 2)
    assert np.nanmin(result["pressure_std"]) == pytest.approx(3, rel=1e-3)


def test_disconnected_regions_each_have_their_own_level():
    measurement, truth = taylor_green((28, 32), mask=block((28, 32), slice(None), slice(14, 17)))
    result = run(measurement, probe=[[0, 1], [2.8, 1]])
    for side in (np.s_[:, :14], np.s_[:, 17:]):
        assert result["pressure"][side] == pytest.approx(truth[side] - truth[side].mean(), abs=0.02)
    assert "disconnected" in " ".join(result.warnings)
    assert set(result.measurands) == {"probe_1", "probe_2"}


def test_sensitivities_are_what_a_changed_calibration_does():
    measurement, _ = taylor_green(frames=3, mask=block(), kinematic_viscosity=0.5)
    settings = {"frames": "1:2", "boundary": "bernoulli", "total_pressure": 7.0, "loads": False}
    step = 1 + 1e-6

    def scaled(length=1.0, time=1.0, density=1.0):
        m, speed = measurement, length / time
        changed = replace(
            m, x=m.x * length, y=m.y * length, t=m.t * time, u=m.u * speed, v=m.v * speed
        )
        probes = [[0.1 * length, 0.9 * length], [2.5 * length, 2.0 * length]]
        return run(changed, probe=probes, density=2 * density, type_b=TYPE_B, **settings).measurands

    nominal = scaled()
    changes = [(scaled(density=step), 2e-6), (scaled(length=step), 1e-6), (scaled(time=step), 1e-6)]
    for name, measurand in nominal.items():
        slopes = [(changed[name].value - measurand.value) / size for changed, size in changes]
        assert [line.sensitivity for line in measurand.budget[1:4]] == pytest.approx(
            slopes, rel=1e-4
        )


def test_reference_pressure_enters_probes_and_fields_but_not_differences():
    measurement, _ = taylor_green(std=0.0)
    terms = {"reference_pressure": {"half_width": 3**0.5}}
    result = run(measurement, boundary="bernoulli", probe=[[0, 1], [1, 1]], type_b=terms)
    probe = result.measurands["probe_1"]
    assert (probe.std, probe.budget[1].distribution) == (pytest.approx(1, abs=1e-3), "rectangular")
    assert result["pressure_std"] == pytest.approx(1, abs=1e-3)
    assert line(result.measurands["difference_2_1"], "Reference") == pytest.approx(0)
    assert any("density" in cause for cause in probe.not_covered)


def test_mean_of_independent_frames_is_type_a_and_type_b_does_not_average_out():
    singles = [taylor_green((8, 9), seed=seed)[0] for seed in range(6)]
    stack = replace(
        singles[0], u=np.array([m.u for m in singles]), v=np.array([m.v for m in singles])
    )
    result = run(stack, steady=True, probe=[[0, 1]], type_b={"density": {"std": "1 %"}})
    signal, mean = result["probe_pressure"][:, 0], result.measurands["mean_probe_1"]
    scatter, density, *_ = mean.budget
    assert (mean.value, scatter.dof) == (pytest.approx(signal.mean()), 5)
    assert scatter.contribution == pytest.approx(signal.std(ddof=1) / 6**0.5)
    assert density.contribution == pytest.approx(0.01 * abs(mean.value))


def test_stretches_of_a_correlated_signal_give_its_mean_s_true_scatter():
    noise = np.random.default_rng(0).standard_normal((300, 1019))
    signals = np.lib.stride_tricks.sliding_window_view(noise, 20, axis=1).mean(axis=2)
    stretches = [_stretch_means(signal) for signal in signals]
    assert stretches[0].mean() == pytest.approx(signals[0].mean())
    stated = np.sqrt(np.mean([s.var(ddof=1) / len(s) for s in stretches if len(s)]))
    assert stated == pytest.approx(signals.mean(axis=1).std(), rel=0.12)


def test_a_probe_s_discretisation_error_includes_its_interpolation():
    measurement, truth = taylor_green(std=0.0)
    point = [measurement.x[1:3].mean(), measurement.y[0:2].mean()]
    probe = run(measurement, probe=[point]).measurands["probe_1"]
    error = probe.value - (0.5 * np.cos(2 * np.array(point)).sum() - truth.mean())
    assert probe.details["discretisation_error"] == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize("refine", [2, 3, 4])
def test_refining_keeps_a_body_s_size(refine):
    mask = block((8, 9), slice(2, 5), slice(3, 5)) | block((8, 9), slice(2, 3), slice(5, 6))
    prior = {"prior": "smooth", "prior_length": 0.05, "prior_std": 0.1, "refine": refine}
    measurement = accelerating((8, 9), mask, [2.0, -1.0])
    result = run(measurement, velocity_std=1e-3, frames="1:2", method="mc", samples=2, **prior)
    assert result["force"][0, 0] == pytest.approx(1000 * 7 * 2e-4 * np.array([2, -1]))


def test_probes_and_taps_on_a_body_s_surface_are_extrapolated_to_it():
    measurement = accelerating((8, 9), block((8, 9), slice(2, 6), slice(3, 6)), [2.0, -1.0])
    probes = np.array([[0.025, 0.07], [0.055, 0.065], [0.027, 0.033], [0.0, 0.0]])
    tap = {"position": [0.04, 0.11]}
    result = run(measurement, velocity_std=0, frames="1:2", probe=probes.tolist(), tap=tap)
    assert result["probe_pressure"][0] == pytest.approx(
        -1000 * (probes - tap["position"]) @ [2, -1]
    )


def test_a_given_side_does_not_move_to_where_the_data_end():
    measurement = without(taylor_green()[0], block(rows=slice(None), columns=slice(2)))
    result = run(measurement, sides={"x_min": {"pressure": 5}})
    assert "x_min has no fluid on it" in " ".join(result.warnings)


def test_a_mean_keeps_the_biases_that_do_not_average_out():
    singles = [taylor_green((6, 7), std=1.0, seed=seed)[0] for seed in range(12)]
    stack = replace(
        singles[0], u=np.array([m.u for m in singles]), v=np.array([m.v for m in singles])
    )
    result = run(
        stack,
        steady=True,
        boundary="bernoulli",
        probe=[[1.3, 0.3], [1.3, 1.26]],
        outlier_test=False,
    )
    details = result.measurands["mean_probe_1"].details
    assert details["mean_shift"] == pytest.approx(result["pressure_mean_shift"][:, 0, 3].mean())
    inside = result["pressure_discretisation_error"][:, 2, 3].mean()
    assert result.measurands["mean_probe_2"].details["discretisation_error"] == pytest.approx(
        inside
    )
    assert line(result.measurands["mean_probe_1"], "Bias") == abs(details["mean_shift"])
