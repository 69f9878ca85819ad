"""The whole error bar of piv-pressure against true pressures, over repeated experiments."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

from tests.piv.flows import as_means, random_eddies, rms, run, taylor_green, vortex
from tests.validation.misses import TooWideError, require
from tests.validation.test_piv import with_noise
from uqflow.formats.piv import read_measurement
from uqflow.simulate.piv import WanderingVortexCase
from uqflow.simulate.piv_flows import LambOseen

SAMPLED = {"method": "mc", "samples": 200}


def errors_of(result, truth, name="pressure"):
    """The error relative to its mean over each frame, and the stated std."""
    error = result[name] - truth
    return error - np.nanmean(error, axis=(-2, -1), keepdims=True), result[f"{name}_std"]


def score(pairs, where=...):
    """The RMS error, the share within the 95% interval, and the RMS std over the RMS error."""
    error, std = (np.array([pair[k][where] for pair in pairs]) for k in (0, 1))
    error, std = error[np.isfinite(error)], std[np.isfinite(error)]
    figures = rms(error), np.mean(np.abs(error) < 1.96 * std), rms(std) / rms(error)
    print("RMS error {:.3g}, {:.1%} covered, stated over error {:.2f}".format(*figures))
    return figures


@pytest.mark.parametrize(("order", "most_error"), [(2, 0.06), (4, 0.02), (6, 0.02)])
def test_a_core_of_2_4_spacings_is_covered(order, most_error):
    pairs = []
    for seed in range(30):
        measurement, truth = vortex(size=55, noise=0.02, seed=seed)
        pairs.append(errors_of(run(measurement, order=order, steady=True, **SAMPLED), truth))
    core = np.hypot(*np.meshgrid(measurement.x, measurement.y)) < LambOseen().radius
    error, covered, ratio = score(pairs, core)
    print(f"{error / -truth.min():.2%} of the depth")
    assert error < most_error * -truth.min()
    assert covered >= 0.9
    assert 0.8 < ratio < 1.6


@pytest.mark.parametrize("case", [{}, {"overlap": 0.5}, {"frames": 3}, {"frames": 9}], ids=str)
def test_the_bar_of_a_resolved_flow_does_not_widen(case):
    experiments = (taylor_green((32, 36), seed=seed, **case) for seed in range(30))
    _, covered, _ = score([errors_of(run(m, **SAMPLED), truth) for m, truth in experiments])
    assert 0.93 <= covered <= 0.97


@pytest.mark.parametrize("prior", ["none", "smooth", "solenoidal"])
@pytest.mark.parametrize("acceleration", ["eulerian", "lagrangian"])
@pytest.mark.parametrize("order", [2, 4, 6])
def test_every_method_works_with_every_order_prior_and_acceleration(order, acceleration, prior):
    measurement, truth = taylor_green((11, 13), 9, seed=0)
    settings = {"order": order, "acceleration": acceleration, "prior": prior, "frames": "4:5"}
    settings |= {"time_order": order}
    settings |= {} if prior == "none" else {"prior_length": 10, "prior_std": 1}
    sampled = run(measurement, method="mc", samples=600, **settings)
    assert score([errors_of(sampled, truth[4])])[1] > 0.85
    linear = run(measurement, method="linear", **settings)
    assert np.array_equal(linear["pressure"], sampled["pressure"])
    assert 0 < rms(linear["pressure_noise_std"]) < rms(sampled["pressure_noise_std"])
    if acceleration == "eulerian":
        exact = run(measurement, method="exact", **settings)
        assert np.array_equal(exact["pressure"], sampled["pressure"])
        assert rms(sampled["pressure_std"]) == pytest.approx(rms(exact["pressure_std"]), rel=0.06)


@pytest.mark.real_data
@pytest.mark.parametrize("prior", ["none", "solenoidal"])
@pytest.mark.parametrize("name", ["square_w16_o50", "tg_w16_o50", "tg_w32_o50", "vortex_w32_o75"])
def test_openpiv_s_vectors_are_covered(real_data, name, prior):
    path = real_data.parent / f"cases/piv/openpiv_{name}.h5"
    if not path.exists():
        pytest.skip(f"{path} is absent")
    with h5py.File(path) as file:
        truth = file["truth/pressure"][...]
    result = run(read_measurement(path), prior=prior, steady="square" not in name)
    _, covered, ratio = score([errors_of(result, truth)])
    assert covered >= 0.9
    assert 0.8 <= ratio <= 1.4


@pytest.mark.xfail(raises=TooWideError, reason="just over 98% covered, at a ratio of 1.13")
def test_weights_lower_the_error_where_the_noise_varies_and_the_bar_still_holds():
    clean, truth = taylor_green((32, 36), 5, std=0.0)
    std = np.full((32, 36), 0.005)
    std[10:20, :10] = std[24:, 18:30] = 0.05
    errors, coverages = {}, []
    for weights in ("equal", "auto"):
        pairs = []
        for seed in range(12):
            noise = std * np.random.default_rng(seed).standard_normal((2, 5, 32, 36))
            noisy = replace(clean, u=clean.u + noise[0], v=clean.v + noise[1], u_std=std, v_std=std)
            pairs.append(errors_of(run(noisy, weights=weights, **SAMPLED), truth))
        errors[weights], covered, _ = score(pairs)
        coverages.append(covered)
    assert min(coverages) >= 0.92
    assert errors["auto"] < 0.9 * errors["equal"]
    require(max(coverages) <= 0.98, TooWideError, coverages)


ROUTES = {"snapshots": lambda measurement: measurement, "means": as_means}


@pytest.mark.real_data
@pytest.mark.parametrize("route", ROUTES)
def test_mean_pressure_behind_a_square_cylinder(real_data, route):
    measurement, pressure = with_noise(real_data / "piv/openfoam_square2d/square2d.npz", 0)
    result = run(ROUTES[route](measurement), steady=True, method="mc", samples=10)
    truth = pressure.mean(axis=0)
    share = np.nanstd(result["mean_pressure"] - truth) / np.nanstd(truth)
    print(f"std(error) / std(mean p) = {share:.2%}")
    assert share < 0.06


def wandering_vortex(seed):
    measurement, truth = WanderingVortexCase(seed=seed, frames=64, size=20).simulate()
    return measurement, truth["mean_pressure"][0]


FLOWS = {
    "eddies": lambda seed: random_eddies(seed, snapshots=64, wavelength=1.6, size=20),
    "wandering vortex": wandering_vortex,
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("flow", FLOWS)
def test_mean_pressure_is_covered_over_repeated_draws(flow, route):
    pairs = []
    for seed in range(40):
        measurement, truth = FLOWS[flow](seed)
        result = run(ROUTES[route](measurement), steady=True, method="linear")
        pairs.append(errors_of(result, truth, "mean_pressure"))
    assert 0.92 <= score(pairs)[1] <= 0.98


def test_with_a_prior_the_mean_does_not_inherit_the_snapshots_missing_time_derivative():
    pairs = []
    for seed in range(6):
        measurement, truth = FLOWS["eddies"](seed)
        result = run(measurement, steady=True, prior="solenoidal", method="mc", samples=10)
        pairs.append(errors_of(result, truth, "mean_pressure"))
    _, covered, ratio = score(pairs)
    assert covered >= 0.92
    assert ratio < 1.6
