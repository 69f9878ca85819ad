"""Vorticity, strain rate and Q against closed forms."""

from dataclasses import replace

import numpy as np
import pytest

import uqflow
from tests.derive.flows import derived, lamb_oseen, score
from uqflow.core.errors import InputError
from uqflow.core.result import Label, Result
from uqflow.piv import Measurement
from uqflow.uncertainty.field_error import FieldError
from uqflow.uncertainty.forms import Noise, Stored
from uqflow.uncertainty.source import Source


@pytest.mark.parametrize(("noise", "falling"), [(0.02, False), (0.002, True)])
def test_the_bars_hold_in_a_vortex_core_whether_noise_or_truncation_leads(noise, falling):
    vectors, truth, core = lamb_oseen(noise=noise, falling=falling)
    result = derived(vectors, "vorticity")
    for name in ("vorticity", "q_criterion"):
        covered, ratio = score(result, name, truth[name], (slice(None), core))
        assert covered >= 0.9 and 0.8 <= ratio <= 1.4
    assert score(result, "strain_rate", truth["strain_rate"])[0] >= 0.9


def test_noise_alone_gives_no_q_on_average():
    axis, (u, v) = np.arange(30.0), np.random.default_rng(0).standard_normal((2, 10, 30, 30))
    result = derived(Measurement(x=axis, y=axis, u=u, v=v, u_std=1.0, v_std=1.0), "vorticity")
    # Each of two squared derivatives would lower it by 0.45.
    assert abs(np.nanmean(result["q_criterion"][:, 2:-2, 2:-2])) < 0.05
    covered, ratio = score(result, "q_criterion", 0.0)
    assert covered > 0.94 and ratio < 1.6


def test_a_spurious_vector_is_left_out():
    vectors, truth, _ = lamb_oseen(frames=1)
    u = vectors.u.copy()
    u[0, 5, 5] += 1.0
    result = derived(replace(vectors, u=u), "vorticity")
    assert np.isnan(result["vorticity"][0, 5, 5])
    assert abs(result["vorticity"][0, 6, 5] - truth["vorticity"][6, 5]) < 30


def rotating_scan(directions):
    """A scan of u = Ω × r with Ω = (1, 2, 3) per second, stored along ``directions``."""
    scan, axis = Result("mri-ut", findings={"directions": directions}), np.arange(6) * 1e-3
    z, y, x = np.meshgrid(axis, axis, axis, indexing="ij")
    velocity = dict(zip("xyz", np.cross([1, 2, 3], [x, y, z], axisb=0, axisc=0), strict=True))
    stored = [velocity[each[-1]] * (-1 if "-" in each else 1) for each in directions]
    scan.put("velocity", Label(("component", "z", "y", "x"), "m s-1", ""), stored)
    for name in "xyz":
        scan.put(name, Label((name,), "m", name), axis)
    scan.errors.append(FieldError(Source.noise("noise", "Noise"), Noise({"velocity": 1e-7})))
    return scan


@pytest.mark.parametrize("directions", [["x", "y", "z"], ["z", "-x", "y"]])
def test_a_scans_vorticity_is_along_x_y_z_however_it_was_stored(directions):
    result = derived(rotating_scan(directions), "vorticity")
    assert result["vorticity"][:, 2, 3, 1] == pytest.approx([2, 4, 6], rel=1e-4)
    assert result["q_criterion"] == pytest.approx(14, rel=1e-4)


@pytest.mark.parametrize(
    ("scaled", "share"), [(["velocity"], 0.01), (["x"], 0.01), (["velocity", "x"], 0)]
)
def test_an_error_of_scale_cancels_where_it_stretches_lengths_and_speeds_alike(scaled, share):
    scan = rotating_scan(["x", "y", "z"])
    scan.errors.append(
        FieldError(Source("scale", "Scale"), Stored.proportional(dict.fromkeys(scaled, 0.01)))
    )
    assert derived(scan, "vorticity")["vorticity_std"][2] == pytest.approx(6 * share, abs=1e-3)


def test_the_circulation_of_a_derived_vorticity_sees_its_noise_cancel_inside():
    axis, (u, v) = np.arange(40.0), np.random.default_rng(0).standard_normal((2, 40, 40))
    vectors = Measurement(x=axis, y=axis, u=u, v=v, u_std=1.0, v_std=1.0)
    result = derived(vectors, "vorticity", order=2)
    inside = uqflow.propagate(lambda fields: fields["vorticity"][10:30, 10:30].sum(), result)
    # Only the two rows of vectors along each side count, each by half.
    assert inside.noise_std == pytest.approx(np.sqrt(4 * 20 * 2 / 4), rel=0.25)


def test_the_vorticity_of_means_holds_their_sampling_error():
    vectors = lamb_oseen(noise=1e-4, core=6, frames=1)[0]
    stress = np.full(vectors.field_shape, 1.0)
    means = replace(vectors, uu=stress, vv=stress, uv=0 * stress, snapshots=100)
    # A Gaussian correlation of two nodes gives each derivative 1/2 of the std per node.
    assert np.median(derived(means, "vorticity")["vorticity_std"]) == pytest.approx(
        100 * 2**0.5 / 2, rel=0.12
    )
    with pytest.raises(InputError, match="means already"):
        derived(means, "statistics")


def test_a_through_plane_scan_has_no_vorticity():
    scan = Result("mri-ut")
    scan.put("velocity", Label(("y", "x"), "m s-1", ""), np.ones((4, 4)))
    for name in "xy":
        scan.put(name, Label((name,), "m", name), np.arange(4.0))
    with pytest.raises(InputError, match="u and v were not measured"):
        derived(scan, "vorticity")
