import gzip
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest

from tests.formats.importers import dicom_writers as write
from uqflow.core.errors import InputError
from uqflow.formats.importers.mri import MriImport, import_mri
from uqflow.formats.importers.mri.images.planes.dicom_files import read_planes
from uqflow.formats.importers.notes import Notes

CINE, LUMEN, _ = write.pulsing_pipe()
STILL = replace(CINE, magnitude=CINE.magnitude[:2], velocity=CINE.velocity[:2])


def velocity_of(scan):
    """``(frame, component, z, y, x)`` of the first slice."""
    images = np.array([scan.read(frame, 0)[0][0, :, 0] for frame in range(scan.size("frame"))])
    venc = np.reshape(scan.venc, (-1, 1, 1, 1))
    return np.angle(images[:, 1:] * images[:, :1].conj()) * venc / np.pi


@pytest.fixture
def read(tmp_path):
    def run(files=None, implicit=False, **flags):
        if files is not None:
            write.save(tmp_path / "dicom" / "inner", files, implicit=implicit)
        notes = Notes()
        return import_mri([tmp_path / "dicom"], MriImport(**flags), notes), notes

    return run


@pytest.mark.parametrize(
    ("vendor", "implicit"),
    [
        (write.siemens, False),
        (partial(write.siemens, where="tag"), True),
        (partial(write.siemens, where="csa"), False),
        (write.philips, True),
        (write.ge, True),
        (partial(write.ge, weighted=True), False),
        (write.enhanced, False),
        (write.siemens_xa, True),
        (partial(write.philips_release, FrameType=[""] * 4), False),
        (partial(write.philips_release, ComplexImageComponent="REAL"), False),
    ],
)
def test_each_vendor_gives_the_same_cine(read, vendor, implicit):
    scan, notes = read(vendor(CINE), implicit)
    assert np.allclose(velocity_of(scan)[:, 0, 0], CINE.velocity, atol=1e-3)
    assert np.allclose(scan.image[:, 0], CINE.magnitude)
    assert (scan.venc, scan.directions, notes.warnings) == ((1.5,), ("z",), [])
    assert scan.pixel_size == pytest.approx((2e-3, 1.5e-3))
    assert [*scan.t, scan.period] == pytest.approx([0, 0.2, 0.4, 0.6, 0.8])
    assert "venc 150 cm/s" in notes.facts["Component 1"]


def test_images_of_no_stated_kind_are_told_by_their_values(read):
    cine, _, _ = write.pulsing_pipe(frames=2, noise=10)
    files = write.ge(cine)
    for file in files:
        del file[0x0043, 0x1030]
    assert np.allclose(
        velocity_of(read(files)[0])[:, 0, 0, LUMEN], cine.velocity[:, LUMEN], atol=1e-3
    )


def test_the_standard_direction_keeps_its_sign(read):
    assert read(write.enhanced(STILL, direction=(0, 0, -1)))[0].directions == ("-z",)


def test_a_volume_with_three_components(read):
    files, factors = [], {"ap": 0.5, "fh": -0.25, "through": 1.0}
    for plane in (1, 0, 2):
        for number, (direction, factor) in enumerate(factors.items()):
            cine = replace(
                STILL,
                velocity=factor * STILL.velocity / (plane + 1),
                orientation=write.SAGITTAL,
                position=(-3.0 * plane, 0, 0),
            )
            series = write.siemens(cine, 10 + 3 * number, "tag", direction)
            files += series[:2] * (number == 0) + series[4:]
    scan, notes = read(files)
    # Rows run to the back and columns to the feet, so the normal points to the patient's right.
    assert scan.directions == ("x", "-y", "-z")
    assert scan.pixel_size == pytest.approx((3e-3, 2e-3, 1.5e-3))
    expected = np.einsum("fyx,c,z->fczyx", STILL.velocity, [*factors.values()], [1, 1 / 2, 1 / 3])
    assert np.allclose(velocity_of(scan), expected, atol=1e-3)
    assert "not their signs" in notes.warnings[0]


def test_two_scans_are_listed_and_a_flag_picks_one_or_both(read):
    with pytest.raises(
        InputError, match=r"--series 8(.|\n)*series 22 'flow aorta', phase.*venc 120"
    ):
        read(write.siemens(STILL) + write.siemens(replace(STILL, venc=1.2), 20))
    with pytest.raises(InputError, match=r"Several magnitude series fit.*--series 6,22"):
        read(series="22")
    assert read(series="20,22")[0].venc == (1.2,)
    dual, _ = read(series="6,8,22")
    assert (dual.venc, dual.directions) == ((1.5, 1.2), ("z", "z"))


def test_another_plane_and_other_files_are_passed_over(read, tmp_path):
    localiser = write.siemens(replace(STILL, orientation=write.SAGITTAL), 1)[:2]
    files = write.siemens(STILL)
    write.save(tmp_path / "dicom" / "copy", files[:1])
    (tmp_path / "dicom" / "README.txt").write_text("Burnt on a disc")
    assert read(localiser + files)[1].facts["Magnitude"] == "series 6"


def test_a_missing_image_is_refused(read):
    with pytest.raises(InputError, match=r"Images are missing(.|\n)*3 images"):
        read(write.siemens(CINE)[:-1])


@pytest.mark.parametrize(
    ("lost", "count", "words"),
    [
        ([2], None, "none at the time 400 ms"),
        ([1], 4, "1 of the 4 that the header states, at the time 200 ms"),
        ([3], None, "1 more would fill the heartbeat"),
        ([0], 4, "at the start or the end"),
    ],
)
def test_frames_lost_from_every_series_are_refused(read, lost, count, words):
    files = [file for file in write.siemens(CINE) if file.InstanceNumber - 1 not in lost]
    for file in files:
        file.CardiacNumberOfImages = count
    with pytest.raises(InputError, match=words):
        read(files)


