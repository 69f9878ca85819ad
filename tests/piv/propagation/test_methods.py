"""The exact moments, against sampling and against the paper."""

from dataclasses import replace

import numpy as np
import pytest

from docs.reproduce.piv_example import Example, true_velocity, tuning_maps
from tests.piv.flows import (
    CORE,
    block,
    plain_monte_carlo,
    plain_pressure,
    relative_error,
    run,
    taylor_green,
    vortex,
    without,
)
from uqflow.simulate.piv import ConvectedEddiesCase

BERNOULLI = {"steady": True, "boundary": "bernoulli"}
PAPER = BERNOULLI | {"order": 2}
PRIOR = {"prior_length": 5.0, "prior_std": 1.0}


@pytest.mark.parametrize(("noise", "percent"), [(0.01, 0.30), (0.3, 9.7)])
def test_vortex_has_the_paper_s_uncertainty_and_eq_23_is_30_percent_low(noise, percent):
    measurement, _ = vortex(noise=noise, add_noise=False)
    exact = run(measurement, **PAPER)
    linear = run(measurement, method="linear", **PAPER)
    assert "auto took exact" in exact.findings["method_choice"]
    assert 100 * exact["pressure_noise_std"][24, 24] / CORE == pytest.approx(percent, rel=0.02)
    assert linear["pressure_noise_std"][24, 24] / exact["pressure_noise_std"][
        24, 24
    ] == pytest.approx(0.68, abs=0.04)
    assert "underestimate" in " ".join(linear.warnings)
    assert np.array_equal(linear["pressure"], exact["pressure"])


def test_exact_mean_and_std_are_those_of_an_independent_monte_carlo():
    measurement, _ = vortex(size=18, noise=0.3)
    result = run(measurement, outlier_test=False, **PAPER)
    fields = (np.asarray(c, float)[None] for c in (measurement.u, measurement.v))
    assert np.allclose(result["pressure"], plain_pressure(*fields, 0.02 / 17, 1.2)[0])
    mean, std = plain_monte_carlo(measurement, 10_000, batch=200)
    assert result["pressure_noise_std"] == pytest.approx(std, rel=0.05)
    shift = result["pressure_mean_shift"]
    assert (
        np.abs((result["pressure"] + shift - mean) / std).max() < 0.045 < np.abs(shift / std).mean()
    )


def with_outliers():
    measurement, _ = taylor_green(std=0.1, overlap=0.5, seed=0)
    return without(measurement, np.random.default_rng(0).random((14, 16)) < 0.08)


def with_a_spike():
    measurement, _ = taylor_green((12, 14), overlap=0.5, seed=0)
    measurement.u[3:5, 3:5] += 0.3
    return measurement


def stereo():
    measurement, _ = taylor_green(std=0.2, v_std=0.05 + 0.02 * np.arange(16) * np.ones((14, 1)))
    return replace(measurement, w=measurement.u + 1, w_std=0.5)


