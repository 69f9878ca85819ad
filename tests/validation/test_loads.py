"""Loads and surface pressure over repeats, and on flows from CFD."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.piv.chain.flows import rms, run
from tests.piv.loads.flows import (
    cylinders_cp,
    cylinders_lift,
    laminar_wake,
    lifting_cylinder,
    shaken_cylinder,
    stokes_sphere,
)
from tests.piv.loads.test_loads import assert_holds
from uqflow.fields.outline import along_the_chord
from uqflow.formats.piv import read_measurement
from uqflow.piv import Measurement


def scored(name, errors, stds):
    """The RMS error, the RMS std over that, and the share of the errors within 1.96 std."""
    errors, stds = np.array(errors), np.array(stds)
    figures = rms(errors), rms(stds) / rms(errors), np.mean(abs(errors) < 1.96 * stds)
    print("{}: RMS error {:.3g}, stated over error {:.2f}, {:.0%} covered".format(name, *figures))
    return figures


@pytest.mark.parametrize(
    ("radius", "gap", "nodes"), [(0.012, 2, 80), (0.008, 0, 56), (0.006, 2, 48)]
)
def test_a_lifting_cylinder_over_repeats(radius, gap, nodes):
    loads, cp, lift = [], [], cylinders_lift(radius)
    for seed in range(20):
        flow = lifting_cylinder(radius, gap, nodes, seed=seed)
        result = run(flow, body_circle=(0, 0, radius), reference_speed=10)
        x, y = (result.measurands[f"load_1_{axis}"] for axis in "xy")
        loads.append(np.array([[x.value, y.value - lift], [x.std, y.std]]) / lift)
        true = cylinders_cp(result["surface/position"], radius)
        cp.append([result["surface/cp"] - true, result["surface/cp_std"]])
    errors, stds = np.swapaxes(loads, 0, 1)
    _, ratio, covered = scored("force over lift", errors, stds)
    assert rms(errors[:, 1]) < 0.01
    assert covered >= 0.9
    assert ratio < 1.6
    error, ratio, covered = scored("Cp", *np.swapaxes(cp, 0, 1))
    assert error < 0.15 * max(0.008 / radius, 1)
    assert covered >= 0.88
    assert ratio < 1.6


def test_shaken_cylinders_of_several_sizes_and_masks():
    errors, stds = [], []
    for seed, (radius, gap) in enumerate([(0.008, 0), (0.008, 2), (0.01, 1), (0.006, 0)]):
        flow, force = shaken_cylinder(radius, gap=gap, seed=seed, phase=0.5 * seed)
        result = run(flow, samples=20)
        errors += [*(result["load_1_x"] - force) / force.max()]
        stds += [*result["load_1_x_std"] / force.max()]
    error, _, covered = scored("force over its peak", errors, stds)
    assert error < 0.05
    assert covered >= 0.9


def test_a_spinning_sphere_in_creeping_flow_has_stokess_drag_and_torque():
    flow, drag, torque = stokes_sphere()
    found = run(flow, samples=8, type_b={"magnification": {"std": "0.1%"}}).measurands
    scale = next(line for line in found["load_1_x"].budget if line.key == "magnification")
    assert scale.sensitivity == pytest.approx(2 * drag, rel=0.02)  # Stokes's drag goes with U·a
    assert_holds(found["load_1_x"], drag, 0.01 * drag)
    assert_holds(found["load_1_moment"], torque, -0.01 * torque)


def test_a_wake_over_repeats():
    flows = [laminar_wake(0.004, seed, strength=0.001) for seed in range(30)]
    found, true = (
        [run(flow, reference_speed=10).measurands["drag"] for flow, _ in flows],
        flows[0][1],
    )
    _, ratio, covered = scored(
        "drag", [d.value / true - 1 for d in found], [d.std / true for d in found]
    )
    assert covered >= 0.9
    assert ratio < 1.6


@pytest.mark.real_data
def test_a_shedding_square_has_one_load_on_near_and_far_contours(real_data):
    data, loads = np.load(real_data / "piv/openfoam_square2d/square2d.npz"), []
    noise = np.random.default_rng(0).normal(0, 0.002, (2, 2, *data["u"].shape))
    for (columns, rows), added in zip([np.s_[:, :], np.s_[8:42, 14:46]], noise, strict=True):
        u, v = (
            each[:, columns, rows].swapaxes(1, 2)
            for each in added + np.array([data["u"], data["v"]])
        )
        axes = {"x": data["x"][columns], "y": data["y"][rows], "t": data["t"]}
        flow = Measurement(**axes, u=u, v=v, mask=np.isnan(u[0]), density=1.0)
        loads.append(
            run(flow, kinematic_viscosity=0.01, velocity_std=0.002, frames="2:60", samples=20)
        )
    far, near = loads
    for name in ("load_1_x", "load_1_y", "load_1_moment"):
        std = np.hypot(far[f"{name}_std"], near[f"{name}_std"])
        assert scored(name, far[name] - near[name], std)[2] >= 0.9


@pytest.mark.real_data
def test_a_bluff_wake_in_an_uneven_stream_does_not_displace_the_balance(real_data):
    data = np.load(real_data / "piv/openfoam_square2d/square2d.npz")
    u, v = (data[name].swapaxes(1, 2).astype(float) for name in "uv")
    means = {"u": u.mean(0), "v": v.mean(0), "uu": u.var(0), "vv": v.var(0)}
    means |= {"uv": (u * v).mean(0) - u.mean(0) * v.mean(0), "u_std": 1e-3, "v_std": 1e-3}
    flow = Measurement(x=data["x"], y=data["y"], mask=np.isnan(u[0]), snapshots=10**6, **means)
    found = run(flow, density=1, kinematic_viscosity=0.01, reference_speed=1, samples=20).measurands
    assert found["drag"].value == pytest.approx(found["load_1_x"].value, rel=1e-3)
    assert abs(found["wake_drag"].value - found["drag"].value) < 2 * found["wake_drag"].std


@pytest.mark.real_data
def test_an_airfoil_from_a_large_eddy_simulation(uqflow, real_data):
    folder, units = real_data / "piv/les_airfoil", ("--length-unit", "m", "--velocity-unit", "m/s")
    uqflow("import", "piv", folder / "Afoil-200x200.csv", *units, "--density", 1, "-o", "foil.h5")
    flow, rng = read_measurement(Path("foil.h5")), np.random.default_rng(0)
    u, v = (each[...] + rng.normal(0, 0.005, each.shape) for each in (flow.u, flow.v))
    stream = {"reference_speed": 1, "reference_length": 1}
    result = run(replace(flow, u=u, v=v), body_outline=folder / "Afoil.dat", **stream)
    for name in ("lift_coefficient", "drag_coefficient"):
        print(name, f"{result.measurands[name].value:.4f} ± {result.measurands[name].std:.4f}")
    assert result.measurands["lift_coefficient"].value == pytest.approx(1.504, rel=0.01)

    table = np.loadtxt(folder / "Afoil_surface_data.dat", skiprows=1)[:, :2]
    sides = np.split(table, [table[:, 0].argmin()])
    upper, lower = sorted(
        (side[side[:, 0].argsort()].T for side in sides), key=lambda s: s[1].mean()
    )
    x, is_upper = (
        result["surface/position"][:, 0],
        along_the_chord(result["surface/position"], 0)[1],
    )
    true = np.where(is_upper, np.interp(x, *upper), np.interp(x, *lower))
    assert scored("Cp", result["surface/cp"] - true, result["surface/cp_std"])[2] >= 0.88
