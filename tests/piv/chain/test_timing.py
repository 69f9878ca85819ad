"""The time derivative of a scan, and the estimate of its error."""

import numpy as np
import pytest

from uqflow.core.result import Result
from uqflow.fields.scan import Scan
from uqflow.piv import PivSettings
from uqflow.piv.chain.vessel.timing import plan_timing, unseen_harmonics


def timing_of(frames, **settings):
    field = np.zeros((frames, 2, 3, 3))
    scan = Scan(
        axes=(np.arange(3.0),) * 2, velocity=field, velocity_std=field, noise_std=field, errors=()
    )
    return plan_timing(scan, PivSettings.parse(settings), Result("piv-pressure"))


@pytest.mark.parametrize("frames", [11, 12])
def test_a_cycles_derivative_is_exact_up_to_the_fifth_harmonic_and_is_skew(frames):
    timing, rate = timing_of(frames, period=0.8), 5 * 2 * np.pi / 0.8
    angle = rate * timing.times + 0.3
    assert timing.derivative @ np.sin(angle) == pytest.approx(rate * np.cos(angle))
    assert np.allclose(timing.derivative.T, -timing.derivative)


def test_the_averaging_over_a_frame_is_undone():
    timing = timing_of(12, period=1, frame_duration=0.06)
    during = timing.times[:, None] + 0.06 * (np.arange(200) - 99.5) / 200
    averaged = np.cos(6 * np.pi * during).mean(axis=1)
    true = np.cos(6 * np.pi * timing.times)
    assert timing.sharpening @ averaged == pytest.approx(true, abs=1e-5)


def test_a_series_that_is_no_cycle_estimates_its_truncation():
    timing = timing_of(14, dt=0.5)
    error = timing.derivative @ np.sin(timing.times) - np.cos(timing.times)
    estimate = timing.truncation @ np.sin(timing.times)
    assert np.linalg.norm(estimate) == pytest.approx(np.linalg.norm(error), rel=0.4)


@pytest.mark.parametrize("frames", [12, 15, 20])
def test_the_unseen_harmonics_cover_the_error_of_heartbeats(frames):
    """Skewed systoles with a backflow, of which no Fourier series ends."""
    rng, t, n = np.random.default_rng(0), np.arange(600) / 600, np.arange(301)
    derivative, ratios, covered = timing_of(frames, period=1).derivative, [], []
    for _ in range(100):
        systole, back, blur = rng.uniform([0.3, 0, 0.02], [0.42, 0.2, 0.04])
        beat = np.sin(np.pi * np.clip(t / systole, 0, 1) ** 0.75)
        beat -= back * np.sin(np.pi * np.clip((t - systole) / 0.1, 0, 1))
        shift = np.exp(2j * np.pi * n * rng.random() - (2 * np.pi * n * blur) ** 2 / 2)
        spectrum, every = np.fft.rfft(beat) * shift, 600 // frames
        seen = np.fft.irfft(spectrum)[::every]
        error = derivative @ seen - np.fft.irfft(2j * np.pi * n * spectrum)[::every]
        std = np.sqrt(np.mean(unseen_harmonics(seen[None], 0, 1)[0] ** 2, axis=-1))
        ratios.append(np.linalg.norm(std) / np.linalg.norm(error))
        covered.append(np.mean(abs(error) < 1.96 * std))
    print(np.median(ratios), np.mean(covered))
    assert 0.8 < np.median(ratios) < 1.4
    assert np.mean(covered) > 0.85
