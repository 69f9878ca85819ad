import shlex

import numpy as np
import pytest
from PIL import Image
from scipy.io import loadmat, savemat

from tests.formats.importers.writers import complex_noise, stored, to_kspace, write_cfl, write_mat73
from uqflow.formats.mri import read_measurement

DISC = np.hypot(*np.ogrid[-12:12, -14:18]) < 6
KSPACE = to_kspace(50 * DISC + complex_noise((3, 24, 32))).astype(np.complex64)
AXES = ("--axes", "encoding,ky,kx")


@pytest.fixture
def imported(uqflow, tmp_path):
    np.save(tmp_path / "k.npy", KSPACE)

    def run(*arguments):
        outcome = uqflow("import", "mri", *arguments, "-o", "m.h5", "--overwrite")
        return read_measurement(tmp_path / "m.h5"), outcome

    return run


@pytest.mark.parametrize("write", [savemat, lambda path, v: write_mat73(path, **v)])
def test_matlab_with_flags(imported, tmp_path, write):
    write(tmp_path / "k.mat", {"k": np.moveaxis(KSPACE, 0, -1), "lumen": DISC, "other": KSPACE[0]})
    scan, outcome = imported(
        *shlex.split("k.mat --variable k --axes ky,kx,encoding --encodings 0,2 --mask k.mat:lumen"),
        *("--venc", "120 cm/s", "--pixel-size", "1, 2 mm"),
    )
    assert np.array_equal(scan.read(0, 0)[0].squeeze(), KSPACE[[0, 2]])
    assert np.array_equal(scan.mask, DISC)
    assert (scan.venc, scan.pixel_size) == ((1.2,), (0.001, 0.002))
    assert "Missing" not in outcome.stdout


def test_flags_are_config_keys_and_inspect_repeats_the_notes(imported, uqflow, tmp_path):
    (tmp_path / "c.toml").write_text('axes = "encoding,ky,kx"\nvenc = 2\nnoise_std = 3\n')
    scan, outcome = imported("k.npy", "--config", "c.toml", "--venc", 1)
    assert (scan.venc, scan.noise_std) == ((1,), 3)
    assert "Missing: pixel_size" in outcome.stdout
    assert "NumPy, array 'k'" in uqflow("inspect", "m.h5").stdout


def test_files_stack_along_a_new_axis(imported, tmp_path):
    np.savez(tmp_path / "two.npz", ref=KSPACE[0], flow=KSPACE[1])
    scan, _ = imported("two.npz", "--variable", "ref,flow", "--stack", "encoding")
    assert np.array_equal(scan.kspace[...], KSPACE[:2])


def test_bart_names_its_axes_and_brings_noise(imported, tmp_path):
    noise = complex_noise((3, 50))
    write_cfl(tmp_path / "b", KSPACE.T[:, :, None])
    write_cfl(tmp_path / "n", noise.T[:, None, None])
    write_cfl(tmp_path / "disc", DISC.T)
    scan, _ = imported("b", "--noise", "n", "--mask", "disc")
    assert np.array_equal(scan.read(0, 0)[0][0, 0, :, 0], KSPACE)
    assert np.array_equal(scan.noise, noise)
    assert np.array_equal(scan.mask, DISC)


@pytest.mark.parametrize("pattern", ["full", "lines", "points", "by frame"])
def test_unmeasured_zeros_are_told_from_a_few_measured_ones(imported, tmp_path, pattern):
    random = np.random.default_rng(1).random
    sampled = {
        "full": np.ones((24, 32), bool),
        "lines": np.broadcast_to(random((24, 1)) < 0.5, (24, 32)),
        "points": random((24, 32)) < 0.5,
        "by frame": np.broadcast_to(random((3, 24, 1)) < 0.5, KSPACE.shape),
    }[pattern]
    kspace = KSPACE * sampled
    kspace[1, 12, :3] = kspace[1, 3:6, 7] = 0
    np.save(tmp_path / "z.npy", kspace)
    axes = "frame,ky,kx" if pattern == "by frame" else "encoding,ky,kx"
    scan, outcome = imported("z.npy", "--axes", axes)
    assert np.array_equal(sampled, sampled if scan.sampling is None else scan.sampling[...])
    assert (scan.sampling is None) == (pattern == "full") == ("not measured" not in outcome.stdout)
    assert "zeros are taken as measured" in outcome.stdout


def test_coarsely_digitised_noise_has_many_measured_zeros(imported, tmp_path):
    kspace = np.round(KSPACE[0])
    np.save(tmp_path / "z.npy", kspace)
    assert np.mean(kspace == 0) > 0.01
    assert imported("z.npy")[0].sampling is None
    assert np.array_equal(imported("z.npy", "--sampling", "zeros")[0].sampling[...], kspace != 0)


@pytest.mark.parametrize("name", ["m.png", "m.tif", "m.npy", "rgb.png"])
def test_masks_from_files(imported, tmp_path, name):
    if name.endswith("npy"):
        np.save(tmp_path / name, DISC)
    else:
        Image.fromarray(DISC * np.uint8(255)).convert("RGB" if "rgb" in name else "L").save(
            tmp_path / name
        )
    assert np.array_equal(imported("k.npy", *AXES, "--mask", name)[0].mask, DISC)


def test_a_mask_drawn_on_the_picture_fits(imported, tmp_path):
    imported("k.npy", "--axes", "encoding,kx,ky", "--picture", "p.png")
    with Image.open(tmp_path / "p.png") as picture:
        picture.point(lambda grey: 255 * (grey > 128)).save(tmp_path / "m.png")
    scan, _ = imported("k.npy", "--axes", "encoding,kx,ky", "--mask", "m.png")
    assert np.array_equal(scan.mask, DISC.T)


