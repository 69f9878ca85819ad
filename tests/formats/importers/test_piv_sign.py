"""Whether a wrong sign of v is noticed, and a right one left alone."""

import numpy as np
import pytest
from scipy import ndimage

from uqflow.formats.importers.piv.continuity import sign_of_v

AXES = {"x": np.arange(48.0), "y": -np.arange(48.0)}


def turbulent_slice(rng):
    """u and v in a plane through the curl of a random potential, of about unit size. y falls."""
    a, b, c = ndimage.gaussian_filter(rng.normal(size=(3, 12, 48, 48)), (0, 2, 2, 2), mode="wrap")
    u, v = (
        -np.gradient(c, axis=1) - np.gradient(b, axis=0),
        np.gradient(a, axis=0) - np.gradient(c, axis=2),
    )
    return u[6] / u.std(), v[6] / u.std()


@pytest.mark.parametrize("seed", range(5))
def test_turbulence_under_noise_as_large_and_outliers(seed):
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(2, 2, 48, 48)) * np.where(rng.random((48, 48)) < 0.01, 6, 1)
    frames = [np.array(turbulent_slice(rng)) + error for error in errors]
    for sign in (1, -1):
        assert sign_of_v(AXES, [{"u": u, "v": sign * v} for u, v in frames]) == sign


def test_a_flow_that_cannot_tell_is_seldom_accused():
    """A shear layer under the correlated noise of overlapping windows, the same in each frame."""
    rng = np.random.default_rng(0)
    noise = ndimage.uniform_filter(rng.normal(size=(60, 2, 48, 48)), (1, 1, 3, 3))
    shear = np.tanh(AXES["y"][:, None] / 8 + 3)
    signs = [sign_of_v(AXES, [{"u": shear + 0.1 * u, "v": 0.1 * v}] * 2) for u, v in noise]
    assert signs.count(-1) <= 2