CASES = {
    "correlated": (lambda: taylor_green((40, 10), std=0.3, overlap=0.5)[0], BERNOULLI),
    "order 2": (lambda: taylor_green(std=0.3, overlap=0.5)[0], {"order": 2}),
    "order 6": (lambda: taylor_green((9, 10), 7, 0.05)[0], {"order": 6, "frames": "3:4"}),
    "weighted": (stereo, {"weights": "uncertainty"}),
    "neumann": (lambda: taylor_green(std=0.3)[0], {}),
    "body": (lambda: taylor_green(std=0.2, mask=block())[0], {"sides": {"x_min": "bernoulli"}}),
    "tap": (lambda: taylor_green(std=0.2, mask=block())[0], {"tap": {"position": [0, 1]}}),
    "time": (lambda: taylor_green(frames=3, std=0.05)[0], {"frames": "1:2"}),
    "first frame": (lambda: taylor_green(frames=3, std=0.05)[0], {"frames": ":1"}),
    "bridged gaps": (with_outliers, {}),
    "stereo": (stereo, BERNOULLI),
    "volume": (lambda: ConvectedEddiesCase(size=6, frames=1, noise=0.2).simulate()[0], {}),
    "smooth": (
        lambda: without(taylor_green(std=0.2, seed=0)[0], block()),
        {"prior": "smooth", **PRIOR},
    ),
    "solenoidal": (
        lambda: taylor_green((10, 12), frames=3, std=0.1, overlap=0.5, seed=0)[0],
        {"prior": "solenoidal", "frames": "1:2", **PRIOR},
    ),
    "sharp and refined": (
        with_a_spike,
        {"prior": "smooth", "refine": 2, "outlier_test": False, "prior_length": 9, "prior_std": 1},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_exact_and_monte_carlo_agree(case):
    build, settings = CASES[case]
    measurement = build()
    probes = [[1e-3, 2e-3, 0], [4e-3, 0, 1e-3]] if case == "volume" else [[0.1, 0.5], [2.5, 2.2]]
    exact = run(measurement, method="exact", probe=probes, **settings)
    sampled = run(measurement, method="mc", samples=3000, probe=probes, **settings)
    fluid = exact["pressure_noise_std"] > 1e-9
    ratio = sampled["pressure_noise_std"][fluid] / exact["pressure_noise_std"][fluid]
    assert np.median(ratio) == pytest.approx(1, abs=0.03)
    assert ratio == pytest.approx(1, abs=0.09)
    shift = (sampled["pressure_mean_shift"] - exact["pressure_mean_shift"])[fluid]
    assert np.abs(shift / exact["pressure_noise_std"][fluid]).max() < 0.08
    assert sampled["u_std"] == pytest.approx(exact["u_std"], rel=0.07, nan_ok=True)
    assert np.array_equal(sampled["pressure"], exact["pressure"], equal_nan=True)
    for name, measurand in exact.measurands.items():
        assert sampled.measurands[name].std == pytest.approx(measurand.std, rel=0.06)
    if case == "sharp and refined":
        assert exact.findings["share_of_vectors_kept_as_sharp"] > 0.05


def test_monte_carlo_intervals_follow_a_skewed_distribution():
    """On a Bernoulli side of fluid at rest, p is −ρσ²/2 times χ² with two degrees of freedom."""
    measurement, _ = taylor_green((5, 5), std=1.0, u=np.zeros((5, 5)), v=np.zeros((5, 5)))
    result = run(measurement, method="mc", samples=20_000, probe=[[-0.4, 0.3]], **BERNOULLI)
    quantiles = 2 * np.log([0.025, 0.975])
    assert result["pressure_skewness"][0].mean() == pytest.approx(-2, abs=0.1)
    assert result["pressure_kurtosis"][0].mean() == pytest.approx(9, abs=1)
    ends = [result[f"pressure_{end}"][0].mean() for end in ("lower", "upper")]
    assert ends == pytest.approx(quantiles, abs=0.2)
    probe = result.measurands["probe_1"]
    assert probe.details["monte_carlo"]["symmetric"] == pytest.approx(quantiles, abs=0.2)
    assert probe.warnings


@pytest.mark.parametrize(
    ("frames", "settings"), [(0, {}), (5, {}), (5, {"acceleration": "lagrangian"})]
)
def test_error_falls_at_second_order_in_every_frame_and_is_estimated(frames, settings):
    errors = []
    for shape in ((17, 21), (33, 41)):
        measurement, truth = taylor_green(shape, frames, std=0.0)
        result = run(measurement, method="linear", order=2, **settings)
        errors.append(relative_error(result, truth))
    assert np.all(np.log2(errors[0] / errors[1]) > 1.85)
    error = result["pressure"] - truth + truth.mean((-2, -1), keepdims=True)
    assert np.std(result["pressure_discretisation_error"] - error) < 0.25 * np.std(error)


def test_vortex_error_falls_at_second_order():
    errors = []
    for size in (51, 101):
        measurement, truth = vortex(size=size, noise=0)
        errors.append(np.abs(run(measurement, method="linear", **PAPER)["pressure"] - truth).max())
    assert truth.min() == pytest.approx(-10.53, abs=0.01)
    assert np.log2(errors[0] / errors[1]) > 1.9


def test_example_posterior_is_tight_at_the_measurements():
    example = Example()
    variance = example.kriging.covariance.diagonal()
    assert np.all(variance[::8] < 2.5e-5)
    assert np.all(variance[4::8] > 2 * variance[::8][:-1])
    assert np.all(np.abs(example.mean - true_velocity(example.x)) < 3 * np.sqrt(variance))


@pytest.mark.parametrize("ends", [(0, 0), (1e-4, 5e-4)])
def test_example_exact_std_is_monte_carlo_s(ends):
    exact = Example().exact_std(ends)
    assert Example().sampled_std(10_000, ends) == pytest.approx(exact, rel=0.03, abs=1e-12)
    assert exact[[0, -1]] == pytest.approx(ends)


def test_example_error_falls_with_the_mesh_until_the_six_points_limit_it():
    coarse, fine = Example(16), Example(32)
    perfect = [example.rms_error(true_velocity(example.x)) for example in (coarse, fine)]
    assert perfect[0] / perfect[1] == pytest.approx(4, rel=0.03)
    limit = fine.mean_error()
    assert coarse.mean_error() == pytest.approx(limit, rel=0.1)
    assert 1 < np.sqrt(np.mean(fine.exact_std() ** 2)) / limit < 2


def test_example_tuning_finds_the_paper_s_region():
    lengths, stds = np.linspace(1, 4, 7), np.geomspace(0.17, 2.8, 9)
    misfit, error, best = tuning_maps(lengths, stds)
    assert misfit.min() == pytest.approx(8.9e-3, rel=0.01)
    assert error[best] == pytest.approx(9.1e-3, rel=0.4)
    assert 1.5 <= lengths[best[0]] <= 3
