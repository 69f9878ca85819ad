"""Means, stresses and spectra of flows whose long-run values are known."""

from dataclasses import replace

import numpy as np
import pytest

import uqflow
from tests.derive.flows import Eddies, derived, score
from uqflow.core.errors import InputError
from uqflow.derive.spectrum import density
from uqflow.piv import Measurement


def test_the_noise_is_taken_out_of_the_stresses():
    eddies = Eddies(0)
    result = derived(eddies.snapshots(150), "statistics", outlier_test=False)
    tke = np.trace(eddies.stress) / 2
    assert result.measurands["mean_tke"].value == pytest.approx(tke, rel=0.06)
    assert result.findings["noise_share_of_tke"] == pytest.approx(1 / 3, abs=0.03)
    for name, truth in (("mean_u", 0.3), ("uv", eddies.stress[0, 1]), ("tke", tke)):
        covered, ratio = score(result, name, truth)
        assert covered > 0.88 and 0.8 < ratio < 1.4
    precision = result.findings["tke_sampling_precision"]
    assert result.findings["more_frames_needed"] == pytest.approx(
        150 * (precision**2 / 0.05**2 - 1), abs=1
    )


def test_a_time_series_counts_for_fewer_samples_than_it_has_frames():
    vectors = Eddies(1, memory=6).snapshots(240, noise_share=0.01, nodes=16)
    result = derived(vectors, "statistics", outlier_test=False)
    assert result.findings["independent_frames"] == pytest.approx(240 / 12, rel=0.5)


def test_a_bins_own_mean_gradient_is_not_taken_for_turbulence():
    eddies = Eddies(2, ndim=3)
    # Across a bin the shear would add twice the true uu.
    tracks = eddies.tracks(120, shear=np.sqrt(24 * eddies.stress[0, 0]) / 0.016, noise=2e-5)
    result = derived(tracks, "statistics", bins="2,2,2")
    assert np.mean(result["uu"]) == pytest.approx(eddies.stress[0, 0], rel=0.12)
    assert np.mean(result["vv"]) == pytest.approx(eddies.stress[1, 1], rel=0.12)


def pulsing(frames=400, dt=0.0137):
    axis, t = np.arange(4.0), dt * np.arange(frames)
    u, v = np.random.default_rng(3).normal(0, 0.05, (2, frames, 4, 4))
    u += np.sin(2 * np.pi * t / 0.2)[:, None, None]
    return Measurement(x=axis, y=axis, t=t, u=u, v=v, u_std=0.03, v_std=0.03)


def test_each_phase_has_the_turbulence_without_the_pulse():
    result = derived(pulsing(), "statistics", period=0.2, outlier_test=False)
    assert result["uu"].mean() == pytest.approx(0.5, rel=0.03)
    assert result["phase_uu"].mean() == pytest.approx(0.05**2 - 0.03**2, rel=0.15)
    true = np.sin(2 * np.pi * result["phase"])[:, None, None]
    assert score(result, "phase_mean_u", true)[0] > 0.88


@pytest.mark.parametrize(("start", "phases"), [(0.3, None), (0.0, 6)])
def test_a_phase_is_labelled_by_its_frames_and_holds_no_curvature(start, phases):
    vectors = pulsing(dt=0.2 / 24)
    shifted = replace(vectors, t=vectors.t + start * 0.2 / 24)
    result = derived(shifted, "statistics", period=0.2, phases=phases, outlier_test=False)
    true = np.sin(2 * np.pi * (result["phase"] - start / 24))[:, None, None]
    assert score(result, "phase_mean_u", true)[0] > 0.88
    assert result["phase_uu"].mean() == pytest.approx(0.05**2 - 0.03**2, rel=0.15)


def test_the_stored_sources_give_the_stds_and_the_bar_of_a_mean_over_the_field():
    result = derived(Eddies(5).snapshots(64, nodes=12), "statistics", outlier_test=False)
    assert uqflow.propagate(lambda f: f["uv"], result).std == pytest.approx(
        result["uv_std"], rel=0.02
    )
    mean = uqflow.propagate(lambda fields: fields["tke"].mean(), result)
    assert mean.std == pytest.approx(result.measurands["mean_tke"].std, rel=0.15)


def test_noise_is_taken_off_though_the_first_frame_is_empty():
    vectors = pulsing()
    std = np.full(vectors.v.shape, 0.05)
    vectors.v[0] = std[0] = np.nan
    result = derived(replace(vectors, v_std=std), "statistics", outlier_test=False)
    assert abs(result["vv"].mean()) < 2e-4


def test_interpolated_gaps_leave_a_white_spectrum_white():
    rng, frames = np.random.default_rng(0), np.arange(3000)
    known = rng.random(3000) > 0.08
    filled = [
        np.interp(frames, frames[known], each[known]) for each in rng.normal(size=(200, 3000))
    ]
    # Uncorrected, it would fall from 1.12 to 0.82 of this.
    assert density(np.array(filled), known, 1.0, 16).mean(axis=0) == pytest.approx(2, rel=0.04)


def test_a_spectrum_less_its_noise_floor_is_that_of_the_flow():
    eddies = Eddies(4, memory=5)
    vectors = eddies.snapshots(512, nodes=6, dt=1e-3)
    result = derived(vectors, "spectrum", probe=["0,0 mm", "5,5 mm"], outlier_test=False)
    kept, phase = np.exp(-1 / 5), 2e-3 * np.pi * result["frequency"]
    shape = 2e-3 * (1 - kept**2) / (1 + kept**2 - 2 * kept * np.cos(phase))
    true = np.diag(eddies.stress)[:, None] * shape
    assert np.mean((result["spectrum_lower"] < true) & (true < result["spectrum_upper"])) > 0.88
    assert np.mean(result["spectrum"] / true) == pytest.approx(1, abs=0.3)
    assert result["spectrum_noise_floor"] == pytest.approx(2e-3 * vectors.u_std**2)


@pytest.mark.parametrize(
    ("quantity", "changes", "settings", "cause"),
    [
        ("statistics", {}, {"frames": ":2"}, "3 frames"),
        ("statistics", {"t": None}, {"period": 0.2}, "give --dt"),
        ("statistics", {}, {"period": 5.0}, "periods"),
        ("spectrum", {}, {}, "give --probe"),
        ("spectrum", {}, {"probe": ["9,1"]}, "outside the field"),
        ("meter", {}, {}, "round section"),
    ],
)
def test_what_has_no_meaning_is_refused_with_the_reason(quantity, changes, settings, cause):
    with pytest.raises(InputError, match=cause):
        derived(replace(pulsing(40), **changes), quantity, **settings)
