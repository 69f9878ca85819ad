import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

pytestmark = pytest.mark.real_data


def test_the_aorta_fully_sampled_and_at_40_percent(uqflow, real_data):
    source = real_data / "mri/aorta_pc/abd_vl_real.mat"
    known = scipy.io.loadmat(source)
    body = known["msk2"] > 0
    vessel = np.zeros(body.shape, bool)
    vessel[85:125, 80:83] = True
    np.save("vessel.npy", vessel)
    flags = "--variable kdata2 --axes ky,kx,encoding --encodings 0,5 --pixel-size 0.0015"
    uqflow(
        "import",
        "mri",
        source,
        *flags.split(),
        "--venc",
        np.pi,
        "--mask",
        "vessel.npy",
        "-o",
        "a.h5",
    )
    uqflow("mri-ut", "a.h5", "--sweep", 40, "--samples", 32, "--no-report")
    findings = json.loads(Path("a.result.json").read_text())["findings"]
    assert findings["noise_std_real"] == pytest.approx(11, rel=0.1)
    with h5py.File("a.result.h5") as result:
        np.testing.assert_allclose(result["velocity"][...][body], known["dx26"][body], atol=1e-5)
        shift, std = result["sweep/flow_rate_shift"][0], result["sweep/flow_rate_std"][0]
        assert abs(shift) < 3 * std < 0.15 * abs(result["flow_rate"][()])
