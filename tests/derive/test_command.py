"""``uqflow derive`` from files to its three outputs."""

import json

import numpy as np
import pytest

from tests.conftest import ROOT
from tests.derive.flows import Eddies, lamb_oseen, pipe
from tests.docs_examples import listings
from uqflow.compute.blocks import Runner
from uqflow.core.result import Result
from uqflow.derive import DeriveSettings
from uqflow.derive.flow import Flow
from uqflow.formats.derive import read_velocities
from uqflow.formats.piv import write_measurement
from uqflow.formats.result import open_result


def test_several_quantities_give_one_result_and_the_same_bits_on_two_workers(uqflow, tmp_path):
    write_measurement(tmp_path / "v.h5", Eddies(0, memory=2).snapshots(32, nodes=8, dt=1e-3))
    wanted = ("vorticity", "statistics", "spectrum", "--probe", "2,3 mm", "--period", "4 ms")
    uqflow("derive", "v.h5", *wanted, "-o", "a.h5", "--workers", 1)
    uqflow("derive", "v.h5", *wanted, "-o", "b.h5", "--workers", 2, "--seed", 5, "--no-report")
    with open_result("a.h5") as one, open_result("b.h5") as two:
        assert one.dims("vorticity") == ("t", "y", "x") and one.dims("phase_uv")[0] == "phase"
        for name in one:
            assert np.array_equal(one[name], two[name], equal_nan=True)
    page = (tmp_path / "a.html").read_text()
    assert all(title in page for title in ("Convergence", "Spectra", "By phase", "Strain rate"))
    uqflow("report", "a.h5", "--export", "vtk")


def test_a_meter_from_a_file(uqflow, tmp_path):
    write_measurement(tmp_path / "v.h5", pipe(lambda z: 1 - abs(z) ** 2))
    uqflow("derive", "v.h5", "meter", "-o", "m.h5")
    found = json.loads((tmp_path / "m.json").read_text())["measurands"]["meter_error_diameter"]
    assert found["value"] == pytest.approx(1 / 3, abs=0.01)


def test_a_result_of_an_earlier_format_says_what_was_assumed(uqflow):
    said = uqflow("derive", ROOT / "tests/released/piv-v1.result.h5", "vorticity", "--no-report")
    assert "assumed to be independent" in said.stderr


@pytest.mark.parametrize(("wanted", "cause"), [([], "name what to derive"), (["swirl"], "'meter'")])
def test_the_quantity_must_be_a_known_one(uqflow, wanted, cause):
    assert cause in uqflow("derive", ROOT / "sample_data/lamb-oseen.h5", *wanted, status=2).stderr


def test_the_manuals_example_of_a_new_quantity_works():
    example = {}
    exec(dict(listings(ROOT / "docs/architecture.md"))["python"], example)
    vectors, settings, result = lamb_oseen(frames=2)[0], DeriveSettings(), Result("derive")
    flow = Flow.of(read_velocities(vectors, settings)[0], settings)
    example["derive"](flow, settings, Runner(), result)
    assert np.nanmedian(result["speed_std"]) == pytest.approx(vectors.u_std, rel=0.05)
    assert result.measurands["peak_speed"].budget[0].key == "noise"
