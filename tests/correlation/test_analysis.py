from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import uqflow
from tests.correlation.scoring import Score, at_nodes, rms, scored
from tests.strict_device import StrictDevice
from uqflow.compute.blocks import Runner
from uqflow.core.errors import InputError
from uqflow.correlation import CorrelationSettings, analyse, analysis
from uqflow.correlation.results.persistence import Persistence
from uqflow.correlation.uncertainty.peak_locking import PeakLocking
from uqflow.simulate.images.recordings import ShearLayerImages, TurbulenceImages
from uqflow.uncertainty.field_error import Part
from uqflow.uncertainty.propagation import field_variance
from uqflow.uncertainty.source import Source


@cache
def layer():
    return ShearLayerImages(size=128, pairs=3).simulate()


def score_of(result, truth):
    return Score.of(result, truth["u"][0], truth["v"][0])


@pytest.mark.parametrize(
    ("case", "most_error"),
    [
        (ShearLayerImages(size=160, pairs=2), 0.025),
        (ShearLayerImages(size=160, pairs=2, diameter=1), 0.08),
        (ShearLayerImages(size=160, pairs=2, out_of_plane=0.3), 0.06),
        (ShearLayerImages(size=160, pairs=2, glare=1), 0.035),
        (ShearLayerImages(size=160, pairs=4, glare=1), 0.03),
        (ShearLayerImages(size=160, pairs=2, pairing="sequence"), 0.025),
        (TurbulenceImages(size=160, pairs=2), 0.09),
    ],
    ids=["clean", "small", "out-of-plane", "glare-2", "glare-4", "sequence", "turbulence"],
)
def test_the_bars_hold_the_truth(case, most_error):
    score = scored(case)[1]
    assert score.error < most_error and score.kept > 0.98, str(score)
    assert score.covered > 0.9 and 0.8 < score.ratio < 1.4, str(score)


def test_the_windows_follow_the_displacement_and_the_seeding():
    fast = TurbulenceImages(size=256, pairs=1, displacement=24, intensity=0)
    result, score, _ = scored(fast)
    assert result.settings["windows"] == [128, 64, 32, 16]
    assert np.nanmedian(np.abs(score.errors)) < 0.02
    sparse = scored(ShearLayerImages(size=128, pairs=1, ppp=0.005))[0]
    assert sparse.settings["windows"][-1] == 32


def test_a_place_without_particles_has_no_vectors():
    result, score, _ = scored(ShearLayerImages(size=200, pairs=1, thinning=1))
    rows, columns = np.mgrid[:200, :200]
    middle = at_nodes(result, np.hypot(columns - 80, rows - 124)) < 15
    assert score.within(middle).kept < 0.1
    assert not (score.within(middle).stds < 10 * np.nanmedian(score.stds)).any()
    np.testing.assert_array_equal(np.isnan(result["u"]), result["outlier_probability"] > 0.5)
    assert result.findings["share_valid"] > 0.85


def test_a_reflection_in_a_single_pair_is_left_out():
    result, score, zone = scored(ShearLayerImages(size=200, pairs=1, glare=1))
    assert any("looks like a reflection" in warning for warning in result.warnings)
    assert score.within(zone).kept < 0.2 and score.covered > 0.9 and score.error < 0.05, str(score)


def test_double_frames_taken_for_a_sequence_are_named():
    result = analyse(replace(layer()[0], pairing="sequence", dt=None))
    assert np.isnan(result["u"][1::2]).mean() > 0.95
    assert "--pairing pairs" in result.warnings[0]
    assert result.level_of(result.warnings[0]) == "serious"


@pytest.mark.parametrize("fill", [0, 7, np.nan])
def test_blank_images_give_no_vector_and_say_so(fill):
    result = analyse(replace(layer()[0], images=np.full((2, 40, 32), fill, float)))
    assert np.isnan(result["u"]).all()
    assert "Only 0%" in result.warnings[0]


def test_what_lies_under_the_mask_changes_nothing():
    measurement, truth = layer()
    mask = np.zeros(measurement.shape, bool)
    mask[90:] = True
    bright = np.where(mask, np.uint16(4000), measurement.images)
    settings = CorrelationSettings(background="none")
    result = analyse(replace(measurement, mask=mask, images=bright), settings)
    np.testing.assert_array_equal(
        result["u"], analyse(replace(measurement, mask=mask), settings)["u"]
    )
    np.testing.assert_array_equal(result["mask"][:, 0], result["y"] / 5e-5 > 90)
    assert np.isnan(result["u"][:, result["mask"] != 0]).all()
    assert score_of(result, truth).covered > 0.9


def test_no_background_is_taken_from_particles_even_if_a_pair_repeats():
    measurement = layer()[0]
    repeated = replace(measurement, images=np.tile(measurement.images[:2], (4, 1, 1)))
    for recording in (measurement, repeated):
        found = analyse(recording, CorrelationSettings(frames=":1")).findings
        assert found["share_with_static_background"] < 0.005


def test_particles_that_creep_are_no_background():
    slow = TurbulenceImages(size=96, pairs=7, pairing="sequence", displacement=0.3, intensity=0)
    score = scored(slow, frames=":2")[1]
    assert score.error < 0.025 and score.kept == 1, str(score)


