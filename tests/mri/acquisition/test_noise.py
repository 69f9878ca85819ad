from dataclasses import replace

import numpy as np
import pytest

from tests.mri.scans import VENC, gaussian, pipe_images, scan_of, to_kspace
from uqflow.core.errors import InputError
from uqflow.mri import Measurement, MriSettings, analyse
from uqflow.mri.acquisition.noise import from_noise_scan
from uqflow.mri.propagation import frames
from uqflow.simulate.mri import PipeScan


@pytest.mark.parametrize(
    ("case", "source"),
    [
        ({"repetitions": 2, "noise": "none", "sampling": 0.5}, "repetitions"),
        ({"noise": "scan", "coils": 4}, "noise scan"),
        ({"noise": "stated"}, "stated"),
        ({"noise": "none"}, "background"),
        ({"noise": "none", "coils": 4, "static_ring": True}, "background"),
        ({"noise": "none", "sampling": 0.4, "pattern": "lines"}, "background"),
    ],
)
def test_each_source_finds_the_level(case, source):
    scan = frames.scan_of(PipeScan(snr=50, **case).simulate()[0], 0, 0)
    assert scan.noise.source == source
    assert scan.noise.std == pytest.approx(0.02, rel=0.04)
    assert any("background" in warning for warning in scan.noise.warnings) == (
        source == "background"
    )


def test_scattered_sampling_without_a_noise_source_errs_on_the_safe_side():
    scan = frames.scan_of(PipeScan(noise="none", sampling=0.3).simulate()[0], 0, 0)
    assert 1 <= scan.noise.std * 40 < 1.5
    assert "too large" in scan.noise.warnings[0]


def test_an_object_that_fills_the_image_is_not_taken_for_noise():
    scan = scan_of(np.ones((2, 32, 32), complex), noisy=True, noise_std=None)
    with pytest.raises(InputError, match="No signal-free background"):
        frames.scan_of(scan, 0, 0)


def test_whitening_by_a_short_noise_scan_does_not_understate_the_variance():
    coils, weights, ratios = 12, gaussian((12,)), []
    for seed in range(300):
        noise = from_noise_scan(gaussian((coils, 60), seed + 1))
        whitener, colouring = noise.whitener(), noise.colouring(noise.whitener())
        combine = (whitener @ weights).conj()
        true = np.linalg.norm(combine @ whitener) ** 2
        stated = sum(
            np.linalg.norm(combine @ m) ** 2 for m in (colouring.proper, colouring.improper)
        )
        ratios.append(stated / true)
    assert np.mean(ratios) == pytest.approx(1, abs=0.04)


def test_disagreeing_sources_and_drift_are_warned_of():
    scan, _ = PipeScan(repetitions=2, noise="stated").simulate()
    assert frames.scan_of(scan, 0, 0).noise.warnings == ()
    assert "disagree" in frames.scan_of(replace(scan, noise_std=0.1), 0, 0).noise.warnings[0]
    drifted = scan.kspace * np.exp([0, 0.05j])[:, None, None, None]
    assert "drift" in frames.scan_of(replace(scan, kspace=drifted), 0, 0).noise.warnings[0]


def test_copied_repetitions_give_no_zero_uncertainty():
    kspace = np.stack([to_kspace(pipe_images()[0][1])] * 2)
    with pytest.raises(InputError, match="is zero"):
        analyse(Measurement(kspace, ("repetition", "ky", "kx"), VENC), MriSettings())


def test_unmarked_zeros_are_warned_of():
    scan, _ = PipeScan(sampling=0.5).simulate()
    assert (
        "exactly zero"
        in analyse(replace(scan, sampling=None), MriSettings(method="linear")).warnings[0]
    )


def test_a_stated_level_keeps_the_coils_correlation_or_warns():
    scan, _ = PipeScan(shape=(24, 24), coils=3).simulate()
    noise = frames.scan_of(scan, 0, 0, noise_std=0.1).noise
    assert noise.std == pytest.approx(0.1)
    assert abs(noise.coil_covariance[0, 1]) == pytest.approx(0.4 * 0.1**2, rel=0.1)
    assert (
        "independent"
        in frames.scan_of(replace(scan, noise=None), 0, 0, noise_std=0.1).noise.warnings[0]
    )


@pytest.mark.parametrize("repeated", [1, 4])
def test_a_few_repeated_samples_give_way_to_a_noise_scan(repeated):
    scan, _ = PipeScan(shape=(16, 16), repetitions=2).simulate()
    sampling = np.ones(scan.kspace.shape, bool)
    sampling[1].flat[repeated:] = False
    assert frames.scan_of(replace(scan, sampling=sampling), 0, 0).noise.source == "noise scan"


def test_a_short_noise_scan_is_warned_of():
    scan, _ = PipeScan(shape=(16, 16)).simulate()
    result = analyse(replace(scan, noise=scan.noise[:, :20]), MriSettings(method="linear"))
    assert "few samples" in result.warnings[0]
