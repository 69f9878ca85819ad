"""Real, tightly cropped images of one steady flow in a tube, at many vencs."""

import numpy as np
import pytest
import scipy.io

from tests.validation.misses import TooWideError, require
from uqflow.mri import Measurement, MriSettings, analyse

pytestmark = pytest.mark.real_data


def test_no_scan_is_refused_and_the_std_fits_their_scatter(real_data):
    file = scipy.io.loadmat(real_data / "mri/tube_multivenc/phantom03.mat")
    images = np.moveaxis(file["data"].conj(), 2, 0)
    vencs, runs = file["dataVenc"].ravel() / 100, file["dataRun"].ravel()
    references = {run: images[np.isinf(vencs) & (runs == run)] for run in np.unique(runs)}
    level = np.abs(references[1]).mean(axis=0)
    mask, noises, flows = level > 0.25 * level.max(), [], []
    for index in np.flatnonzero(np.isfinite(vencs) & (vencs > 0.025)):
        pair = np.stack([references[runs[index]][0], images[index]])
        sizes = {"venc": float(vencs[index]), "pixel_size": (0.5e-3, 0.8929e-3)}
        scan = Measurement(image=pair, axes=("encoding", "y", "x"), mask=mask, **sizes)
        result = analyse(scan, MriSettings(unwrap=True))
        noises.append(result.findings["noise_std_real"])
        flows += [(result["flow_rate"], result["flow_rate_std"])] * bool(vencs[index] < 0.165)
    repeated = np.sqrt(np.mean(np.abs(references[1][0] - references[1][1])[~mask] ** 2) / 4)
    value, std = 6e7 * np.transpose(flows)
    ratios, stated = np.array(noises) / repeated, np.sqrt(np.mean(std**2))
    print(
        f"\n{len(noises)} scans: noise {ratios.min():.2f} to {ratios.max():.2f} of two references'"
    )
    print(f"{value.mean():.1f} mL/min, scatter {value.std(ddof=1):.1f}, stated {stated:.1f}")
    assert ratios == pytest.approx(1, abs=0.2)
    require(stated < 2 * value.std(ddof=1), TooWideError)
