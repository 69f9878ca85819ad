"""Scanners' exports, from ``import mri`` to their known answers.

The files lie in ``cases/scanner``, beside the folder of real data.
"""

import json

import numpy as np
import pytest

from tests.formats.export.test_export import read_vtk

pytestmark = pytest.mark.real_data


@pytest.fixture
def cases(real_data):
    if not (folder := real_data.parent / "cases/scanner").is_dir():
        pytest.skip(f"{folder} is absent")
    return folder


def measurands(uqflow, tmp_path, *flags):
    uqflow("import", "mri", *flags, "-o", "m.h5")
    uqflow("mri-ut", "m.h5", "-o", "r.h5", "--no-report", "--workers", 1)
    return json.loads((tmp_path / "r.json").read_text())["measurands"]


@pytest.mark.parametrize(
    ("source", "flags"),
    [
        *[(name, "") for name in ("philips-r53", "philips-r25", "xa", "dicomdir/DICOMDIR")],
        *[(f"nifti-{name}", "") for name in ("philips", "philips-pca", "siemens")],
        ("nifti-xa", "--venc 1.5 --period 0.8"),  # dcm2niix keeps neither
    ],
)
def test_one_cine_in_each_vendors_files(uqflow, tmp_path, cases, source, flags):
    mask = cases / ("mask-nifti.npy" if "nifti" in source else "mask.npy")
    flags = [*flags.split(), "--mask", mask, "--mask-axes", "y,x"]
    low, high = measurands(uqflow, tmp_path, cases / source, *flags)["stroke_volume"]["interval"]
    print(f"{source}: {1e6 * low:.2f} to {1e6 * high:.2f} mL")
    assert low < 68.66e-6 < high < 1.1 * low


def test_sidecars_that_all_say_phase(uqflow, cases):
    text = uqflow("import", "mri", cases / "nifti-philips-sidecars", "-o", "m.h5").stdout
    assert "file 2" in text.partition("Magnitude")[2].splitlines()[0]
    assert "venc 80 cm/s" in " ".join(text.split())


def test_the_vectors_of_a_volume_in_paraview(uqflow, tmp_path, cases):
    fluid = cases / "siemens-volume.fluid.npy"
    measurands(uqflow, tmp_path, cases / "siemens-volume", "--fluid", fluid)
    uqflow("report", "r.h5", "--export", "vtk")
    inside = read_vtk(tmp_path / "r.vtk")["velocity"][np.load(fluid).ravel() > 0]
    assert inside.mean(axis=0) == pytest.approx([0.127, 0.127, 0.254], abs=0.003)


def test_lost_frames_are_named(uqflow, cases):
    error = uqflow("import", "mri", cases / "cine_gap", "-o", "m.h5", status=2).stderr
    assert "80, 120, 160 ms" in " ".join(error.split())


def test_a_missing_pixel_size_is_asked_for(uqflow, cases):
    flags = ("--phase-range", "pi", "-o", "m.h5")
    assert "--pixel-size" in uqflow("import", "mri", cases / "nifti_pixdim0.nii", *flags).stdout


def test_kspace_that_was_shifted_once(uqflow, tmp_path, cases):
    path = cases / "kspace_oneshift.npz"
    flags = "--variable k --axes encoding,coil,ky,kx --venc 1.5 --pixel-size 0.002 --noise-std 0.02"
    flags = [path, *flags.split(), "--mask", f"{path}:lumen"]
    assert "shifted by half" in uqflow("import", "mri", *flags, "-o", "plain.h5").stderr
    low, high = measurands(uqflow, tmp_path, *flags, "--half-shift", "y,x")["flow_rate"]["interval"]
    assert low < 14.75 / 6e4 < high < 1.1 * low
