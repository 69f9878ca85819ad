import numpy as np
import pytest

from tests.fields.tubes import VOXEL, kspace_of, noisy, rendered, ring
from uqflow.core.errors import InputError
from uqflow.mri import Measurement, MriSettings, analyse
from uqflow.report.mri_flow import centreline_section


def bend(sign=1):
    """Half a torus, which enters and leaves through one face of the image."""

    def flow(z, y, x):
        return ring(z, y + 9, x, bend=11, radius=4, peak=0.6 * sign)

    kspace = kspace_of(noisy(rendered((14, 20, 38), flow, 1.0), 40, 0), 3)
    axes = ("encoding", "kz", "ky", "kx")
    return Measurement(kspace, axes, 1.0, VOXEL, noise_std=1 / 40, directions="x,y,z")


@pytest.mark.parametrize("sign", [1, -1])
def test_planes_round_a_bend_carry_one_positive_flow_rate(sign):
    settings = MriSettings(method="linear", centreline=6, seed_point=[(7, 12, 19)])
    result = analyse(bend(sign), settings)
    truth = 0.3 * np.pi * (4 * VOXEL) ** 2
    errors = result["flow_rate"] - truth
    assert np.abs(errors).max() < 0.04 * truth and (abs(errors) < 3 * result["flow_rate_std"]).all()
    x, y, z = result["centreline/position"].T / VOXEL
    assert np.abs(np.hypot(x + 0.2, y + 8.7) - 11).max() < 0.8 and np.abs(z - 0.4).max() < 0.8
    assert (sign * np.diff(x) < 0).all()
    assert len(centreline_section(result).pictures) == 2


def test_it_needs_a_vessel():
    with pytest.raises(InputError, match="--seed-point"):
        analyse(bend(), MriSettings(centreline=4))
