"""The noise of a scanner's images, which filters correlate between pixels and frames."""

import numpy as np
import pytest
from scipy.ndimage import convolve, convolve1d

from tests.mri.scans import PIXEL, VENC, body, encoded, gaussian, linear, pixel_std
from uqflow.core.errors import InputError
from uqflow.mri import Measurement

LEVEL, PROFILE, LUMEN, _, X = body(96, 8)
FILTER = np.outer([1, 2, 1], [1, 2, 1]) / 6
"""It keeps the variance, and correlates neighbours by 2/3."""


def scan(images, **options):
    axes = ("frame", "encoding", "y", "x")[-images.ndim :]
    return Measurement(None, axes, VENC, PIXEL, image=images, **({"mask": LUMEN} | options))


def test_filtered_noise_is_measured_and_propagated_with_its_correlation():
    noise = 0.02 * convolve(gaussian((2, 96, 96)), FILTER[None], mode="wrap")
    result = linear(scan(encoded(LEVEL, 2 * PROFILE) + noise))
    expected = pixel_std(0.02) * PIXEL**2 * np.linalg.norm(convolve(1.0 * LUMEN, FILTER))
    assert result["flow_rate_noise_std"] == pytest.approx(expected, rel=0.1)
    assert result["velocity_noise_std"][LUMEN].mean() == pytest.approx(pixel_std(0.02), rel=0.06)
    assert result.findings["noise_correlation_of_neighbours"] == pytest.approx([2 / 3] * 2, 0.06)


def test_interpolated_frames_average_their_noise_down_less():
    noise = 0.02 * convolve1d(gaussian((10, 2, 96, 96)), [0.5**0.5] * 2, axis=0, mode="wrap")
    result = linear(scan(encoded(LEVEL, np.ones((10, 1, 1)) * PROFILE) + noise, period=1.0))
    expected = pixel_std(0.02) * PIXEL**2 * np.sqrt(LUMEN.sum() * 2 / 10)
    assert result.measurands["stroke_volume"].std == pytest.approx(expected, rel=0.12)


def test_noise_that_varies_over_the_image_is_followed():
    result = linear(scan(encoded(LEVEL, PROFILE) + 0.015 * np.exp(1.5 * X) * gaussian((2, 96, 96))))
    stds = result["velocity_noise_std"][40:56]
    assert stds[:, 72:80].mean() / stds[:, 16:24].mean() == pytest.approx(2.4, rel=0.2)


def test_air_is_told_by_its_phase_where_the_magnitude_is_a_placeholder():
    images = encoded(1.0 * (LEVEL > 0), PROFILE) + 0.03 * gaussian((2, 96, 96))
    result = linear(scan(images / np.abs(images)), background_order=1)
    assert result["velocity_noise_std"][LUMEN].mean() == pytest.approx(pixel_std(0.03), rel=0.1)


def test_faint_tissue_serves_where_there_is_no_other():
    level, profile, lumen, _, _ = body(64, 4, tissue=0.18)
    result = linear(scan(encoded(level, profile) + 0.05 * gaussian((2, 64, 64)), mask=lumen))
    assert result["velocity_noise_std"][lumen].mean() == pytest.approx(pixel_std(0.05), rel=0.15)


def test_images_without_noise_need_a_stated_level():
    clean = scan(encoded(LEVEL, 0.5 * LUMEN))
    with pytest.raises(InputError, match="--noise-std"):
        linear(clean)
    assert linear(clean, noise_std=0.02)["velocity_std"][49, 46] == pytest.approx(pixel_std(0.02))


@pytest.mark.parametrize("one_magnitude", [False, True])
def test_a_tight_crop_has_its_noise_measured_around_the_vessel(one_magnitude):
    level, profile, lumen, _, _ = body(16, 4, tissue=0.1)
    images = encoded(level, 2 * profile + 0.1) + 0.02 * gaussian((2, 16, 16))
    if one_magnitude:
        images *= np.abs(images).mean(axis=0) / np.abs(images)
    result = linear(scan(images, mask=lumen))
    assert "differences" in result.findings["noise_source"]
    assert result.findings["noise_std_real"] == pytest.approx(0.02, rel=0.15)


def test_a_crop_that_is_all_fluid_gets_an_upper_bound():
    images = encoded(1.0, PROFILE[46:53, 42:51]) + 0.02 * gaussian((2, 7, 9))
    result = linear(scan(images, mask=np.ones((7, 9))))
    assert 0.016 < result.findings["noise_std_real"] < 0.08
    assert any("may be too large" in warning for warning in result.warnings)


def test_the_result_says_that_no_gpu_did_the_work():
    result = linear(scan(encoded(LEVEL, PROFILE) + 0.02 * gaussian((2, 96, 96))), device="gpu")
    assert result.findings["device"] == "cpu"
    assert any("--device gpu was not used" in warning for warning in result.warnings)
