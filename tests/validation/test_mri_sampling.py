"""Undersampled scans: the stated stds against the scatter and the errors of many simulations.

`pytest -s` prints the figures of docs/accuracy.md.
"""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.io
from scipy.ndimage import gaussian_filter

from tests.mri.phantoms import body, body_scan, coil_maps, pattern, scan_of_images, wrapped_scan
from tests.mri.scans import VENC, to_kspace
from tests.validation.misses import TooWideError, require
from uqflow.mri import Measurement, MriSettings, analyse
from uqflow.mri.acquisition.receiver import is_large
from uqflow.mri.propagation.frames import image_of
from uqflow.simulate.mri import PipeScan

SIZE = (48, 48)
RING = {"static_ring": True}


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis))


def velocity_of(scan):
    image = image_of(scan, MriSettings(), 0, 0)
    return np.angle(image[1:] * image[0].conj()) * VENC / np.pi


@pytest.mark.parametrize("coils", [1, 8])
@pytest.mark.parametrize("sampling", [0.3, 0.6])
def test_the_noise_std_is_the_scatter_of_independent_scans(sampling, coils):
    def scan(seed):
        return PipeScan(shape=SIZE, sampling=sampling, coils=coils, seed=seed).simulate()[0]

    inside = scan(0).mask > 0
    velocities = np.array([velocity_of(scan(n))[0, 0][inside] for n in range(300)])
    stated = analyse(scan(0), MriSettings(undersampling_error=False))
    pixel = np.median(stated["velocity_noise_std"][inside] / velocities.std(axis=0, ddof=1))
    flow = stated["flow_rate_noise_std"] / (1e-6 * velocities.sum(axis=1).std())
    print(f"stated over scatter: median pixel {pixel:.3f}, flow rate {flow:.3f}")
    assert (pixel, flow) == pytest.approx((1, 1), rel=0.12)


class Score:
    """The errors and stds of the lumen's pixels and of the flow rates, over many scans."""

    def __init__(self):
        self.pixels, self.flows = [], []

    def add_map(self, result, truth, lumen):
        fields = (result["velocity"] - truth, result["velocity_std"], result["velocity_noise_std"])
        self.pixels.append([field[..., lumen].ravel() for field in fields])

    def add_flow(self, result, truth):
        value, upper = result["flow_rate"], result["flow_rate_upper"]
        self.flows.append([np.ravel(abs(value - truth)), np.ravel(upper - value)])

    def check(self, flows=True):
        error, std, noise = np.hstack(self.pixels)
        covered, ratio = np.mean(abs(error) <= 1.96 * std), rms(std) / rms(error)
        alone = np.mean(abs(error) <= 1.96 * noise)
        print(f"\nmaps {covered:.1%} (noise alone {alone:.0%}), stated over error {ratio:.2f}")
        if flows:
            miss, half = np.hstack(self.flows)
            held, width = np.mean(miss <= half), np.mean(half) / np.quantile(miss, 0.95)
            print(f"flow rate {held:.1%} of {len(miss)}, width over the need {width:.2f}")
            assert held >= 0.9
        assert covered >= 0.91
        assert ratio >= 0.8
        require(ratio <= 1.5 and not (flows and width > 3), TooWideError)


@pytest.mark.parametrize(
    ("count", "case"),
    [
        (60, {"sampling": 0.2}),
        (60, {"sampling": 0.4}),
        (60, {"sampling": 0.3, "snr": 150, "profile": "turbulent"}),
        (60, {"sampling": 0.6, "pattern": "lines", "snr": 100} | RING),
        (40, {"sampling": 0.3, "coils": 4, "snr": 100}),
        (30, {"sampling": 0.2, "pattern": "regular", "centre": 8, "coils": 8} | RING),
        (30, {"sampling": 0.4, "pattern": "regular", "centre": 8, "coils": 4} | RING),
    ],
    ids=str,
)
def test_a_pipes_maps_and_flow_rate_are_covered(count, case):
    """Each experiment has its own noise and its own pattern."""
    score = Score()
    for seed in range(count):
        scan, truth = PipeScan(shape=SIZE, seed=seed, pattern_seed=seed, **case).simulate()
        result = analyse(scan, MriSettings(seed=seed, samples=32))
        score.add_map(result, truth["velocity"][0], scan.mask > 0)
        score.add_flow(result, truth["flow_rate"][0])
    score.check()


