"""A scan must be the same from its DICOM files and from what dcm2niix makes of them."""

import shutil
import subprocess
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from tests.formats.importers import dicom_writers as write
from tests.formats.importers.test_mri_dicom import velocity_of
from uqflow.core.errors import InputError
from uqflow.formats.importers.mri import MriImport, import_mri

pytestmark = pytest.mark.skipif(not shutil.which("dcm2niix"), reason="dcm2niix is not installed")
CINE, LUMEN, _ = write.pulsing_pipe(noise=10)


def converted(folder, files):
    dicom, nifti = write.save(folder / "dicom", files), folder / "nifti"
    nifti.mkdir()
    subprocess.run(["dcm2niix", "-f", "%s", "-o", nifti, dicom], check=True, capture_output=True)
    return dicom, nifti


@pytest.mark.parametrize(
    ("vendor", "flags"),
    [
        (write.siemens, {"period": 0.8}),
        (write.siemens_xa, {"period": 0.8, "venc": 1.5}),
        (write.philips, {}),
        (partial(write.philips_release, ComplexImageComponent="REAL"), {}),
        (write.ge, {"period": 0.8, "venc": 1.5}),
    ],
)
def test_both_routes_give_the_same_scan(tmp_path, vendor, flags):
    dicom, nifti = converted(tmp_path, vendor(CINE))
    direct, other = import_mri([dicom]), import_mri([nifti], MriImport(**flags))
    flipped = other.image[...][..., ::-1, :]  # dcm2niix stores the rows from the bottom up
    gain = abs(direct.image[...]).sum() / abs(flipped).sum()
    half_level = np.pi / 4096  # of the stored phase
    assert np.allclose(gain * flipped, direct.image[...], rtol=half_level)
    for name in ("venc", "pixel_size", "period", "times"):
        assert getattr(other, name) == pytest.approx(getattr(direct, name))


def test_the_directions_of_a_volume_follow_the_flipped_rows(tmp_path):
    files, factors = [], {"through": 1.0, "rl": 0.5, "ap": -0.25}
    for plane in range(3):
        for number, (direction, factor) in enumerate(factors.items()):
            cine = replace(CINE, velocity=factor * CINE.velocity, position=(0, 0, 3.0 * plane))
            series = write.siemens(cine, 10 + 3 * number, direction=direction)
            files += series[:4] * (number == 0) + series[8:]
    for file in files:
        file.InstanceNumber = 3 * file.InstanceNumber + round(file.ImagePositionPatient[2] / 3)
    dicom, nifti = converted(tmp_path, files)
    direct, other = import_mri([dicom]), import_mri([nifti])
    assert (direct.directions, other.directions) == (("z", "x", "y"), ("z", "x", "-y"))
    assert np.allclose(velocity_of(other)[..., ::-1, :], velocity_of(direct), atol=1e-3)


def test_a_folder_of_two_scans_needs_a_series(tmp_path):
    _, nifti = converted(tmp_path, write.siemens(CINE) + write.siemens(replace(CINE, venc=2), 20))
    with pytest.raises(InputError, match=r"--series 8(.|\n)*series 22, phase"):
        import_mri([nifti])
    assert import_mri([nifti], MriImport(series="22")).venc == (2,)


@pytest.mark.parametrize("pattern", ["*_t400.*", "*_ph_t400.*"])
def test_a_lost_file_of_a_cine_is_refused(tmp_path, pattern):
    _, nifti = converted(tmp_path, write.philips(CINE))
    for path in nifti.glob(pattern):
        path.unlink()
    with pytest.raises(InputError, match=r"Frames are lost.* 400 ms"):
        import_mri([nifti])


def test_a_file_that_mixes_both_kinds_is_refused(tmp_path):
    with pytest.raises(InputError, match="import the DICOM files instead"):
        import_mri([converted(tmp_path, write.enhanced(CINE))[1]])
