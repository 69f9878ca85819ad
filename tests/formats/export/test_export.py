import csv
import json

import numpy as np
import pytest

from uqflow.core.result import Label, Result
from uqflow.formats.export.csv_files import csv_writers
from uqflow.formats.export.vtk_files import vtk_writers
from uqflow.formats.text.table import read_table
from uqflow.uncertainty.measurand import BudgetLine, evaluate

PRESSURE = np.arange(2 * 3 * 4.0).reshape(2, 3, 4) / 7
PRESSURE[1, 0, 0] = np.nan


def export(writers_of, result, folder):
    writers = writers_of(result, folder / "r.h5")
    for path, write in writers.items():
        write(path)
    return sorted(path.name for path in writers)


def read_vtk(path):
    """The numeric blocks of a binary legacy file, by name."""
    blocks = {}
    with path.open("rb") as file:
        for words in map(bytes.split, file):
            if words[-1:] == [b"double"]:
                shape = {b"POINTS": (int(words[1]), 3)}.get(
                    words[0], tuple(map(int, words[-2:0:-1]))
                )
                blocks[words[0].decode()] = np.frombuffer(
                    file.read(8 * np.prod(shape)), ">f8"
                ).reshape(shape)
    return blocks


@pytest.fixture
def fields():
    result = Result("piv-pressure")
    for name, axis in {"t": [0.0, 0.5], "y": [2.0, 1, 0], "x": [0.0, 1, 2, 3]}.items():
        result.put(name, Label((name,), "s" if name == "t" else "m", name), axis)
    result.put("pressure", Label(("t", "y", "x"), "Pa", ""), PRESSURE)
    result.put("mask", Label(("y", "x"), "1", ""), PRESSURE[0] > 1)
    result.put("force", Label(("t", "body", "axis"), "N", ""), [[[1.0, 2]], [[3, 4]]])
    return result


@pytest.fixture
def particles():
    result = Result("ptv-uq")
    result.put("particles/frame", Label(("particle",), "1", ""), [0, 0, 1])
    result.put(
        "particles/position", Label(("particle", "axis"), "m", ""), np.arange(9.0).reshape(3, 3)
    )
    result.put(
        "particles/position_cov",
        Label(("particle", "axis", "other"), "m2", ""),
        np.arange(27.0).reshape(3, 3, 3),
    )
    result.put("vectors/start", Label(("vector",), "1", ""), [1])
    result.put("vectors/velocity", Label(("vector", "axis"), "m s-1", ""), [[7.0, 8, 9]])
    return result


def test_fields_as_csv(fields, tmp_path):
    fields.measurands["=probe"] = evaluate(1.5, "Pa", [BudgetLine("noise", "A", 0.1, "Pa")], 0.95)
    assert export(csv_writers, fields, tmp_path) == ["r.csv", "r.forces.csv", "r.measurands.csv"]
    table = read_table(tmp_path / "r.csv")
    assert table.header == ["t [s]", "y [m]", "x [m]", "pressure [Pa]", "mask"]
    assert np.array_equal(table.numbers(3), PRESSURE.ravel(), equal_nan=True)
    assert table.matrix([0, 1, 2, 4])[-1].tolist() == [0.5, 0, 3, 1]
    assert read_table(tmp_path / "r.forces.csv").numbers("force_y [N]").tolist() == [2, 4]
    _, row = csv.reader((tmp_path / "r.measurands.csv").read_text().splitlines())
    assert row[:3] == ["'=probe", "1.5", "0.1"]


def test_fields_as_vtk_rise_along_each_axis(fields, tmp_path):
    assert export(vtk_writers, fields, tmp_path) == ["r.0000.vtk", "r.0001.vtk", "r.vtk.series"]
    assert json.loads((tmp_path / "r.vtk.series").read_text())["files"][1] == {
        "name": "r.0001.vtk",
        "time": 0.5,
    }
    blocks = read_vtk(tmp_path / "r.0001.vtk")
    assert blocks["Y_COORDINATES"].tolist() == [0, 1, 2]
    assert np.array_equal(blocks["pressure"].reshape(3, 4), PRESSURE[1, ::-1], equal_nan=True)


def test_particles(particles, tmp_path):
    assert export(csv_writers, particles, tmp_path) == ["r.csv", "r.vectors.csv"]
    assert read_table(tmp_path / "r.csv").numbers("position_cov_yz [m2]").tolist() == [5, 14, 23]
    export(vtk_writers, particles, tmp_path)
    blocks = read_vtk(tmp_path / "r.0000.vtk")
    assert blocks["POINTS"].tolist() == [[0, 1, 2], [3, 4, 5]]
    assert np.array_equal(blocks["velocity"], [[np.nan] * 3, [7, 8, 9]], equal_nan=True)