def add_body(score, shape, coils, sampling, seed, settings, **options):
    components = options.get("components", 1)
    directions = ",".join("xyz"[-components:])
    scan, *truth = body_scan(shape, coils, sampling, seed=seed, directions=directions, **options)
    add_scan(score, scan, *truth, settings)
    return scan


def add_scan(score, scan, velocity, lumen, settings):
    result, shape = analyse(scan, settings), scan.image_shape
    score.add_map(result, velocity.reshape(result["velocity"].shape), lumen.reshape(shape))
    through = velocity[:, -1].reshape(-1, *shape)
    flows = [through[:, scan.mask == label].sum(axis=1) * 1e-6 for label in (1, 2)]
    score.add_flow(result, np.transpose(flows))


@pytest.mark.parametrize(
    ("coils", "share", "kind"),
    [
        (1, 0.2, "points"),
        (1, 0.4, "lines"),
        (6, 0.2, "lines"),
        (6, 1 / 2, "regular"),
        (6, 1 / 3, "regular"),
        (6, 1 / 4, "regular"),
        (1, 0.7, "partial Fourier"),
    ],
)
def test_a_textured_bodys_maps_and_flow_rates_are_covered(coils, share, kind):
    score, shape = Score(), (64, 56)
    for seed in range(20):
        if kind == "partial Fourier":
            sampling = pattern(shape, 1, "lines") & (np.arange(64) >= 64 * (1 - share))[:, None]
        else:
            sampling = pattern(shape, share, kind, seed=seed)
        add_body(score, shape, coils, sampling, seed, MriSettings(seed=seed, samples=32))
    score.check()


PLANE = (64, 56)


def with_calibration_lines(seed):
    scan, *truth = body_scan(PLANE, 6, pattern(PLANE, 1 / 3, "regular", 0, seed), seed=seed)
    lines = body_scan(PLANE, 6, seed=seed, frames=2)[0].kspace[1, 0, :, 24:40]
    return replace(scan, calibration=lines, calibration_axes=("coil", "ky", "kx")), *truth


def with_supplied_maps(seed):
    scan, *truth = body_scan(PLANE, 6, pattern(PLANE, 1 / 3, "regular", 0, seed), seed=seed)
    return replace(scan, coil_maps=coil_maps(PLANE, 6)[:, 0]), *truth


def interleaved(seed):
    sampling = [pattern(PLANE, 1 / 3, "regular", 0, frame) for frame in range(3)]
    return body_scan(PLANE, 6, sampling, frames=3, seed=seed)


def partial_fourier_and_every_second_line(seed):
    sampling = pattern(PLANE, 1 / 2, "regular", 13, seed) & (np.arange(64) >= 16)[:, None]
    return body_scan(PLANE, 6, sampling, seed=seed)


def wider_than_the_field_of_view(seed):
    return wrapped_scan(2, 60, seed)


@pytest.mark.parametrize(
    "make",
    [
        with_calibration_lines,
        with_supplied_maps,
        interleaved,
        partial_fourier_and_every_second_line,
        wider_than_the_field_of_view,
    ],
)
def test_parallel_imaging_is_covered(make):
    score = Score()
    for seed in range(6 if make is interleaved else 15):
        add_scan(score, *make(seed), MriSettings(seed=seed, samples=16))
    score.check()


@pytest.mark.parametrize(
    ("shape", "coils", "components", "frames", "share", "kind", "count"),
    [
        ((24, 32, 32), 4, 3, 2, 0.2, "lines", 6),
        ((24, 32, 32), 4, 1, 4, 0.4, "lines", 4),
        ((24, 32, 32), 8, 1, 4, 1 / 8, "regular", 3),
        ((24, 32, 32), 8, 1, 4, 1 / 3, "regular", 3),
        ((96, 80), 4, 1, 8, 0.3, "lines", 4),
    ],
)
def test_the_fast_defaults_are_covered(shape, coils, components, frames, share, kind, count):
    score = Score()
    for seed in range(count):
        sampling = pattern(shape, share, kind, seed=seed)
        options = {"components": components, "frames": frames}
        assert is_large(add_body(score, shape, coils, sampling, seed, MriSettings(), **options))
    score.check()


