"""Errors that vary over the field, that are smooth, or that all frames share."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from tests.piv.flows import block, relative_error, rms, run, taylor_green
from uqflow.piv import Measurement

QUICK = {"method": "mc", "samples": 20, "steady": True}
SHAPE = (28, 30)
BARE = {"u_std": None, "v_std": None}


def noisy(std, frames, seed=0):
    clean, truth = taylor_green(SHAPE, **BARE)
    u, v = std * np.random.default_rng(seed).standard_normal((2, frames, *SHAPE))
    return replace(clean, u=clean.u + u, v=clean.v + v), clean, truth


@pytest.mark.parametrize(("frames", "tolerance"), [(10, 0.15), (1, 0.35)])
def test_a_noisy_patch_gets_its_own_std(frames, tolerance):
    patch = block(SHAPE, slice(8, 19), slice(10, 21))
    result = run(noisy(np.where(patch, 0.05, 0.005), frames)[0], frames=":1", **QUICK)
    far = ~ndimage.binary_dilation(patch, iterations=3)
    assert rms(result["u_std"][0][patch]) == pytest.approx(0.05, rel=tolerance)
    assert rms(result["u_std"][0][far]) == pytest.approx(0.005, rel=tolerance)
    assert not any("3-D" in text for text in result.warnings)


def test_errors_that_are_smooth_over_many_vectors_are_found_by_their_divergence():
    clean, truth = taylor_green((70, 90), **BARE)
    white = np.random.default_rng(0).standard_normal((2, 70, 90))
    u, v = ndimage.gaussian_filter(white, (0, 2, 2), mode="wrap")
    size = 0.01 / rms([u, v])
    result = run(replace(clean, u=clean.u + size * u, v=clean.v + size * v), **QUICK)
    assert rms(result["u_std"]) == pytest.approx(0.01, rel=0.2)
    ratio = rms(result["pressure_std"]) / np.std(result["pressure"] - truth)
    assert 0.7 < ratio < 1.5


def test_a_band_that_a_reflection_pulls_to_zero_is_covered_and_named():
    measurement, clean, truth = noisy(0.005, 6)
    band = block(SHAPE, slice(8, 10), slice(None))
    measurement.u[:, band] *= 0.1
    measurement.v[:, band] *= 0.1
    result = run(measurement, **QUICK)
    error = result["pressure"] - truth + truth.mean()
    assert np.mean((np.abs(result["u"] - clean.u) < 2 * result["u_std"])[:, band]) > 0.88
    assert np.mean((np.abs(error) < 2 * result["pressure_std"])[:, band]) > 0.88
    assert any("reflection" in text for text in result.warnings)
    assert not any("3-D" in text for text in result.warnings)


def test_noise_in_proportion_to_each_component_does_not_switch_the_prior_off():
    """A potential flow, whose v and its noise all but vanish far from the source."""
    axis = np.arange(24.0)
    z = np.add(*np.meshgrid(axis + 6, 1j * (axis - 11.5)))
    velocity = 1 - 16 / z**2
    u, v = clean = np.array([velocity.real, -velocity.imag])
    std = 0.05 * np.abs(clean)
    noise = std * np.random.default_rng(0).standard_normal(clean.shape)
    fields = {"u": u + noise[0], "v": v + noise[1], "u_std": std[0], "v_std": std[1]}
    measurement, truth = Measurement(x=axis, y=axis, density=1.0, **fields), -(u**2 + v**2) / 2
    result = run(measurement, prior="solenoidal", **QUICK)
    everywhere = run(measurement, prior="solenoidal", keep_sharp=False, **QUICK)
    assert relative_error(result, truth) < 1.2 * relative_error(everywhere, truth)
    assert relative_error(result, truth) < 0.5 * relative_error(run(measurement, **QUICK), truth)


def test_the_eddies_of_a_narrow_wake_are_neither_noise_nor_a_reason_to_widen_it():
    rng, (y, x) = np.random.default_rng(0), np.indices((70, 24)) - 35.0
    phases = 0.4 * x + np.linspace(0, 2 * np.pi, 8, endpoint=False)[:, None, None]
    bell = 0.5 * np.exp(-(y**2) / 18)
    clean = [1 - y / 9 * bell * np.sin(phases), -0.4 * bell * np.cos(phases)]
    u, v = clean + 0.02 * rng.standard_normal((2, *phases.shape))
    wake = Measurement(x=x[0], y=y[:, 0], u=u, v=v, density=1.0)
    for given in (wake, replace(wake, u_std=0.02, v_std=0.02)):
        result = run(given, frames=":1", **QUICK)
        assert rms(result["v_std"][0, 31:40]) == pytest.approx(0.02, rel=0.25)
