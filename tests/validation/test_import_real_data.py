"""Each outside data set goes through its method; OpenLPT's does in test_ptv_real_data.py."""

import shlex

import h5py
import numpy as np
import pytest

MRI = "mri-ut --venc 1 --method linear", "velocity_std"
PTV = "ptv-uq", "particles/position_std"
PIV = "piv-pressure --density 1000 --frames 0:1 --samples 64", "pressure_std"
STEADY = f"{PIV[0]} --steady", PIV[1]
PIXELS = "--pixel-size '0.1 mm' --dt '1 ms'"
SETS = {
    "mri/aorta_pc/abd_vl_real.mat --variable kdata2 --axes ky,kx,encoding --encodings 0,5": MRI,
    "mri/pulseq_16ch/2024-02-06-160052.dat": MRI,
    "mri/twixtools/gre.dat": MRI,
    "mri/sigpy_brain/cartesian_ksp.npy --axes coil,ky,kx": (
        "mri-ut --venc 1 --method mc --samples 8",
        MRI[1],
    ),
    "ptv/myptv_example --dt 0.01 --frames 0:4": PTV,
    "ptv/myptv_example --dt 0.01 --particles": PTV,
    "ptv/openptv_cavity --dt 0.01 --frames 2:4": PTV,
    "piv/openfoam_square2d --length-unit m --velocity-unit m/s --body missing": PIV,
    "piv/openfoam_box3d --length-unit m --velocity-unit m/s": PIV,
    "piv/tecplot_jet_timeresolved --length-unit mm --velocity-unit m/s --dt 0.01": PIV,
    "piv/davis8_vc7_uncertainty": STEADY,
    "piv/davis8_txt_comma": STEADY,
    "piv/insight_vec_mm": STEADY,
    f"piv/openpiv_txt {PIXELS}": STEADY,
    f"piv/openpiv_txt/exp1_001_b.txt {PIXELS}": STEADY,
    f"piv/openpiv_txt/interTest.txt {PIXELS}": STEADY,
    f"piv/pivlab_mat {PIXELS}": STEADY,
    "piv/pivview_nc": STEADY,
    "piv/pivview_nc/avg.dat": STEADY,
}


@pytest.mark.real_data
@pytest.mark.parametrize("source", SETS)
def test_from_the_files_to_an_uncertainty(uqflow, real_data, tmp_path, source):
    name, *flags = shlex.split(source)
    uqflow("import", name[:3], real_data / name, *flags, "-o", "m.h5")
    command, field = SETS[source]
    uqflow(*command.split(), "m.h5", "-o", "r.h5", "--no-report", "--workers", 1)
    with h5py.File(tmp_path / "r.h5") as result:
        std = result[field][...]
    assert np.isfinite(std).mean() > 0.25
    assert np.nanmedian(std) > 0