def test_pooled_noise_is_the_scatter_of_independent_volumes():
    shape, rng = (16, 32, 32), np.random.default_rng(0)
    sampling = pattern(shape, 0.3, "lines")
    clean, _, lumen = body_scan(shape, 4, sampling, 3, snr=1e6, directions="x,y,z")

    def scan():
        noise = rng.normal(size=(*clean.kspace.shape, 2)) @ [1, 1j] / 30
        return replace(clean, kspace=clean.kspace + noise * sampling, noise=None, noise_std=1 / 30)

    stated = analyse(scan(), MriSettings(undersampling_error=False))
    velocities = np.array([velocity_of(scan()) for _ in range(100)])
    ratios = np.log(stated["velocity_noise_std"][0] / velocities.std(axis=0, ddof=1))[:, lumen]
    found, precision = np.sqrt(np.mean(ratios**2) - 0.5 / 99), stated.findings["std_precision"]
    means = np.array([velocities[:, :, clean.mask == label].mean(axis=2) for label in (1, 2)])
    scalars = rms(stated["mean_velocity_noise_std"][0].T / means.std(axis=1, ddof=1))
    print(
        f"bias {ratios.mean():+.3f}, error {found:.3f}, stated {precision:.3f}, means {scalars:.3f}"
    )
    assert abs(ratios.mean()) < 0.1
    assert 0.6 * precision < found < 1.25 * precision
    assert scalars == pytest.approx(1, abs=0.12)


@pytest.mark.real_data
@pytest.mark.parametrize(("share", "kind"), [(0.2, "points"), (0.4, "points"), (0.4, "lines")])
def test_the_real_aorta_undersampled_covers_its_full_scan(real_data, share, kind):
    """The full scan's own noise counts as error here, so it is added to the stated variance."""
    kspace = scipy.io.loadmat(real_data / "mri/aorta_pc/abd_vl_real.mat")["kdata2"]
    full = Measurement(
        np.moveaxis(kspace[..., [0, 5]], 2, 0), ("encoding", "ky", "kx"), VENC, noise_std=11.0
    )
    truth, score = analyse(full, MriSettings(method="linear")), Score()
    lumen = (abs(gaussian_filter(truth["velocity"], 1.5)) > 0.12) & (truth["magnitude"] > 55)
    for seed in range(3):
        scan = replace(full, sampling=pattern((160, 160), share, kind, 16, seed)[0])
        result = analyse(scan, MriSettings(samples=16))
        unshared = truth["velocity_std"] * (1 - share) ** 0.5
        fields = {
            name: np.hypot(result[name], unshared)
            for name in ("velocity_std", "velocity_noise_std")
        }
        score.add_map(fields | {"velocity": result["velocity"]}, truth["velocity"], lumen)
    score.check(flows=False)


@pytest.mark.real_data
@pytest.mark.parametrize(("step", "snr"), [(2, 40), (4, 40), (3, 200)])
def test_a_flow_added_to_a_real_sixteen_coil_scan_is_covered(uqflow, real_data, step, snr):
    """The object and the coils are real. The flow's phase and the noise are added."""
    (source,) = (real_data / "mri/pulseq_16ch").glob("*.dat")
    uqflow("import", "mri", source, "--venc", 1, "-o", "real.h5")
    with h5py.File("real.h5") as file:
        coils = to_kspace(file["kspace"][:, 32:96, 32:96].conj()).conj()
    modulus, score = np.linalg.norm(coils, axis=0), Score()
    bright = np.quantile(modulus, 0.8)
    for seed in range(5):
        _, velocity, labels = body((64, 64), 1, seed=seed)
        labels = labels * (modulus > 0.4 * bright)
        images = np.stack([coils, coils * np.exp(1j * np.pi / VENC * velocity[0])]) / bright
        sampling = pattern((64, 64), 1 / step, "regular", 17, seed)
        scan = scan_of_images(images, labels[0], sampling, snr, seed)
        add_scan(score, scan, velocity[None], labels > 0, MriSettings(samples=16))
    score.check(flows=False)


@pytest.mark.real_data
def test_a_real_eight_coil_scan_converges(uqflow, real_data):
    source = real_data / "mri/sigpy_brain/cartesian_ksp.npy"
    uqflow("import", "mri", source, "--axes", "coil,ky,kx", "--venc", 1, "-o", "brain.h5")
    outcome = uqflow("mri-ut", "brain.h5", "--no-report")
    assert "converge" not in outcome.stderr
    with h5py.File("brain.result.h5") as result:
        magnitude, std = result["magnitude"][...], result["velocity_noise_std"][...]
    assert magnitude[:10, :10].mean() < 0.1 * magnitude[100:130, 60:120].mean()
    assert 0 < np.median(std[100:130, 60:120]) < 0.05
