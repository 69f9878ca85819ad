"""Whether a wrong sign of a component is noticed, and a right one left alone."""

import re

import numpy as np
import pytest
from scipy import ndimage

from uqflow.formats.importers.piv.continuity import reversed_component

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
    for sign, found in ((1, [None]), (-1, ["v"])):
        assert reversed_component(AXES, [{"u": u, "v": sign * v} for u, v in frames]) == found


def test_a_flow_that_cannot_tell_is_seldom_accused():
    """A shear layer under the correlated noise of overlapping windows, the same in each frame."""
    rng = np.random.default_rng(0)
    noise = ndimage.uniform_filter(rng.normal(size=(60, 2, 48, 48)), (1, 1, 3, 3))
    shear = np.tanh(AXES["y"][:, None] / 8 + 3)
    frames = [[{"u": shear + 0.1 * u, "v": 0.1 * v}] * 2 for u, v in noise]
    assert [reversed_component(AXES, own) for own in frames].count(["v"]) <= 2


def volume(seed, stretch=(1, 1, 1)):
    """The curl of a random potential, with noise. ``stretch`` weights the potential's parts."""
    rng = np.random.default_rng(seed)
    potential = ndimage.gaussian_filter(rng.normal(size=(3, 14, 14, 14)), (0, 2, 2, 2), mode="wrap")
    a, b, c = (np.gradient(part * size) for part, size in zip(potential, stretch, strict=True))
    flow = np.array([c[1] - b[0], a[0] - c[2], b[2] - a[1]])
    return flow / flow.std() + 0.1 * rng.normal(size=flow.shape)


@pytest.fixture
def cube(vectors, tmp_path):
    def imported(flow, **settings):
        x = np.arange(14.0) / 1e3
        np.savez(tmp_path / "cube.npz", x=x, y=x, z=x, **dict(zip("uvw", flow, strict=True)))
        units = {"length_unit": "m", "velocity_unit": "m/s", "axes": "z,y,x"}
        return vectors(name="cube.npz", **units, **settings), vectors.notes

    return imported


@pytest.mark.parametrize("wrong", ["", "u", "v", "w", "uv", "uw", "vw"])
@pytest.mark.parametrize("stretch", [(1, 1, 1), (1, 3, 1)])
def test_every_combination_of_signs_is_named_and_cured(cube, wrong, stretch):
    flow = volume(len(wrong), stretch)
    stored = [-part if u in wrong else part for u, part in zip("uvw", flow, strict=True)]
    warnings = cube(stored)[1].warnings
    cure = " and ".join(f"give --flip-{u}" for u in wrong)
    assert re.search(f"(: |or ){cure}[;.]", warnings[0]) if wrong else not warnings
    measurement, notes = cube(stored, **{f"flip_{u}": True for u in wrong})
    assert np.array_equal(measurement.w[...], flow[2])
    assert (notes.warnings, notes.facts["Sign of w"]) == ([], "agrees with continuity")


def test_the_wrong_flag_does_not_cure_a_reversed_w(cube):
    u, v, w = volume(0)
    assert "leave out --flip-v and give --flip-w" in cube((u, v, -w), flip_v=True)[1].warnings[0]


def test_a_flow_without_gradients_along_z_cannot_confirm_w(cube):
    facts = cube(volume(0, (0, 0, 1)))[1].facts
    assert "cannot tell" in facts["Sign of w"]
    assert facts["Sign of v"] == "agrees with continuity"