def test_y_up_mirrors_y_and_v():
    settings = CorrelationSettings(frames=":1")
    down, up = (analyse(replace(layer()[0], y_up=each), settings) for each in (False, True))
    np.testing.assert_allclose(up["y"], 127 * 5e-5 - down["y"])
    np.testing.assert_array_equal(up["u"], down["u"])
    for name in ("v", "errors/attenuation_v"):
        np.testing.assert_array_equal(up[name], -down[name])


def test_workers_and_frames_change_no_bit():
    whole, threaded = analyse(layer()[0]), analyse(layer()[0], runner=Runner(workers=3))
    for name in whole:
        np.testing.assert_array_equal(whole[name], threaded[name])
    part = analyse(layer()[0], CorrelationSettings(frames="2:"))
    np.testing.assert_array_equal(part["u_std"], whole["u_std"][2:])
    assert part["t"] == pytest.approx([0.2 + 5e-5])


def test_a_strict_device_gives_the_same_vectors(monkeypatch):
    measurement = replace(layer()[0], images=layer()[0].images[:2, 32:96, :64], mask=np.eye(64) > 1)
    settings = CorrelationSettings(windows=(32, 16))
    expected = analyse(measurement, settings)
    monkeypatch.setattr(analysis, "open_device", lambda name: StrictDevice())
    found = analyse(measurement, settings)
    assert found.findings["device"] == "strict"
    assert rms((found["u"] - expected["u"]) / expected["u_std"]) < 0.01
    np.testing.assert_allclose(found["u_std"], expected["u_std"], rtol=0.01)


def test_the_std_is_that_of_the_sources_and_type_b_terms_scale_the_field():
    terms = {"pixel_size": {"std": "1 %"}, "pulse_separation": {"std": "2 us"}}
    result = analyse(layer()[0], CorrelationSettings(type_b=terms, frames=":1"))
    variance = field_variance(result, result.errors, "u", Part(0))
    np.testing.assert_allclose(np.sqrt(variance), result["u_std"][0], rtol=1e-4)

    def shear(fields):
        return np.mean(np.diff(fields["u"][0], axis=0)) / np.diff(fields["y"])[0]

    found = uqflow.propagate(shear, result, samples=4)
    shares = {line.key: line.contribution / found.value for line in found.budget}
    assert shares["pixel_size"] == pytest.approx(0, abs=1e-6)
    assert shares["pulse_separation"] == pytest.approx(0.02, rel=1e-3)
    assert not found.assumptions


def test_a_uniform_flows_bars_and_their_correlation():
    result, score, _ = scored(TurbulenceImages(size=256, pairs=3, intensity=0))
    assert 1 < score.ratio < 1.15
    unit = (score.errors / score.stds)[..., 1:-1, 1:-1]
    measured = [np.mean(unit[..., lag:] * unit[..., :-lag]) / np.mean(unit**2) for lag in (1, 2)]
    lags = np.array(result.errors[0].form.in_space)
    assert lags[len(lags) // 2, len(lags) // 2 + 1 :][:2] == pytest.approx(measured, abs=0.08)


def test_in_a_sequence_the_noise_alternates():
    run = TurbulenceImages(size=128, pairs=5, pairing="sequence", displacement=2.4, intensity=0)
    result, score, _ = scored(run)
    errors = score.errors - score.errors.mean(axis=(1, 2, 3), keepdims=True)
    measured = np.mean(errors[:, 1:] * errors[:, :-1]) / np.mean(errors**2)
    assert measured < -0.2
    assert result.errors[0].source.over_frames == pytest.approx((measured, 0), abs=0.12)


def test_implausible_units_are_serious():
    result = analyse(replace(layer()[0], pixel_size=50.0), CorrelationSettings(frames=":1"))
    assert "If 50 µm was meant" in result.warnings[0]


def test_the_histogram_shows_locking_but_a_stream_of_whole_pixels_does_not():
    model = PeakLocking.modelled(0.5, (0.0, 1.0, 0.0))
    true = np.random.default_rng(0).normal(2, 2, 20_000)
    locked = true + model.at(true)[0] - 0.05 * np.sin(2 * np.pi * true)
    assert rms(locked - model.with_histogram(locked).at(locked)[0] - true) < 0.01
    stream = np.where(np.arange(len(true)) % 2, 4.0, true)
    assert model.with_histogram(stream) is model


@pytest.mark.parametrize(("steady", "expected"), [(0, 0), (1, 0.5), (30, 1)])
def test_persistence_is_the_share_of_the_structure_that_stays(steady, expected):
    fields, persistence = np.random.default_rng(0).standard_normal((9, 2000)), Persistence()
    for field in fields[1:]:
        persistence.add(field + steady * fields[0])
    assert Source("a", "A", over_frames=persistence.of_flow()).autocorrelation(
        np.array(9)
    ) == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"images": np.zeros((3, 64, 64))}, "whole pairs"),
        ({"images": np.zeros((64, 64))}, r"\(frame, row, col\)"),
        ({"mask": np.zeros((4, 4), bool)}, "'mask' has the shape"),
        ({"mask": np.ones((128, 128), bool)}, "whole image"),
        ({"pulse_separation": 0.0}, "positive"),
    ],
)
def test_a_bad_measurement_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        replace(layer()[0], **change)


@pytest.mark.parametrize(("windows", "message"), [("16,32", "largest"), ("256,16", "too large")])
def test_bad_windows_are_refused(windows, message):
    with pytest.raises(InputError, match=message):
        analyse(layer()[0], CorrelationSettings.parse({"windows": windows}))
