"""NIfTI files, and magnitude with phase or velocity as arrays."""

import json
import shlex

import nibabel
import numpy as np
import pytest
from scipy.io import savemat

from tests.formats.importers.dicom_writers import pulsing_pipe
from tests.formats.importers.test_mri_dicom import velocity_of
from uqflow.formats.mri import read_measurement

CINE, LUMEN, _ = pulsing_pipe(noise=10)
MAGNITUDE, VELOCITY = CINE.magnitude, CINE.velocity
PHASE = np.pi * VELOCITY / 1.5


@pytest.fixture
def imported(uqflow, tmp_path):
    def run(line, *more):
        outcome = uqflow("import", "mri", *more, *shlex.split(line), "-o", "m.h5", "--overwrite")
        return read_measurement(tmp_path / "m.h5"), outcome

    return run


def write_nifti(path, frames, **sidecar):
    """``frames`` are ``([component,] frame, y, x)``."""
    image = nibabel.Nifti1Image(np.float32(frames).T[:, :, None], np.diag([-1.5, 2, 6, 1]))
    image.header.set_xyzt_units("mm", "sec")
    nibabel.save(image, path)
    if sidecar:
        path.with_name(path.name.split(".")[0] + ".json").write_text(json.dumps(sidecar))


def test_nifti_of_siemens_in_any_order(imported, tmp_path):
    write_nifti(tmp_path / "a.nii.gz", MAGNITUDE, ImageType=["ORIGINAL", "PRIMARY", "M"])
    write_nifti(
        tmp_path / "b.nii.gz",
        4096 * VELOCITY / 1.5,
        ImageType=["DERIVED", "PRIMARY", "P"],
        SequenceName="*fl2d1_v150in",
        ImageComments="RR 800 +/- 12; 90 heartbeats",
    )
    write_nifti(tmp_path / "lumen.nii", [LUMEN, LUMEN[::-1]] * 2)
    scan, outcome = imported("b.nii.gz a.nii.gz --mask lumen.nii")
    assert np.allclose(velocity_of(scan)[:, 0, 0, LUMEN], VELOCITY[:, LUMEN], atol=1e-5)
    assert np.allclose(scan.image[:, 0], MAGNITUDE)
    assert (scan.venc, scan.directions, scan.period) == ((1.5,), ("z",), 0.8)
    assert scan.pixel_size == pytest.approx((2e-3, 1.5e-3))
    assert np.array_equal(scan.region("mask", 0, 1)[0], LUMEN[::-1])
    assert "spread evenly" in outcome.stderr


def test_nifti_of_philips_has_a_file_per_frame(imported, tmp_path):
    """dcm2niix stores the displayed value over both of Philips' slopes."""
    scaling = {
        "PhilipsRescaleSlope": 0.07,
        "PhilipsScaleSlope": 650,
        "PhilipsRescaleIntercept": -150,
    }
    for frame, name in enumerate("dbca"):
        write_nifti(
            tmp_path / f"{name}.nii",
            100 * VELOCITY[frame : frame + 1] / (0.07 * 650),
            TriggerDelayTime=200 * frame,
            UsePhilipsFloatNotDisplayScaling=1,
            **scaling,
        )
    scan, _ = imported("a.nii b.nii c.nii d.nii --venc 1.5")
    assert np.allclose(velocity_of(scan)[:, 0, 0, LUMEN], VELOCITY[:, LUMEN], atol=1e-5)
    assert [*scan.t, scan.period] == pytest.approx([0, 0.2, 0.4, 0.6, 0.8])


def test_nifti_of_ormir_mids(imported, tmp_path):
    write_nifti(
        tmp_path / "vel.nii",
        [VELOCITY, VELOCITY / 2],
        FourthDimension="TriggerTime",
        TriggerTime=[10, 210, 410, 610],
        FifthDimension="VelocityEncodingDirection",
        VelocityEncodingDirection=[[0, 0, 1], [-1, 0, 0]],
        Venc=[1.5, 1.0],
    )
    write_nifti(tmp_path / "anatomy.nii", MAGNITUDE)
    scan, _ = imported("vel.nii --magnitude anatomy.nii")
    assert (scan.venc, scan.directions) == ((1.5, 1.0), ("z", "-x"))
    assert np.allclose(velocity_of(scan)[:, 1, 0, LUMEN], VELOCITY[:, LUMEN] / 2, atol=1e-5)


@pytest.mark.parametrize(
    "line",
    [
        "i.npz --variable phase,mag --axes frame,y,x --phase-range pi",
        "i.npz --variable phase,mag --axes frame,y,x",
        "i.npz --variable counts --magnitude i.npz:mag --axes frame,y,x --phase-range 0,4096",
        "i.npz --variable both --axes encoding,frame,y,x --velocity-unit cm/s",
        "i.npz --variable complex --axes frame,y,x",
        "i.mat --variable v --magnitude i.mat:m --axes x,y,frame --velocity-unit m/s",
    ],
)
def test_arrays(imported, tmp_path, line):
    np.savez(
        tmp_path / "i.npz",
        mag=MAGNITUDE,
        phase=PHASE,
        counts=2048 + 2048 * PHASE / np.pi,
        both=[MAGNITUDE, 100 * VELOCITY],
        complex=MAGNITUDE * np.exp(1j * PHASE),
    )
    savemat(tmp_path / "i.mat", {"m": MAGNITUDE.T, "v": VELOCITY.T})
    scan, _ = imported(line, "--venc", 1.5, "--period", "800 ms")
    assert np.allclose(
        scan.read(1, 0)[0][0, -1, 0, 0], (MAGNITUDE * np.exp(1j * PHASE))[1], atol=0.01
    )
    assert (scan.kspace, scan.period) == (None, 0.8)