def test_mask_from_the_magnitude(imported):
    assert np.array_equal(imported("k.npy", *AXES, "--mask-threshold", 0.5)[0].mask, DISC)


def test_an_unshifted_kspace_is_pointed_out(imported, tmp_path):
    np.save(tmp_path / "s.npy", np.fft.ifftshift(KSPACE[0]))
    assert "fftshift" in imported("s.npy")[1].stderr
    assert not imported("k.npy", *AXES)[1].stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("k.npy", "name them in that order with --axes"),
        ("k.npy --axes ky,kx", "--axes names 2"),
        ("k.npy --axes encoding,ky,kx --encodings 0,3", "which has 3"),
        ("k.npy --axes encoding,ky,kx --mask turned.npy", "has the shape (32, 24)"),
        ("k.npy --axes coil,ky,kx --noise covariance.npy", "is a covariance matrix"),
        ("k.npy --variable kk", "the nearest is 'k'"),
        ("nan.npy", "NaN"),
        ("nan.npy --sampling full", "NaN"),
        ("turned.npy", "k-space is complex"),
        ("field.dat", "uqflow import piv field.dat"),
        ("absent.dat", "does not exist"),
    ],
)
def test_refusals_leave_no_file(imported, uqflow, tmp_path, arguments, words):
    np.save(tmp_path / "turned.npy", DISC.T)
    np.save(tmp_path / "covariance.npy", np.eye(3) + 0j)
    np.save(tmp_path / "nan.npy", np.where(DISC, np.nan, KSPACE[0]))
    (tmp_path / "field.dat").write_text('VARIABLES = "x"\n')
    assert words in uqflow("import", "mri", *arguments.split(), "-o", "m.h5", status=2).stderr
    assert not list(tmp_path.glob("*m.h5*"))


def test_no_input_is_overwritten(imported, uqflow, tmp_path):
    np.save(tmp_path / "m.npy", DISC)
    uqflow(
        "import", "mri", "k.npy", *AXES, "--mask", "m.npy", "-o", "m.npy", "--overwrite", status=2
    )
    assert np.array_equal(np.load(tmp_path / "m.npy"), DISC)


def test_a_method_prints_an_import_line_that_runs(uqflow, tmp_path):
    np.save(tmp_path / "my scan.npy", KSPACE[0])
    line = uqflow("mri-ut", "my scan.npy", status=2).stderr.splitlines()[-1]
    uqflow(*shlex.split(line)[1:])
    assert np.array_equal(stored(tmp_path / "my_scan.h5", "kspace"), KSPACE[0])


@pytest.mark.real_data
def test_aorta(imported, real_data):
    path = real_data / "mri/aorta_pc/abd_vl_real.mat"
    flags = (path, "--variable", "kdata2", "--axes", "ky,kx,encoding")
    scan, outcome = imported(*flags)
    assert scan.sampling is None
    assert "267 scattered zeros are taken as measured" in outcome.stdout
    scan, _ = imported(*flags, "--encodings", "0,5", "--mask", path)
    assert np.array_equal(scan.kspace[...], loadmat(path)["kdata2"][..., [0, 5]])
    assert np.array_equal(scan.mask, loadmat(path)["msk2"])


@pytest.mark.real_data
def test_brain_with_its_sampling(imported, real_data):
    scan, _ = imported(real_data / "mri/sigpy_brain/cartesian_ksp.npy", "--axes", "coil,ky,kx")
    assert scan.sampling[...].mean() == pytest.approx(0.124, abs=5e-4)


@pytest.mark.real_data
def test_bart_noise_scan(imported, real_data, tmp_path):
    np.save(tmp_path / "c.npy", np.repeat(KSPACE[:1], 16, axis=0))
    scan, _ = imported(
        "c.npy", "--axes", "coil,ky,kx", "--noise", real_data / "mri/bart_noise/noise.cfl"
    )
    assert np.abs(np.corrcoef(scan.noise) - np.eye(16)).max() == pytest.approx(0.55, abs=0.01)


def test_a_square_mask_follows_the_axes_of_its_kspace(imported, tmp_path):
    square = DISC[:, :24]
    write_mat73(tmp_path / "k.mat", k=KSPACE[:, :, 4:28].T, lumen=square.T)
    scan, outcome = imported("k.mat", "--axes", "kx,ky,encoding", "--mask", "k.mat:lumen")
    assert np.array_equal(scan.mask, square)
    assert not outcome.stderr
    np.save(tmp_path / "m.npy", square)
    scan, outcome = imported("k.mat", "--axes", "kx,ky,encoding", "--mask", "m.npy")
    assert np.array_equal(scan.mask, square)
    assert "--mask-axes x,y" in outcome.stderr


def test_masks_by_frame_coil_maps_and_calibration_follow_the_source(imported, tmp_path):
    kspace = np.stack([KSPACE.T, KSPACE.T], axis=-1)
    masks, maps = np.stack([DISC, DISC[::-1]]), complex_noise((3, 24, 32))
    arrays = {"k": kspace, "m": masks.T, "maps": maps.T, "acs": KSPACE[:, 8:16].T, "one": DISC.T}
    savemat(tmp_path / "k.mat", arrays)
    scan, _ = imported(
        *shlex.split("k.mat --variable k --axes kx,ky,coil,frame --mask k.mat:m --dt '30 ms'"),
        *shlex.split("--fluid k.mat:one --coil-maps k.mat:maps --calibration k.mat:acs"),
    )
    assert np.array_equal(scan.mask, masks)
    assert np.array_equal(scan.fluid, DISC)
    assert np.array_equal(scan.coil_maps, maps)
    assert np.array_equal(scan.read_calibration(0)[0, :, 0], KSPACE[:, 8:16])
    assert scan.times == pytest.approx([0, 0.03])
