"""The whole budget of mri-ut, against many simulated scans and against real static material."""

import numpy as np
import pytest
import scipy.io
from scipy.ndimage import binary_closing

from tests.mri.scans import body, encoded, flow_of, gaussian, linear, scan_of
from uqflow.formats.mri import read_measurement
from uqflow.mri import Measurement, MriSettings, analyse
from uqflow.simulate.mri import CineScan

CYCLE = (
    "stroke_volume",
    "forward_volume",
    "backward_volume",
    "regurgitant_fraction",
    "peak_flow_rate",
    "peak_velocity",
)


def long_run(count, names, settings, case_of):
    """The share of ``count`` scans in which each measurand's interval holds the truth."""
    covered, errors, stds = np.zeros((3, count, len(names)))
    for seed in range(count):
        scan, truth = CineScan(seed=seed, **case_of(np.random.default_rng(seed))).simulate()
        found = linear(scan, **settings).measurands
        for column, name in enumerate(names):
            own, true = found[name], float(truth[name][0])
            covered[seed, column] = own.interval[0] <= true <= own.interval[1]
            errors[seed, column], stds[seed, column] = own.value - true, own.std
    ratios = np.sqrt(np.mean(stds**2, axis=0) / np.mean(errors**2, axis=0))
    for name, share, ratio in zip(names, covered.mean(axis=0), ratios, strict=True):
        print(f"{name}: {share:.1%} covered, stated over error {ratio:.2f}")
    return dict(zip(names, covered.mean(axis=0), strict=True))


def with_random_background(rng):
    size, length = np.exp(rng.uniform(np.log([0.02, 0.15]), np.log([0.2, 0.5])))
    steady = {"shape": (48, 48), "frames": 1, "diameter": rng.uniform(0.15, 0.3)}
    return steady | {"background": size, "background_length": length}


@pytest.mark.parametrize("order", [None, 1, 2, 3, "auto"])
def test_flow_rate_under_random_smooth_backgrounds(order):
    covered = long_run(200, ["flow_rate"], {"background_order": order}, with_random_background)
    assert 0.92 <= covered["flow_rate"] <= 0.98


def test_flow_rate_under_bumps_with_wrapped_tissue_and_an_unmasked_vessel():
    covered = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        level, profile, lumen, y, x = body(48, rng.uniform(4, 7))
        phase = 2 * profile + 0.5 * (y < -0.35) - (np.hypot(y - 0.28, x - 0.2) < 0.06)
        for row, column, width in rng.uniform([-0.5, -0.5, 0.15], [0.5, 0.5, 0.35], (4, 3)):
            phase += rng.normal(0, 0.1) * np.exp(
                -0.5 * (np.hypot(y - row, x - column) / width) ** 2
            )
        images = encoded(level, phase) + 0.025 * gaussian((2, 48, 48), seed + 200)
        flow = linear(scan_of(images, 0.025, mask=lumen), background_order=1).measurands[
            "flow_rate"
        ]
        covered.append(flow.interval[0] <= flow_of(2 * profile) <= flow.interval[1])
    print(f"flow_rate: {np.mean(covered):.1%} covered")
    # Bumps are not equally rough everywhere, as the model takes them to be, and fall short of 95%.
    assert 0.9 <= np.mean(covered) <= 0.98


def test_a_background_that_faint_tissue_barely_shows_is_covered_less():
    faint = {"shape": (48, 48), "frames": 1, "diameter": 0.28, "snr": 22, "tissue": 0.25}
    covered = long_run(100, ["flow_rate"], {"background_order": "auto"}, lambda _: faint)
    assert covered["flow_rate"] >= 0.8


def any_cine(rng):
    return {
        "shape": (40, 40),
        "frames": 16,
        "diameter": rng.uniform(0.25, 0.35),
        "profile": rng.choice(["laminar", "blunt"]),
        "snr": rng.uniform(20, 50),
        "backflow": rng.uniform(0.02, 0.3),
    }


def test_the_measurands_of_a_cycle():
    covered = long_run(200, CYCLE, {"background_order": 2}, any_cine)
    for name in ("stroke_volume", "regurgitant_fraction", "peak_velocity"):
        assert 0.92 <= covered[name] <= 0.98
    assert min(covered.values()) >= 0.9


def test_a_cycle_without_background_whose_diastole_is_all_noise():
    quiet = {"background": 0, "tissue": 0, "shape": (24, 24), "diameter": 0.5, "frames": 24}
    covered = long_run(200, CYCLE, {}, lambda rng: any_cine(rng) | quiet)
    assert min(covered.values()) >= 0.92


def test_interpolated_images_with_partial_volume():
    def case_of(rng):
        scanner = {"images": True, "resolution": rng.uniform(0.5, 1), "subpixels": 4}
        return any_cine(rng) | scanner | {"shape": (64, 64), "frames": 10}

    assert min(long_run(100, CYCLE, {"background_order": "auto"}, case_of).values()) >= 0.88


