"""Frames with different lines, reconstructed together."""

from dataclasses import replace

import numpy as np
import pytest

import uqflow
from tests.mri.cines import PIXEL, Cine, lines_by_frame
from uqflow.mri import MriSettings, analyse
from uqflow.mri.acquisition import receiver
from uqflow.mri.propagation import cine as groups
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.source import Source

CINE = Cine(size=24, frames=8, coils=1, radius=4, background=0.0)
LINES = lines_by_frame(8, 24, 4, np.random.default_rng(0))
SCAN = CINE.scan(LINES)


@pytest.fixture(scope="module")
def result():
    return analyse(SCAN, MriSettings(samples=12, pixel=[(12, 12)]))


def test_the_peak_is_kept(result):
    full = analyse(CINE.scan(noisy=False), MriSettings(method="linear"))
    assert result.settings["recon"] == "kt"
    assert result["flow_rate"].max() == pytest.approx(full["flow_rate"].max(), rel=0.04)
    held = abs(result["velocity"] - full["velocity"]) < 1.96 * result["velocity_std"]
    assert held[:, CINE.mask].mean() > 0.88
    at_pixel = result["velocity_noise_std"][:, 12, 12] ** 2
    np.testing.assert_allclose(result["velocity_cov"].ravel(), at_pixel, rtol=1e-3)


def test_the_stored_sources_give_the_volume_its_budget(result):
    volume = uqflow.propagate(
        lambda f: f["velocity"][:, CINE.mask].sum() * PIXEL**2 * 0.9 / 8, result
    )
    stored = {line.key: line.contribution for line in volume.budget}
    for line in result.measurands["stroke_volume"].budget[:2]:
        assert stored[line.key] == pytest.approx(line.contribution, rel=0.3)


def test_a_frame_of_a_large_scan_does_not_depend_on_the_frames_analysed(monkeypatch):
    monkeypatch.setattr(receiver, "_LARGE", 1)
    whole, part = (analyse(SCAN, MriSettings(frames=f, max_iterations=10)) for f in (":", "2:4"))
    np.testing.assert_array_equal(part["velocity"], whole["velocity"][2:4])
    assert np.isfinite(part["flow_rate_std"]).all()


def test_the_scatter_of_steady_frames_does_not_replace_the_noise_that_they_share():
    steady = replace(CINE)
    steady.wave = np.full(8, 0.7)
    scan = replace(steady.scan(LINES), period=None)
    result = analyse(scan, MriSettings(steady=True, samples=8, undersampling_error=False))
    assert [line.key for line in result.measurands["flow_rate"].budget[:2]] == ["sampling", "noise"]


def test_which_frames_are_grouped(monkeypatch):
    def grouped(scan, frames=range(8), **settings):
        return groups.frame_groups(scan, MriSettings(**settings), 0, frames)

    alike = CINE.scan(LINES[[0] * 8])
    assert grouped(SCAN) == grouped(alike, recon="kt") == [tuple(range(8))]
    assert grouped(alike) == grouped(SCAN, recon="l1") == [(n,) for n in range(8)]
    broken = replace(SCAN, kspace=SCAN.kspace * np.r_[[1] * 7, np.nan].reshape(8, 1, 1, 1, 1))
    assert grouped(broken, range(2)) == [tuple(range(7))]
    monkeypatch.setattr(groups, "_MOST_FRAMES", 4)
    assert grouped(SCAN, range(5, 7)) == [(4, 5, 6, 7)]


@pytest.mark.parametrize("ties", [(0.0, 0.0), (0.4, 0.0), (0.6, 0.5)])
def test_the_ties_between_frames_are_recovered(ties):
    errors = Effect.over_frames(Source("any", "", over_frames=ties), [np.linspace(1, 3, 8)])
    places = list(np.arange(8)[:, None])
    assert groups.tied_over_frames(errors, errors, places, None) == pytest.approx(ties, abs=1e-6)
