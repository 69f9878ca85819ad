"""``uqflow.open``, ``uqflow.propagate`` and a result in a notebook."""

import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pytest

import uqflow
from tests.conftest import ROOT
from uqflow.core.result import Label, Result
from uqflow.uncertainty.field_error import FieldError
from uqflow.uncertainty.forms import Noise, Stored
from uqflow.uncertainty.source import Source

RELEASED = sorted((ROOT / "tests/released").glob("*.result.h5"))
MAIN = {
    "mri-ut": "velocity",
    "ptv-uq": "vectors/velocity",
    "piv-pressure": "pressure",
    "piv-uq": "u",
}


def recording(frames=3, nodes=8):
    result = Result("piv-uq", settings={"coverage": 0.95})
    result.put("x", Label(("x",), "m", "x"), np.arange(nodes) * 1e-3)
    result.put("u", Label(("frame", "y", "x"), "m s-1", "u"), np.full((frames, nodes, nodes), 2.0))
    result.errors = [
        FieldError(Source.noise("noise", "Noise"), Noise({"u": 0.3})),
        FieldError(Source("scale", "Scale"), Stored.proportional({"u": 0.01, "x": 0.01})),
    ]
    return result


def test_a_saved_result_propagates_as_it_did_in_memory(tmp_path):
    recording().save(tmp_path / "r.h5")
    with uqflow.open(tmp_path / "r.h5") as opened:
        found = [uqflow.propagate(lambda f: f["u"].mean(), each) for each in (opened, recording())]
    assert found[0] == found[1]
    assert [line.key for line in found[0].budget] == ["noise", "scale"]
    assert found[0].std == pytest.approx(np.hypot(0.3 / 192**0.5, 0.02), rel=0.08)
    assert found[0].interval[1] - found[0].value == pytest.approx(1.96 * found[0].std, rel=0.01)
    with pytest.raises(uqflow.InputError, match="exists"):
        recording().save(tmp_path / "r.h5")


def test_two_parts_of_one_source_add_up_frame_by_frame():
    result = recording()
    result.errors.append(FieldError(result.errors[1].source, Stored({"u": 1.0})))
    found = uqflow.propagate(lambda f: f["u"].mean(), result, per_frame=True, samples=8)
    assert found.budget[1].contribution == pytest.approx(np.hypot(1, 0.02))


def test_a_function_may_change_its_fields_and_leave_gaps():
    def halved(fields):
        fields["u"][0] = np.nan
        return np.divide(fields["u"], 2, out=fields["u"])

    found = uqflow.propagate(halved, recording())
    assert np.isnan(found.std[0]).all()
    assert found.std[1:].mean() == pytest.approx(0.15, rel=0.03)


def test_frame_by_frame_the_memory_is_that_of_one_frame():
    result = recording(frames=60, nodes=48)
    tracemalloc.start()
    found = uqflow.propagate(lambda f: f["u"].mean(), result, samples=8, per_frame=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < result["u"].nbytes / 2
    assert np.sqrt(np.mean(found.noise_std**2)) == pytest.approx(0.3 / 48, rel=0.1)


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.name)
def test_a_released_result_gives_its_std_again_and_an_old_one_says_what_was_assumed(path):
    with uqflow.open(path) as result, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        name = MAIN.get(result.method, "vorticity")
        found = uqflow.propagate(lambda fields: fields[name], result)
        assert np.nanmedian(found.std / result[f"{name}_std"]) == pytest.approx(1, abs=0.06)
        assert [str(each.message) for each in said] == list(found.assumptions)
        assert bool(found.assumptions) == (result.format_version < 3)


def test_a_result_is_a_mapping_with_a_short_repr():
    with uqflow.open(ROOT / "tests/released/ptv-v2.result.h5") as result:
        assert "particles/position" in list(result) and len(result) == len(result.labels)
        assert len(repr(result)) < 400
        assert result.to_xarray("particles")["position"].attrs["units"] == "m"
        with pytest.raises(KeyError, match="nearest is 'vectors/velocity'"):
            result["vectors/velocty"]
    assert recording().to_xarray()["u"].sel(x=2e-3).shape == (3, 8)


def test_importing_the_package_loads_no_numerics_and_shows_the_way():
    code = "import sys, uqflow; print('numpy' in sys.modules, *dir(uqflow))"
    words = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert words[0] == "False" and {"open", "propagate", "mri", "derive"} <= set(words)
