"""The track smoother against plain linear algebra, and against paths of known waves."""

import numpy as np
import pytest

from uqflow.fields.tracks.smoother import (
    ABSENT,
    FREQUENCIES,
    Roughness,
    Smoothed,
    Windows,
    log_likelihood,
    parabola_gain,
    persistence,
    smooth,
    tune,
    window_rows,
)

NOISE = 0.02


def waves(strength, frames=14, tracks=150, rate=0.5, missing=0.1):
    """The windows of each reach, and the true position, velocity and acceleration of their rows.

    Each track is a sum of waves below ``rate``, and has its own strength.
    """
    rng = np.random.default_rng(0)
    rates, phases = rate * rng.random((tracks, 1, 3, 6)), 7 * rng.random((tracks, 1, 3, 6))
    size = (
        strength * np.exp(0.6 * rng.normal(size=(tracks, 1, 1, 1))) / np.hypot(rates, rate / 3) ** 2
    )
    wave = size * np.exp(1j * (rates * np.arange(frames)[:, None, None] + phases))
    true = np.stack([((1j * rates) ** k * wave).sum(-1).real.reshape(-1, 3) for k in range(3)], 1)
    track, frame = np.divmod(np.arange(len(true)), frames)
    track[rng.random(len(track)) < missing] = ABSENT
    std = NOISE * rng.uniform(0.5, 1.5, (len(true), 3))
    position = true[:, 0] + std * rng.normal(size=std.shape)

    def windows_of(reach):
        offsets = np.arange(-reach, reach + 1)
        rows = window_rows(track, frame, np.arange(len(track)), offsets)
        return Windows(rows[np.sum(rows != ABSENT, axis=1) > 2], offsets, position, [(std, 0.0)])

    return windows_of, true


def errors(windows, fit, roughness, true):
    noise = np.einsum("moaw,wam->moa", fit.gain**2, windows.gather(windows.noise[0][0]) ** 2)
    own = true[windows.rows[:, len(windows.offsets) // 2]]
    return (
        fit.value(windows) - own,
        np.sqrt(noise + fit.truncation(windows.offsets, roughness)),
        own,
    )


def test_the_gain_is_that_of_generalised_least_squares():
    rng, offsets = np.random.default_rng(1), np.arange(-3, 4)
    std, rows = rng.uniform(1, 2, (7, 3)), np.array([[0, ABSENT, 2, 3, 4, 5, ABSENT]])
    windows = Windows(rows, offsets, rng.normal(size=(7, 3)), [(std, 0.6), (0.3 * std, 0.0)])
    roughness = Roughness(np.ones(1), 0.1 * (FREQUENCIES[None] < 2), np.array([1, 2, 3.0]), 3)
    seen = rows[0] != ABSENT
    times, sigma = offsets[seen], std[seen, 1]
    covariance = (persistence(times, 0.6) + 0.09 * np.eye(5)) * np.outer(sigma, sigma)
    weight = np.linalg.inv(covariance + 2 * roughness.remainder(times)[0])
    design = np.column_stack([times**0, times, times**2 / 2])
    expected = np.linalg.solve(design.T @ weight @ design, design.T @ weight)
    assert smooth(windows, roughness).gain[0, :, 1][:, seen] == pytest.approx(expected)


@pytest.mark.parametrize(("strength", "rate"), [(0.002, 0.1), (0.05, 0.5), (0.4, 1.2)])
def test_bars_hold_the_truncation_at_ends_gaps_and_in_strong_events(strength, rate):
    windows_of, true = waves(strength, rate=rate)
    roughness = tune(windows_of)
    windows = windows_of(roughness.reach)
    fit = smooth(windows, roughness)
    error, std, own = errors(windows, fit, roughness, true)
    covered, size = np.abs(error) < 1.96 * std, np.linalg.norm(own[:, 2], axis=1)
    assert covered.mean(axis=0).min() > 0.92
    assert covered[size > np.quantile(size, 0.9)].mean(axis=(0, 2)).min() > 0.85
    assert np.median(std / np.abs(error), axis=(0, 2)).max() < 1.5 / 0.6745
    plain = Smoothed(parabola_gain(windows), fit.probability)
    plain_error, plain_std, _ = errors(windows, plain, roughness, true)
    assert np.mean(np.abs(plain_error) < 1.96 * plain_std) > 0.9
    assert np.std(error[:, 1:]) < 1.02 * np.std(plain_error[:, 1:])


def test_the_likelihood_is_greatest_at_the_true_noise():
    windows_of, _ = waves(0.05)
    roughness, windows = tune(windows_of), windows_of(4)
    std = windows.noise[0][0]
    found = [
        log_likelihood(Windows(windows.rows, windows.offsets, windows.position, [noise]), roughness)
        for noise in ((0.8 * std, 0), (std, 0), (1.25 * std, 0))
    ]
    assert np.all(np.argmax(found, axis=0) == 1)
