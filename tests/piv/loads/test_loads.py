"""Loads from the momentum balance and the wake, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from tests.piv.chain.flows import rms, run, warned
from tests.piv.flows import line
from tests.piv.loads.flows import (
    DENSITY,
    cylinders_lift,
    laminar_wake,
    lifting_cylinder,
    shaken_cylinder,
)

RADIUS = 0.007
SMALL = {"radius": RADIUS, "nodes": 44}
LIFT = cylinders_lift(RADIUS)
STREAM = {"reference_speed": 10, "reference_length": 2 * RADIUS}


def assert_holds(measurand, true, widest):
    assert abs(measurand.value - true) < 3 * measurand.std < 3 * widest


@pytest.fixture(scope="module")
def result():
    terms = {"density": {"std": "1%"}, "magnification": {"std": "0.2%"}}
    return run(lifting_cylinder(**SMALL), **STREAM, type_b=terms, reference_speed_std=0.05)


def test_a_wide_mask_spoils_the_force_on_it_and_not_the_load(result):
    force, load = result.measurands["force_1_y"], result.measurands["load_1_y"]
    assert load.value == pytest.approx(LIFT, rel=0.01)
    assert force.value < 0.85 * LIFT
    assert line(force, "crosses the mask") == pytest.approx(LIFT - force.value, rel=0.15)
    assert result["force_std"][0, 1] == pytest.approx(force.std, rel=0.01)
    assert warned(result, "Fluid crosses the mask")
    assert not warned(run(lifting_cylinder(**SMALL, gap=0)), "Fluid crosses the mask")


def test_type_b_terms_scale_the_lift_and_its_coefficient_each_in_its_way(result):
    lift, coefficient = result.measurands["lift"], result.measurands["lift_coefficient"]
    assert coefficient.value == pytest.approx(lift.value / (DENSITY * 50 * 2 * RADIUS))
    assert line(lift, "Density") == pytest.approx(0.01 * lift.value)
    assert line(lift, "Magnification") == pytest.approx(0.006 * lift.value)
    assert line(coefficient, "Reference speed") == pytest.approx(0.01 * coefficient.value)
    assert "density" not in [each.key for each in coefficient.budget]


def test_lift_and_drag_follow_an_oblique_stream_on_a_falling_axis():
    flow = lifting_cylinder(**SMALL, angle=20)
    flow = replace(flow, y=flow.y[::-1], u=flow.u[::-1], v=flow.v[::-1], mask=flow.mask[::-1])
    result = run(flow, **STREAM, moment_centre=(-0.01, 0))
    assert result.findings["free_stream_angle"] == pytest.approx(20, abs=0.1)
    assert_holds(result.measurands["lift"], LIFT, 0.005 * LIFT)
    assert_holds(result.measurands["drag"], 0, 0.005 * LIFT)
    moment = 0.01 * LIFT * np.cos(np.radians(20))
    assert_holds(result.measurands["load_1_moment"], moment, 0.02 * moment)
    assert result.measurands["moment_coefficient"].value < 0  # lift behind the centre: nose down


def test_a_moment_moves_with_its_centre_as_the_force_says_whatever_the_noise():
    flow = lifting_cylinder(**SMALL, noise=0.3)
    here, there = (run(flow, moment_centre=(0, y)).measurands for y in (0, 0.05))
    moved = here["load_1_moment"].value + 0.05 * here["load_1_x"].value
    assert there["load_1_moment"].value == pytest.approx(moved, abs=1e-7)


def test_gaps_do_no_harm_and_a_shadow_gives_its_reason():
    flow = lifting_cylinder(**SMALL, gap=0)
    flow.u[29:33, 17:27] = flow.u[6:10, 30:35] = np.nan
    assert_holds(run(flow).measurands["load_1_y"], LIFT, 0.01 * LIFT)
    flow.u[:22, 18:26] = np.nan
    assert warned(result := run(flow), "a shadow or a gap leads from it to the field's edge")
    assert "load_1_y" not in result.measurands


def test_a_bias_that_no_std_states_shows_in_the_contours():
    flow = lifting_cylinder(**SMALL, u_std=0.05, v_std=0.05)
    flow.u[:] += 1.5 * np.exp(-((flow.x**2 + (flow.y[:, None] - 0.015) ** 2) / 0.005**2))
    load = run(flow).measurands["load_1_y"]
    assert abs(load.value - LIFT) > 3 * load.details["noise_std"]
    assert_holds(load, LIFT, 0.1 * LIFT)


def test_reynolds_stresses_give_the_load_of_the_snapshots_behind_them():
    """A circulation that comes and goes with the stream's gusts lifts more than their means do."""
    gusts, flow = np.array([0.5, 1.5] * 2), lifting_cylinder(**SMALL, noise=0)
    noise = {"u_std": 0.01, "v_std": 0.01}
    u, v = np.multiply.outer(gusts, flow.u), np.multiply.outer(gusts, flow.v)
    snapshots = run(replace(flow, u=u, v=v, **noise), steady=True)
    stresses = {"uu": flow.u**2 / 4, "uv": flow.u * flow.v / 4, "vv": flow.v**2 / 4}
    means = run(replace(flow, **stresses, **noise, snapshots=10**6))
    assert snapshots["load_1_y"] == pytest.approx(gusts**2 * LIFT, rel=0.005)
    for result in (snapshots, means):
        assert result.measurands["mean_load_1_y"].value == pytest.approx(1.25 * LIFT, rel=0.005)
    assert snapshots.measurands["mean_load_1_y"].std > 0.3 * LIFT


def test_a_shaken_cylinder_feels_its_added_mass_under_a_wide_mask():
    flow, force = shaken_cylinder(gap=2, frames=9)
    result = run(flow, samples=20)
    assert rms(result["load_1_x_std"]) < 0.04 * force.max()
    assert np.all(abs(result["load_1_x"] - force) < 3 * result["load_1_x_std"])


def test_a_fixed_cylinder_in_a_surging_stream_feels_twice_its_displaced_mass():
    x, t = (np.arange(36) - 17.5) * 1e-3, 1e-3 * np.arange(7)
    z = x + 1j * x[:, None]
    conjugate = (0.2 + 50 * t)[:, None, None] * (1 - 0.006**2 / z**2)
    fields = {"u": conjugate.real, "v": -conjugate.imag, "u_std": 1e-4, "v_std": 1e-4}
    flow = replace(lifting_cylinder(nodes=36), t=t, mask=abs(z) < 0.008, **fields)
    load = run(flow, frames="3:4").measurands["load_1_x"]
    assert load.value == pytest.approx(2 * DENSITY * np.pi * 0.006**2 * 50, rel=0.005)


def test_the_wake_gives_the_drag_of_a_body_that_is_out_of_view():
    flow, drag = laminar_wake(noise=0.004, strength=0.001)
    found = run(flow, reference_speed=10, reference_length=0.01).measurands
    assert_holds(found["drag"], drag, 0.05 * drag)
    assert found["drag_coefficient"].value == pytest.approx(found["drag"].value / 0.6)
    assert warned(run(laminar_wake(strength=0)[0], reference_speed=10), "no mean wake")
