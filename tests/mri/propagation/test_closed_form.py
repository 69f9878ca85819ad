"""Fully sampled scans, whose uncertainties are known exactly."""

from dataclasses import replace

import numpy as np
import pytest

from tests.mri.scans import PIXEL, VENC, gaussian, pipe_images, pixel_std, scan_of, to_kspace
from uqflow.mri import Measurement, MriSettings, analyse

AXIS, LINEAR = {"sigma_points": "axis"}, {"method": "linear"}
STD = 0.02


def assert_closed_form(result, inside, std=STD, tolerance=0.02):
    np.testing.assert_allclose(result["velocity_std"][inside], pixel_std(std), rtol=tolerance)
    flow_std = pixel_std(std) * PIXEL**2 * np.sqrt(inside.sum())
    assert result["flow_rate_std"] == pytest.approx(flow_std, rel=tolerance)
    assert result.measurands["flow_rate"].std == result["flow_rate_std"]


@pytest.mark.parametrize(
    "settings",
    [AXIS, LINEAR, {"samples": "all"}, *(AXIS | {"alpha": a} for a in (0.3, 1e-2, 1e-6))],
    ids=str,
)
def test_std_and_value(settings):
    images, phase, inside = pipe_images()
    result = analyse(scan_of(images, mask=inside), MriSettings(**settings))
    assert_closed_form(result, inside, tolerance=0.002)
    np.testing.assert_allclose(result["velocity"][inside], phase[inside] * VENC / np.pi, atol=1e-12)
    assert result["flow_rate"] == pytest.approx(phase.sum() * VENC / np.pi * PIXEL**2)
    np.testing.assert_allclose(result["image_variance"], 2 * STD**2, rtol=1e-4)
    np.testing.assert_allclose(result["magnitude_std"][inside], STD / np.sqrt(2), rtol=0.01)
    assert result.warnings == []


@pytest.mark.parametrize("settings", [AXIS, LINEAR], ids=str)
def test_odd_sizes(settings):
    images, _phase, inside = pipe_images((21, 23))
    result = analyse(scan_of(images, mask=inside), MriSettings(**settings))
    assert_closed_form(result, inside)
    np.testing.assert_allclose(result["image_real"], images.real, atol=1e-12)


@pytest.mark.parametrize("settings", [AXIS, LINEAR], ids=str)
@pytest.mark.parametrize("offset", [np.pi - 0.002, 0.002 - np.pi])
def test_phase_near_pi(settings, offset):
    images, _, inside = pipe_images(peak=0, offset=offset)
    result = analyse(scan_of(images, mask=inside), MriSettings(**settings))
    assert_closed_form(result, inside)
    assert "aliasing" in result.warnings[0]


@pytest.mark.parametrize("settings", [AXIS, LINEAR], ids=str)
def test_four_repetitions_halve_the_std(settings):
    images, _, inside = pipe_images((32, 32))
    scatter = STD * gaussian((4, *images.shape))
    # Without the average's own noise, every magnitude is 1 and the closed form is exact.
    kspace = to_kspace(images) + scatter - scatter.mean(axis=0)
    scan = Measurement(kspace, ("repetition", "encoding", "ky", "kx"), VENC, PIXEL, mask=inside)
    result = analyse(scan, MriSettings(**settings))
    assert_closed_form(result, inside, STD / 2)
    assert result.measurands["flow_rate"].dof == pytest.approx(2 * 3 * 2 * 32 * 32)


@pytest.mark.parametrize("method", ["ut", "mc"])
def test_default_points_have_the_precision_that_they_state(method):
    images, _, inside = pipe_images((40, 40))
    result = analyse(scan_of(images, mask=inside), MriSettings(method=method))
    errors = result["velocity_std"][inside] / pixel_std(STD) - 1
    assert result.findings["std_precision"] == pytest.approx(0.029, abs=0.002)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(0.029, rel=0.25)
    flow = result.measurands["flow_rate"]
    assert flow.details["kurtosis"] == pytest.approx(3, abs=0.6)
    assert abs(flow.details["sigma_point_mean"] - flow.value) < 0.2 * flow.std


def test_axis_points_are_no_density_and_say_so():
    images, _, inside = pipe_images()
    flow = analyse(scan_of(images, mask=inside), MriSettings(**AXIS)).measurands["flow_rate"]
    assert flow.details["kurtosis"] > 10
    assert flow.details["histogram"]["kind"] == "sigma-point distribution"
    assert flow.interval[1] - flow.value == pytest.approx(1.96 * flow.std, rel=1e-3)