def test_a_mask_from_a_seed_point():
    def case_of(rng):
        scanner = {"images": True, "resolution": rng.uniform(0.6, 1), "subpixels": 4}
        wall = {"diameter": rng.uniform(0.15, 0.3), "tissue": rng.choice([0.2, 0.5, 1])}
        return any_cine(rng) | scanner | wall | {"shape": (56, 56), "frames": 8}

    settings = {"seed_point": ["29,27"], "background_order": "auto"}
    assert long_run(100, ["stroke_volume"], settings, case_of)["stroke_volume"] >= 0.9


def test_partial_volume_of_small_vessels():
    def case_of(rng):
        wall = {
            "subpixels": 6,
            "tissue": rng.choice([0, 0.3, 0.7]),
            "diameter": rng.uniform(0.2, 0.5),
        }
        profile = rng.choice(["laminar", "blunt", "turbulent"])
        return wall | {"shape": (32, 32), "frames": 1, "background": 0, "profile": profile}

    assert long_run(200, ["flow_rate"], {}, case_of)["flow_rate"] >= 0.92


@pytest.mark.real_data
def test_tiles_of_a_real_phantoms_static_gel(real_data):
    magnitude, *velocities = np.load(real_data / "mri/mrina_images/phantom.npy").squeeze()
    image = magnitude * np.exp(1j * np.pi / 80 * np.array([0 * magnitude, *velocities]))
    mask = np.zeros(magnitude.shape, int)
    mask[:96, 16:48] = np.kron(np.arange(1, 49).reshape(12, 4), np.ones((8, 8), int))
    result = analyse(Measurement(image=image, axes=("encoding", "y", "x"), venc=0.8, mask=mask))
    scores = np.sqrt(np.mean((result["mean_velocity"] / result["mean_velocity_std"]) ** 2, axis=1))
    print(f"RMS of value over std, by component: {scores.round(2)}")
    assert ((scores > 0.7) & (scores < 1.3)).all()


def held_out_scores(fields, size):
    """Patches of a real scan's static tissue, masked like vessels: the RMS of their mean velocity
    over its std, and the share of intervals that hold zero; over all frames, and in single ones."""
    settings = MriSettings(method="linear", background_order="auto")
    mask = np.zeros(Measurement(**fields).image_shape, int)
    mask[tuple(np.array(mask.shape) // 2)] = 1
    static = binary_closing(analyse(Measurement(**fields, mask=mask), settings)["static"])
    mask[:] = 0
    for row, column in np.ndindex(*(np.array(mask.shape) - size) // (size + 6) + 1):
        patch = tuple(slice(n * (size + 6), n * (size + 6) + size) for n in (row, column))
        if (row + column) % 2 == 0 and static[patch].mean() > 0.97:
            mask[patch] = mask.max() + 1
    found = analyse(Measurement(**fields, mask=mask), settings).measurands
    scores = []
    for single in (False, True):
        if own := [each for name, each in found.items() if ("frame" in name) == single]:
            scores.append(np.sqrt(np.mean([(each.value / each.std) ** 2 for each in own])))
            covered = np.mean([each.interval[0] <= 0 <= each.interval[1] for each in own])
            print(f"{mask.max()} patches, {len(own)} means: RMS {scores[-1]:.2f}, {covered:.0%}")
    return np.array(scores)


@pytest.mark.real_data
def test_static_patches_of_a_real_cine_whose_frames_share_one_reference(real_data):
    kspace = scipy.io.loadmat(real_data / "mri/aorta_pc/abd_vl_real.mat")["kdata2"]
    frames = np.array([[kspace[..., 0], kspace[..., n]] for n in range(1, 11)], np.complex64)
    fields = {"kspace": frames, "axes": ("frame", "encoding", "ky", "kx"), "venc": 1.0}
    assert held_out_scores(fields, 8) == pytest.approx(1, abs=0.3)


@pytest.mark.real_data
def test_static_patches_of_real_4d_flow_images(real_data):
    magnitude, *velocities = np.load(real_data / "mri/mrina_images/aorta.npy").squeeze()
    image = magnitude * np.exp(1j * np.pi / 1.5 * np.array([0 * magnitude, *velocities]))
    fields = {"image": image, "axes": ("encoding", "y", "x"), "venc": 1.5}
    assert held_out_scores(fields, 10) == pytest.approx(1, abs=0.3)


@pytest.mark.real_data
def test_static_patches_of_real_phase_images_without_a_magnitude(uqflow, real_data):
    source = real_data / "mri/sct_nifti/venc.nii.gz"
    uqflow("import", "mri", source, "--phase-range", 4096, "--venc", 0.1, "-o", "scan.h5")
    scan = read_measurement("scan.h5")
    fields = {"image": scan.image[...], "axes": scan.axes, "venc": scan.venc}
    assert held_out_scores(fields, 6) == pytest.approx(1, abs=0.3)