def scan_result(directions, venc=1.0):
    """Component n has the velocity n, the std n / 10 and the least value n − 0.5."""
    result = Result("mri-ut", findings={"directions": directions}, settings={"venc": venc})
    count = len(directions or "xyz")
    dims = ("component", "y", "x")[count == 1 :]
    values = np.squeeze(np.arange(1.0, count + 1)[:, None, None] * np.ones((2, 2)))
    ends = {"": values, "_std": values / 10, "_min": values - 0.5, "_max": values + 0.25}
    for end, field in ends.items():
        result.put(f"velocity{end}", Label(dims, "m s-1", ""), field)
    return result


@pytest.mark.parametrize(
    ("directions", "venc", "velocity", "std", "least"),
    [
        (["z", "x", "-y"], 1.0, [2, -3, 1], [0.2, 0.3, 0.1], [1.5, -3.25, 0.5]),
        (["-y", "x"], 1.0, [2, -1, 0], [0.2, 0.1, np.nan], [1.5, -1.25, 0]),
        (["-z", "z"], [0.5, 1.5], [0, 0, -1], [np.nan, np.nan, 0.1], [0, 0, -1.25]),
        (["-z"], 1.0, [-1], [0.1], [-1.25]),
    ],
)
def test_a_scan_is_exported_along_x_y_and_z(tmp_path, directions, venc, velocity, std, least):
    export(vtk_writers, scan_result(directions, venc), tmp_path)
    blocks = read_vtk(tmp_path / "r.vtk")
    found = [blocks[name][0] for name in ("velocity", "velocity_std", "velocity_min")]
    assert np.allclose(found, [velocity, std, least], equal_nan=True)
    export(csv_writers, scan_result(directions, venc), tmp_path)
    axis = directions[0][-1]
    column = read_table(tmp_path / "r.csv").numbers(f"velocity_{axis} [m s-1]")
    assert column[0] == (-1 if "-" in directions[0] else 1)


def test_components_of_unknown_direction_make_no_vector(tmp_path):
    export(vtk_writers, scan_result(None), tmp_path)
    blocks = read_vtk(tmp_path / "r.vtk")
    assert "velocity" not in blocks
    assert blocks["velocity_3"].tolist() == [[3]] * 4


def test_any_measured_field_is_exported_but_no_error_source(tmp_path):
    result = Result("derive")
    sizes = {"t": 2, "phase": 2, "component": 3, "z": 2, "y": 3, "x": 4, "frequency": 5}
    for name, dims in {
        "vorticity": "t component z y x",
        "mean_u": "z y x",
        "mean_v": "z y x",
        "phase_u": "phase z y x",
        "spectrum": "frequency",
        "errors/noise": "t z y x",
    }.items():
        for end in ("", "_std"):
            values = np.ones([sizes[dim] for dim in dims.split()])
            result.put(name + end, Label(tuple(dims.split()), "1", ""), values)
    assert export(csv_writers, result, tmp_path) == ["r.csv", "r.phase_u.csv", "r.spectrum.csv"]
    assert "vorticity_z" in read_table(tmp_path / "r.csv").header
    assert "r.phase_u.0001.vtk" in export(vtk_writers, result, tmp_path)
    assert read_vtk(tmp_path / "r.0001.vtk")["mean_velocity"][0].tolist() == [1, 1, 0]


def test_the_command_replaces_an_export_only_when_told(uqflow, tmp_path, monkeypatch):
    monkeypatch.setattr("uqflow.cli.report.write_summaries", lambda *_, html: [])  # slow figures
    uqflow("simulate", "mri-pipe", "-o", "m.h5")
    uqflow("mri-ut", "m.h5", "-o", "r.h5", "--method", "linear", "--no-report")
    (tmp_path / "r.csv").write_text("mine")
    assert "--overwrite" in uqflow("report", "r.h5", "--export", "csv", status=2).stderr
    uqflow("report", "r.h5", "--export", "csv", "--export", "vtk", "--overwrite")
    velocity = read_vtk(tmp_path / "r.vtk")["velocity"].ravel()
    assert np.allclose(read_table(tmp_path / "r.csv").numbers("velocity [m s-1]"), velocity)