def test_the_value_does_not_depend_on_the_method():
    images, _, inside = pipe_images()
    scan = scan_of(images, noisy=True, mask=inside)
    variants = ({"method": "mc", "seed": 3}, LINEAR, {"samples": 9})
    assert len({float(analyse(scan, MriSettings(**v))["flow_rate"]) for v in variants}) == 1


@pytest.mark.parametrize("settings", [AXIS, LINEAR], ids=str)
def test_real_and_imaginary_noise_are_kept_apart(settings):
    """The centre pixel is the plain sum of k-space, so its phase sees only the imaginary noise."""
    noise = gaussian((1, 20000))
    noise = 0.03 * noise.real / noise.real.std() + 0.01j * noise.imag / noise.imag.std()
    scan = Measurement(to_kspace(np.ones((9, 11)) + 0j), venc=np.pi, noise=noise)
    result = analyse(scan, MriSettings(**settings))
    np.testing.assert_allclose(result["noise_std"], [0.03, 0.01], rtol=1e-3)
    assert result["velocity_std"][4, 5] == pytest.approx(0.01, rel=0.01)
    assert result["velocity_std"][2, 3] == pytest.approx(np.sqrt(0.0005), rel=0.01)


@pytest.mark.parametrize("settings", [{"samples": "all"}, LINEAR], ids=str)
def test_covariance_between_pixels_of_a_half_sampled_scan(settings):
    """With every second line, pixels half an image apart carry the same noise."""
    sampling = np.zeros((8, 6), bool)
    sampling[::2] = True
    scan = Measurement(
        to_kspace(np.ones((8, 6)) + 0j), venc=np.pi, sampling=sampling, noise_std=STD
    )
    chosen = MriSettings(recon="direct", pixel=[(1, 2), (5, 2), (2, 2)], **settings)
    result = analyse(scan, chosen)
    pattern = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    np.testing.assert_allclose(result["velocity_cov"], pattern * STD**2 / 2, atol=1e-6)
    np.testing.assert_allclose(result["image_cov_real"], pattern * STD**2, atol=1e-9)
    np.testing.assert_allclose(result["image_cov_imag"], 0, atol=1e-9)


def test_correlated_coils_are_combined_for_the_least_variance():
    images, phase, inside = pipe_images((24, 24))
    gains = np.array([1.0, 0.5j, -0.8])
    mixing = STD * np.array([[1, 0, 0], [0.6j, 0.8, 0], [0.9, 0.3, 2]])
    scan = Measurement(
        to_kspace(gains[:, None, None, None] * images),
        ("coil", "encoding", "ky", "kx"),
        VENC,
        PIXEL,
        noise=mixing @ gaussian((3, 40000)),
        mask=inside,
    )
    best = np.linalg.norm(np.linalg.solve(mixing, gains)) ** -1
    for settings in (LINEAR, {"samples": "all"}):
        result = analyse(scan, MriSettings(**settings))
        assert_closed_form(result, inside, best)
    np.testing.assert_allclose(
        result["velocity"][inside], (phase * VENC / np.pi)[inside], atol=1e-9
    )


def test_a_repetition_that_covers_half_the_lines_counts_for_half():
    images, _, _ = pipe_images()
    kspace = np.stack([to_kspace(images)] * 2)
    sampling = np.ones(kspace.shape, bool)
    sampling[1, :, ::2] = False
    scan = replace(
        scan_of(images),
        kspace=kspace,
        sampling=sampling,
        axes=("repetition", "encoding", "ky", "kx"),
    )
    result = analyse(scan, MriSettings(noise_std=STD, **LINEAR))
    np.testing.assert_allclose(result["image_variance"], 2 * STD**2 * (1 + 0.5) / 2)


@pytest.mark.parametrize("components", [1, 3])
def test_a_subset_of_points_gives_the_flow_rates_std_at_any_seed(components):
    """The encodings' centres carry the flow rate, and lie N′/2 or N′/4 samples apart."""
    images, _, inside = pipe_images((16, 16), peak=0.2)
    scan = scan_of(images[[0] + [1] * components], mask=inside)
    stds = [analyse(scan, MriSettings(seed=n, samples=128))["flow_rate_std"] for n in range(30)]
    ratios = np.array(stds) / (pixel_std(STD) * PIXEL**2 * np.sqrt(inside.sum()))
    assert ratios.mean() == pytest.approx(1, abs=0.035)
    assert ratios.std() < 1.4 / np.sqrt(2 * 128)
