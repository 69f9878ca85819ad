"""Axisymmetric and compressible flows, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from tests.piv.flows import doubts, line, rms, run, taylor_green
from uqflow.core.errors import InputError
from uqflow.piv import Measurement

QUICK = {"method": "mc", "samples": 20}
SOUND, DENSITY = 343.0, 1.2


def plane(rows, velocity, **more):
    x, y = np.linspace(-1, 1, 11), np.linspace(-1, 1, rows)
    grids = np.meshgrid(x, y)
    fields = dict(zip("uvw", velocity(*grids), strict=False))
    return Measurement(x=x, y=y, density=2.0, **fields, **more), *grids


def assert_pressure(result, truth):
    assert result["pressure"] == pytest.approx(truth - truth.mean(), abs=1e-6)


@pytest.mark.parametrize("rows", [12, 13], ids=["axis between nodes", "axis on nodes"])
def test_an_axisymmetric_flow_has_its_swirl_its_friction_and_its_stresses(rows):
    settings = {"axisymmetric": True, "velocity_std": 1e-3, "kinematic_viscosity": 0.3, **QUICK}
    pipe, x, y = plane(rows, lambda x, y: (1 - y**2, 0 * y, 3 * y))
    assert_pressure(run(pipe, **settings), 2 * (-4 * 0.3 * x + 4.5 * y**2))
    stagnation, _, _ = plane(rows, lambda x, y: (-2 * x, y))
    assert_pressure(run(stagnation, **settings), -(4 * x**2 + y**2))
    stresses = {"uu": 1 + 0 * x, "uv": 0.1 * y, "vv": 1 + 0 * x, "ww": 1 + y**2}
    still, _, _ = plane(rows, lambda x, y: (0 * x,) * 3, snapshots=10, **stresses)
    assert_pressure(run(still, **settings), 2 * (-0.2 * x + y**2 / 2))


def test_a_swirl_s_exact_noise_is_monte_carlo_s_and_without_the_flag_it_is_warned_of():
    swirl, _, _ = plane(13, lambda x, y: (1 + 0 * x, 0 * y, 3 * y))
    exact, sampled = (
        run(swirl, axisymmetric=True, velocity_std=0.1, method=method)["pressure_noise_std"]
        for method in ("exact", "mc")
    )
    assert rms(sampled) == pytest.approx(rms(exact), rel=0.05)
    result = run(swirl, velocity_std=0.1, **QUICK)
    assert "--axisymmetric" in result.warnings[0]
    assert result.level_of(result.warnings[0]) == "serious"
    even, _ = taylor_green(seed=0)
    assert doubts(run(replace(even, w=5 + 0 * even.u, w_std=0.02), **QUICK)) == []
    with pytest.raises(InputError, match="--prior smooth"):
        run(swirl, axisymmetric=True, prior="solenoidal")


def fast_vortex():
    """Air that turns like a solid body, at Mach 0.5 in the corners; the axis is at rest."""
    turning, x, y = plane(11, lambda x, y: (-120 * y, 120 * x), u_std=0.5, v_std=0.5)
    cooling = 0.2 * 120**2 * (x**2 + y**2) / SOUND**2
    return replace(turning, density=DENSITY), DENSITY * SOUND**2 / 1.4 * ((1 + cooling) ** 3.5 - 1)


def test_a_gas_has_its_isentropic_pressure_whatever_sets_the_level():
    measurement, truth = fast_vortex()
    tap = {"position": [1, 1], "pressure": truth[-1, -1]}
    for level in ({"tap": tap}, {"sides": {"x_max": {"pressure": truth[:, -1].tolist()}}}):
        result = run(measurement, sound_speed=SOUND, **level, **QUICK)
        assert result["pressure"] == pytest.approx(truth, abs=1e-3)
    relative = run(measurement, sound_speed=SOUND, **QUICK)
    assert relative["pressure"].mean() == pytest.approx(0, abs=1e-6)
    assert any("add a tap" in text for text in relative.warnings)


def test_a_gas_s_sensitivities_are_what_a_changed_input_does():
    measurement, truth = fast_vortex()

    def probe(density=DENSITY, shift=0.0, scale=1.0):
        tap = {"position": [1, 1], "pressure": truth[-1, -1] + shift, "std": 1}
        changed = replace(measurement, u=scale * measurement.u, v=scale * measurement.v)
        terms = {"density": {"std": "1 %"}, "magnification": {"std": "1 %"}}
        settings = {"tap": tap, "density": density, "type_b": terms, "probe": [[0, 0.2]]}
        return run(changed, sound_speed=SOUND, **settings, **QUICK).measurands["probe_1"]

    nominal, step = probe(), 1e-5
    changed = probe(shift=step), probe(density=DENSITY + step), probe(scale=1 + step)
    slopes = [(each.value - nominal.value) / step for each in changed]
    assert [each.sensitivity for each in nominal.budget[1:4]] == pytest.approx(slopes, rel=1e-3)


def test_fast_air_without_a_sound_speed_is_warned_of_and_has_its_error_in_the_budget():
    measurement, truth = fast_vortex()
    result = run(measurement, tap={"position": [0, 0]}, probe=[[1, 1]], **QUICK)
    probe = result.measurands["probe_1"]
    assert "--sound-speed" in result.warnings[0]
    assert line(probe, "Compress") == pytest.approx(truth[-1, -1] - probe.value, rel=1e-6)
    assert not any("--sound-speed" in w for w in run(measurement, density=1e3, **QUICK).warnings)