def test_unwrapped_velocities_are_not_wrapped_again(imported, tmp_path):
    np.save(tmp_path / "v.npy", VELOCITY[1] * LUMEN)
    scan, outcome = imported("v.npy --velocity-unit m/s --venc 0.6")
    assert np.allclose(velocity_of(scan)[0, 0, 0], VELOCITY[1] * LUMEN, atol=1e-5)
    assert "has been unwrapped" in outcome.stderr


def test_without_a_magnitude_air_is_told_by_its_phase(imported, tmp_path):
    cine, lumen, _ = pulsing_pipe(shape=(64, 64), noise=10, radius=3)
    np.save(tmp_path / "p.npy", cine.velocity[1])
    level = imported("p.npy --phase-range 1.5")[0].image[0].real
    assert level[lumen].min() == level[12:52, 20:44].min() == 1
    assert np.median(level[cine.magnitude[1] < 100]) < 0.1


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("v.npy --axes frame,y,x", "--phase-range (pi, 4096, or LOW,HIGH)"),
        ("v.npy --axes frame,y,x --velocity-unit cm/s", "give --venc"),
        ("v.npy --axes frame,y,x --velocity-unit m/s --venc 1.5", "100 times the venc"),
        ("v.npy --axes frame,ky,x", "mixes image axes"),
        ("v.npy --axes frame,y,x --series 3", "--series does not apply"),
        ("m.npy m.npy --axes frame,y,x --phase-range 4096", "--magnitude"),
        ("cut.nii.gz", "cut.nii.gz is cut off"),
        ("bad.nii", "bad.json, line 1"),
    ],
)
def test_refusals(uqflow, tmp_path, line, words):
    np.save(tmp_path / "v.npy", 100 * VELOCITY)
    np.save(tmp_path / "m.npy", MAGNITUDE)
    for name in ("cut.nii.gz", "bad.nii"):
        write_nifti(tmp_path / name, PHASE)
    (tmp_path / "cut.nii.gz").write_bytes((tmp_path / "cut.nii.gz").read_bytes()[:-900])
    (tmp_path / "bad.json").write_text("{'venc': 1}")
    assert words in uqflow("import", "mri", *line.split(), "-o", "m.h5", status=2).stderr


@pytest.mark.real_data
def test_real_slice_of_4d_flow(imported, real_data):
    path = real_data / "mri/mrina_images/phantom.npy"
    scan, _ = imported("--axes encoding,y,x --velocity-unit cm/s --venc 0.8", path)
    assert np.allclose(100 * velocity_of(scan)[0, :, 0], np.load(path)[0, 1:, 0], atol=1e-3)


@pytest.mark.real_data
def test_real_nifti_without_a_magnitude(imported, real_data):
    path = real_data / "mri/sct_nifti/venc.nii.gz"
    scan, outcome = imported("--venc 1", path)
    theirs = nibabel.load(path).get_fdata()[:, :, 0].T / 4096
    assert np.allclose(np.exp(1j * np.pi * (velocity_of(scan)[:, 0, 0] - theirs)), 1, atol=1e-5)
    assert (scan.pixel_size, scan.times) == ((0.625e-3, 0.625e-3), None)
    assert "no magnitude" in outcome.stderr


def test_a_nifti_without_a_pixel_size_gets_none(imported, tmp_path):
    write_nifti(path := tmp_path / "p.nii", PHASE[:1])
    data = path.read_bytes()
    path.write_bytes(data[:80] + bytes(8) + data[88:])
    scan, outcome = imported("p.nii --phase-range pi")
    assert scan.pixel_size is None
    assert "--pixel-size" in outcome.stdout


def test_a_scale_in_the_wrong_unit_is_named(imported, tmp_path):
    np.save(tmp_path / "p.npy", PHASE[0])
    assert "150 cm/s was meant" in imported("p.npy --phase-range pi --venc 150")[1].stderr


@pytest.mark.parametrize("rows", [24, 23])
def test_kspace_that_was_shifted_once(imported, tmp_path, rows):
    image = (MAGNITUDE * np.exp(1j * PHASE))[1, :rows] * (0.1 + LUMEN[:rows])
    np.save(tmp_path / "k.npy", np.fft.fftshift(np.fft.fft2(image, norm="ortho")))
    assert "--half-shift y,x" in imported("k.npy")[1].stderr
    scan, outcome = imported("k.npy --half-shift y,x")
    found = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(scan.kspace[...]), norm="ortho"))
    assert np.allclose(found, image, atol=1e-3)
    assert "shifted" not in outcome.stderr
