"""Doubts that must reach the result, through Python as through the command."""

from dataclasses import replace

import numpy as np
import pytest

from tests.piv.flows import run, taylor_green
from uqflow.compute.device import Device

PROBE = {"probe": [(1.0, 1.0)], "method": "linear"}


def test_a_measurands_warning_is_among_the_results():
    result = run(taylor_green(std=1e-6)[0], type_b={"density": {"half_width": "30 %"}}, **PROBE)
    (warning,) = result.measurands["probe_1"].warnings
    assert warning in result.warnings


@pytest.mark.parametrize(("size", "warned"), [(1e-6, True), ("1 ppm", False)])
def test_a_bare_dt_is_said_to_be_relative(size, warned):
    result = run(taylor_green()[0], steady=True, type_b={"dt": {"std": size}}, **PROBE)
    assert result.measurands["probe_1"].budget[1].standard_uncertainty == pytest.approx(1e-6)
    assert any("not in seconds" in warning for warning in result.warnings) == warned


def test_the_mean_of_repeated_frames_is_as_uncertain_as_one():
    one, _ = taylor_green(seed=0)
    result = run(
        replace(one, u=np.array([one.u] * 4), v=np.array([one.v] * 4)), steady=True, **PROBE
    )
    assert result.measurands["mean_probe_1"].std == pytest.approx(
        result.measurands["probe_1"].std, rel=0.05
    )
    assert any("not independent" in warning for warning in result.warnings)


def test_a_method_without_a_gpu_path_says_that_the_cpu_did_the_work(monkeypatch):
    monkeypatch.setattr("uqflow.piv.analysis.open_device", Device)
    result = run(taylor_green()[0], device="gpu", method="exact")
    assert result.findings["device"] == "cpu"
    assert any("the CPU did the work" in warning for warning in result.warnings)


def test_a_density_in_another_unit_gets_a_serious_warning():
    result = run(taylor_green()[0], density=0.0012, **PROBE)
    assert any("g/cm³" in w for w in result.warnings if result.level_of(w) == "serious")
