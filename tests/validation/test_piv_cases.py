"""piv-pressure on flows and flaws that laboratories bring, each with its true pressure."""

import h5py
import numpy as np
import pytest

import uqflow
from tests.piv.flows import rms, run, taylor_green, vortex
from tests.validation.misses import TooWideError, missed, require
from tests.validation.test_piv_whole_error import SAMPLED, errors_of, score
from uqflow.formats.piv import read_measurement
from uqflow.piv import Measurement, PivSettings, analyse
from uqflow.simulate.piv import CASES as SIMULATED


@pytest.fixture
def cases(real_data):
    if not (folder := real_data.parent / "cases/loads").exists():
        pytest.skip(f"{folder} is absent")
    return folder


def opened(path):
    with h5py.File(path) as file:
        truth = {name: file[name][...] for name in file if name.startswith(("true", "flaw"))}
    return read_measurement(path), truth


@pytest.mark.real_data
@pytest.mark.parametrize("flaw", ["glare", "oop", "shear", "sparse"])
def test_a_flaw_is_covered_and_does_not_widen_the_rest(cases, flaw):
    measurement, truth = opened(cases / f"vectors_{flaw}.h5")
    result, zone = run(measurement, steady=True, **SAMPLED), truth["flaw_zone"] > 0
    pressure = [errors_of(result, truth["true_pressure"])]
    assert score(pressure, (..., zone))[1] >= 0.88
    assert score(pressure, (..., ~zone))[2] < 2
    assert score([(result["u"] - truth["true_u"], result["u_std"])], (..., zone))[1] >= 0.88
    assert not any("cuts a 3-D flow" in text for text in result.warnings)


@pytest.mark.real_data
def test_optical_flow_is_covered(cases):
    x, y, u, v = np.loadtxt(cases / "optical_flow/f.csv", delimiter=",", skiprows=1).T
    truth = np.load(cases / "optical_flow_truth.npz")["p"]
    fields = {"u": u.reshape(truth.shape), "v": v.reshape(truth.shape)}
    result = run(Measurement(x=np.unique(x), y=np.unique(y), density=1000.0, **fields))
    _, covered, ratio = score([errors_of(result, truth)])
    assert covered >= 0.88
    assert ratio < 1.5


@pytest.mark.real_data
def test_the_solenoidal_prior_pays_with_relative_noise(cases):
    measurement, truth = opened(cases / "relative_noise.h5")
    result = run(measurement, prior="solenoidal", method="mc", samples=50)
    error, covered, _ = score([errors_of(result, truth["true_pressure"])])
    assert error < 0.02 * truth["true_pressure"][np.isfinite(result["pressure"])].std()
    assert covered >= 0.9


@pytest.mark.real_data
def test_a_swirl_and_a_fast_gas_are_covered(cases):
    measurement, truth = opened(cases / "stereo_swirl.h5")
    result = run(measurement, axisymmetric=True, **SAMPLED)
    assert score([errors_of(result, truth["true_pressure"])])[1] >= 0.9
    measurement, truth = opened(cases / "fast_air.h5")
    tap = {
        "position": [measurement.x[2], measurement.y[2]],
        "pressure": truth["true_pressure"][2, 2],
    }
    result = run(measurement, sound_speed=343, tap=tap, **SAMPLED)
    error, covered, _ = score(
        [(result["pressure"] - truth["true_pressure"], result["pressure_std"])]
    )
    assert covered >= 0.9
    assert error < 1e-3 * np.ptp(truth["true_pressure"])


FLOWS = {
    "vortex": lambda seed: vortex(size=40, seed=seed or 0, add_noise=seed is not None)[0],
    "cells": lambda seed: taylor_green((36, 40), seed=seed)[0],
}


@pytest.mark.parametrize("flow", ["vortex", missed("cells", by="1.38", raises=TooWideError)])
def test_a_user_s_vorticity_under_a_smooth_prior(flow):
    def vorticity(f):
        return np.gradient(f["v"], f["x"], axis=1) - np.gradient(f["u"], f["y"], axis=0)

    truth, errors, stds = vorticity(vars(FLOWS[flow](None))), [], []
    for seed in range(8):
        result = run(FLOWS[flow](seed), prior="smooth", method="mc", samples=20)
        found = uqflow.propagate(vorticity, result, samples=20)
        errors.append(found.value - truth)
        stds.append(found.std)
    print(f"stated over error {rms(stds) / rms(errors):.2f}")
    assert 0.8 < rms(stds) / rms(errors) < 1.5
    require(rms(stds) / rms(errors) < 1.3, TooWideError)


def test_a_probe_between_the_nodes_of_a_sharp_core():
    settings = PivSettings(steady=True, boundary="bernoulli", probe=[(0, 0)])
    vortices = (SIMULATED["lamb-oseen"](seed=seed).simulate()[0] for seed in range(60))
    intervals = np.array(
        [analyse(each, settings).measurands["probe_1"].interval for each in vortices]
    )
    covered = np.mean((intervals[:, 0] < -10.53) & (intervals[:, 1] > -10.53))
    print(f"{covered:.0%} covered")
    assert covered >= 0.85
