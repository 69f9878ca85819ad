"""Undersampled scans: the stated stds against the scatter and the errors of many simulations.

`pytest -s` prints the figures of docs/mri-reconstruction.md.
"""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.io
from scipy.ndimage import gaussian_filter

from tests.mri.phantoms import body_scan, pattern
from tests.mri.scans import VENC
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
        print(f"maps {covered:.1%} (noise alone {alone:.0%}), stated over error {ratio:.2f}")
        if flows:
            miss, half = np.hstack(self.flows)
            held, width = np.mean(miss <= half), np.mean(half) / np.quantile(miss, 0.95)
            print(f"flow rate {held:.1%} of {len(miss)}, width over the need {width:.2f}")
            assert held >= 0.9
            assert width <= 3
        assert covered >= 0.91
        assert 0.8 <= ratio <= 1.5


@pytest.mark.parametrize(
    ("count", "case"),
    [
        (100, {"sampling": 0.2}),
        (100, {"sampling": 0.4}),
        (60, {"sampling": 0.3, "snr": 150, "profile": "turbulent"}),
        (100, {"sampling": 0.3, "pattern": "lines"} | RING),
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
    scan, velocity, lumen = body_scan(
        shape, coils, sampling, seed=seed, directions=directions, **options
    )
    result = analyse(scan, settings)
    score.add_map(result, velocity.reshape(result["velocity"].shape), lumen.reshape(shape))
    through = velocity[:, -1].reshape(-1, *shape)
    flows = [through[:, scan.mask == label].sum(axis=1) * 1e-6 for label in (1, 2)]
    score.add_flow(result, np.transpose(flows))
    return scan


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


@pytest.mark.parametrize(
    ("shape", "coils", "components", "frames", "share", "kind", "count"),
    [
        ((24, 32, 32), 4, 3, 2, 0.2, "lines", 6),
        ((24, 32, 32), 4, 1, 4, 0.4, "points", 4),
        ((24, 32, 32), 8, 1, 4, 0.25, "regular", 4),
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
def test_a_real_eight_coil_scan_converges(uqflow, real_data):
    source = real_data / "mri/sigpy_brain/cartesian_ksp.npy"
    uqflow("import", "mri", source, "--axes", "coil,ky,kx", "--venc", 1, "-o", "brain.h5")
    outcome = uqflow("mri-ut", "brain.h5", "--no-report")
    assert "converge" not in outcome.stderr
    with h5py.File("brain.result.h5") as result:
        magnitude, std = result["magnitude"][...], result["velocity_noise_std"][...]
    assert magnitude[:10, :10].mean() < 0.1 * magnitude[100:130, 60:120].mean()
    assert 0 < np.median(std[100:130, 60:120]) < 0.05
