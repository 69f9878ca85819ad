"""``uqflow piv-pressure`` as a user meets it."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

from tests.conftest import ROOT
from tests.piv.flows import run, taylor_green
from uqflow.formats.piv import read_measurement, write_measurement


def write_file(**changes):
    """Five lines of h5py; a change to None leaves the entry out."""
    m, _ = taylor_green(seed=0)
    entries = {"x": m.x, "y": m.y, "u": m.u, "v": m.v, "u_std": 0.02, "v_std": 0.02, "@density": 2}
    with h5py.File("in.h5", "w") as file:
        for name, value in (entries | changes).items():
            if value is not None:
                (file.attrs if name[0] == "@" else file)[name.lstrip("@")] = value


def test_sample_with_its_config_gives_the_three_outputs(uqflow):
    sample, config = ROOT / "sample_data/lamb-oseen.h5", ROOT / "configs/piv.toml"
    outcome = uqflow("piv-pressure", sample, "--config", config, "-o", "p.h5")
    summary = json.loads(Path("p.json").read_text())
    core = summary["measurands"]["probe_1"]
    assert core["budget"][0]["contribution"] == pytest.approx(0.19, abs=0.02)
    # The axis lies between four nodes, where the truth is −9.78 Pa.
    assert core["interval"][0] < -10.53 < core["interval"][1] < -9.78
    assert [line["source"] for line in core["budget"]] == [
        "Velocity noise",
        "Density",
        "Magnification",
        "Discretisation",
    ]
    assert summary["settings"]["method"] == "exact"
    assert "Probe 1" in outcome.stdout
    assert "Its standard uncertainty" in Path("p.html").read_text()
    with xarray.open_dataset("p.h5", engine="h5netcdf") as result:
        assert (result.pressure.dims, result.pressure_std.units) == (("y", "x"), "Pa")


def test_report_of_a_series_of_volumes_has_slices_and_signals(uqflow):
    uqflow("simulate", "convected-eddies", "--size", 6, "--frames", 4, "-o", "in.h5")
    flags = ["--method", "mc", "--samples", 10, "--frames", "1:", "--probe", "1,2,3 mm"]
    uqflow("piv-pressure", "in.h5", *flags)
    page = Path("in.result.html").read_text()
    for words in ("Pressure in frame 2", "Pressure at x = 3 mm", "Pressure at probe 1", "Skewness"):
        assert words in page


def test_units_and_matlab_s_shapes_change_nothing(uqflow):
    m, _ = taylor_green(seed=0)
    write_file(x=1e3 * m.x[None], u_std=[[2.0]], **{"@density": b"2 g/L"})
    with h5py.File("in.h5", "r+") as file:
        file["x"].attrs["units"], file["u_std"].attrs["units"] = "mm", "cm/s"
    result, expected = run(read_measurement("in.h5")), run(m)
    assert np.allclose(result["pressure_std"], expected["pressure_std"])


def test_a_written_measurement_reads_back(tmp_path):
    m, _ = taylor_green(frames=3, overlap=0.5, u_std=np.ones((14, 16)), mask=np.eye(14, 16) > 0)
    write_measurement(tmp_path / "m.h5", m)
    back = read_measurement(tmp_path / "m.h5")
    for name in ("t", "u", "u_std", "mask"):
        assert np.array_equal(getattr(back, name)[...], getattr(m, name))
    assert (back.v_std, back.window_overlap, back.kinematic_viscosity) == (0.02, 0.5, 0.05)


def test_stresses_and_their_count_read_back(tmp_path):
    stresses = {name: np.full((14, 16), k + 1.0) for k, name in enumerate(["uu", "uv", "vv"])}
    write_measurement(tmp_path / "m.h5", taylor_green(snapshots=500, **stresses)[0])
    back = read_measurement(tmp_path / "m.h5")
    assert {name: field[0, 0] for name, field in back.stresses.items()} == {
        "uu": 1,
        "uv": 2,
        "vv": 3,
    }
    assert back.snapshots == 500


def test_released_files_still_open(uqflow):
    released = ROOT / "tests/released"
    assert "planar, 12 × 12" in uqflow("inspect", released / "piv-v1.h5").stdout
    assert "Probe 1" in uqflow("inspect", released / "piv-v1.result.h5").stdout
    result = run(read_measurement(released / "piv-v1.h5"), steady=True, order=2)
    with h5py.File(released / "piv-v1.result.h5") as file:
        assert np.allclose(result["pressure_noise_std"], file["pressure_std"][...])
        assert np.allclose(result["pressure"], file["pressure"][...])


SERIES = {"u": np.ones((2, 14, 16)), "v": np.ones((2, 14, 16))}
BAD_INPUTS = {
    "not evenly spaced": ({"x": np.arange(16.0) ** 1.2}, []),
    "'v' has the shape": ({"v": np.ones((14, 15))}, []),
    "transpose": ({"u": np.ones((3, 16, 14))}, []),
    "'mask' has the shape": ({"mask": np.zeros((3, 3))}, []),
    "'u_std' is negative": ({"u_std": -1.0}, []),
    "'v_std' is negative (-0.5) in frame 0": ({"v_std": 0.5 - np.eye(14, 16)}, []),
    "stresses lack 'uv', 'vv'": ({"uu": np.ones((14, 16))}, []),
    "'snapshots' is 0": ({"@snapshots": 0}, []),
    "density is missing": ({"@density": None}, []),
    "'window_overlap' is 75": ({"@window_overlap": 75}, []),
    "no dataset 'v'": ({"v": None}, []),
    "every vector is masked": ({"mask": np.ones((14, 16))}, []),
    "masked or missing": ({"u": np.full((14, 16), np.nan)}, []),
    "too few frames": (SERIES | {"t": [0, 1]}, ["--acceleration", "lagrangian"]),
    "no times 't'": (SERIES, []),
    "one time per frame": (SERIES | {"t": [0, 1, 2]}, []),
    "Eulerian acceleration only": ({}, ["--acceleration", "lagrangian", "--method", "exact"]),
    "--refine needs a prior": ({}, ["--refine", 2]),
    "would take hours": ({}, ["--refine", 40, "--prior", "smooth", "--method", "exact"]),
    "too far beyond": ({}, ["--prior", "smooth", "--prior-length", "2 km"]),
    "give 2, 4 or 6": ({}, ["--order", 3]),
    "without a factor": (dict.fromkeys(["uu", "uv", "vv"], -np.ones((14, 16))), []),
    "outside the field": ({}, ["--probe", "1,100"]),
    "give X,Y": ({}, ["--probe", "1,1,1"]),
    "inside a body": ({"mask": np.pad(np.ones((6, 6)), [(4, 4), (5, 5)])}, ["--probe", "1.3,1.5"]),
    "two of the 1 probes": ({}, ["--probe", "1,1", "--difference", "2,1"]),
}


@pytest.mark.parametrize("cause", BAD_INPUTS)
def test_bad_input_gets_an_error_that_names_the_cause(uqflow, cause):
    changes, flags = BAD_INPUTS[cause]
    write_file(**changes)
    error = uqflow("piv-pressure", "in.h5", *flags, status=2).stderr
    assert cause in " ".join(error.split())
    assert [path.name for path in Path().iterdir()] == ["in.h5"]


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ("sides.left = 'bernoulli'", "not a setting"),
        ("sides.x_min = 'wall'", "no condition"),
        ("sides.x_min = {pressure = 1, std = -1}", "std"),
        ("sides.z_min = 'bernoulli'", "a plane has no sides"),
        ("boundary = 'bernoulli'\ntap.position = [1, 1]", "both a tap and a side"),
        ("tap = {position = [1, 1], pressure = [1, 2]}", "one per frame"),
    ],
)
def test_bad_boundaries_are_refused(uqflow, config, cause):
    write_file()
    Path("c.toml").write_text(config)
    error = uqflow("piv-pressure", "in.h5", "--config", "c.toml", status=2).stderr
    assert cause in " ".join(error.split())