def test_frames_that_end_before_the_next_trigger_are_not_lost(read):
    files = write.siemens(CINE)
    for file in files:
        file.NominalInterval, file.CardiacNumberOfImages = 1000, 4
    assert "cover 80% of the heartbeat" in read(files)[1].warnings[0]


def test_a_rescale_slope_of_zero_is_refused(read):
    files = write.siemens(STILL)
    files[-1].RescaleSlope = 0
    with pytest.raises(InputError, match="series 8 have a Rescale Slope of 0"):
        read(files)


def test_a_dicomdir_and_an_archive_stand_for_their_folder(tmp_path):
    write.save(tmp_path / "disc" / "DICOM", write.siemens(STILL))
    (tmp_path / "disc" / "DICOMDIR").write_bytes(b"")
    archive = Path(shutil.make_archive(tmp_path / "export", "zip", tmp_path / "disc"))
    for source in (tmp_path / "disc" / "DICOMDIR", archive):
        assert np.allclose(velocity_of(import_mri([source]))[:, 0, 0], STILL.velocity, atol=1e-3)
    archive.write_bytes(archive.read_bytes().replace(b"DICOM/IM0001", b"DICOM/XX0001", 1))
    with pytest.raises(InputError, match="ZIP archive 1 is cut off or damaged"):
        import_mri([archive])


def test_unknown_scaling_and_venc_name_their_flags(read):
    tags = {"ImageType": ["ORIGINAL", "PRIMARY", "PHASE"]}
    files = write.classic(STILL, 1000 + 1000 * STILL.velocity / 1.5, 2, "Other", **tags)
    with pytest.raises(InputError, match="--phase-range"):
        read(files)
    scan, notes = read(phase_range="0,2000", venc=1.5)
    assert np.allclose(velocity_of(scan)[:, 0, 0], STILL.velocity, atol=1e-3)
    assert scan.directions is None
    assert ["--period" in notes.warnings[0], "no magnitude" in notes.warnings[1]] == [True, True]


def test_a_nifti_mask_is_placed_by_its_coordinates(read, tmp_path):
    """As dcm2niix stores an image: its rows from the bottom up."""
    affine = np.diag([-1.5, 2.0, 1, 1])
    affine[:3, 3] = 30, 20 - 2.0 * 23, 12
    nibabel.save(
        nibabel.Nifti1Image(LUMEN[::-1].T[..., None].astype("u1"), affine), tmp_path / "m.nii"
    )
    scan, notes = read(write.siemens(STILL), mask=str(tmp_path / "m.nii"))
    assert np.array_equal(scan.mask, LUMEN)
    assert not notes.warnings


def test_no_name_or_id_reaches_an_output(uqflow, tmp_path):
    files = write.siemens(STILL)
    for file in files:
        file.SeriesDescription = "flow Quirina"
    folder = write.save(tmp_path / "MUELLERSON_ZX90817", files, "MULLERSON_QUIRINA.{}.IMA")
    np.save(folder / "small.npy", LUMEN[1:])
    command = ("import", "mri", folder.name, "-o", "m.h5", "--overwrite")
    outcomes = [uqflow(*command), uqflow("inspect", "m.h5")]
    outcomes += [uqflow(*command, "--series", 99, status=2)]
    outcomes += [uqflow(*command, "--mask", f"{folder.name}/small.npy", status=2)]
    for size in (-100, 300):
        for path in folder.glob("*.IMA"):
            if size < 0 or "0.IMA" in path.name:
                path.write_bytes(path.read_bytes()[:size])
        outcomes += [uqflow(*command, status=2)]
        assert "cut off or damaged" in outcomes[-1].stderr
    text = "".join(outcome.stdout + outcome.stderr for outcome in outcomes)
    text = (text + (tmp_path / "m.h5").read_bytes().decode("latin-1")).lower()
    assert "series 8" in text
    assert not [word for word in ("llerson", "quirina", "zx90817") if word in text]


@pytest.mark.parametrize(
    ("name", "count", "spacing"),
    [("philips_mprage.dcm.gz", 176, 1.0), ("siemens_dwi_0.dcm.gz", 1, 1.79688)],
)
def test_headers_that_real_scanners_wrote(tmp_path, name, count, spacing):
    """nibabel ships these. They are no flow scans, but have the vendors' own structure."""
    packed = Path(nibabel.__file__).parent / "nicom/tests/data" / name
    (tmp_path / "image").write_bytes(gzip.decompress(packed.read_bytes()))
    (planes,) = read_planes([tmp_path], Notes()).series.values()
    assert len({plane.position for plane in planes}) == count
    assert (planes[0].spacing, planes[0].venc) == ((spacing, spacing), None)
    assert planes[0].kind == "magnitude"


def test_compressed_pixels_are_read_unless_lossy(read, tmp_path):
    for path in write.save(tmp_path / "dicom", write.siemens(STILL)).iterdir():
        file = pydicom.dcmread(path)
        file.compress(pydicom.uid.RLELossless)
        file.save_as(path)
    assert np.allclose(velocity_of(read()[0])[:, 0, 0], STILL.velocity, atol=1e-3)
    files = write.siemens(STILL, 20)
    files[-1].LossyImageCompression = "01"
    with pytest.raises(InputError, match="compressed with loss"):
        read(files, series="20,22")
