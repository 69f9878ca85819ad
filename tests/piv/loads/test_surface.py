"""A body's true wall: reading and placing it, Cp along it, and taps on it."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.piv.chain.flows import assert_identity_gives_the_std, rms, run
from tests.piv.loads.flows import cylinders_cp, lifting_cylinder
from uqflow import propagate
from uqflow.core.errors import InputError
from uqflow.fields.outline import Outline
from uqflow.formats.outline import read_outline
from uqflow.formats.piv import write_measurement
from uqflow.formats.taps import read_taps
from uqflow.validation.taps import against_taps

RADIUS = 0.01
FLOW = lifting_cylinder(RADIUS, nodes=52)
CIRCLE = {"body_circle": (0, 0, RADIUS), "reference_speed": 10}
DIAMOND = [[1, 0], [0.5, 0.1], [0, 0], [0.5, -0.05], [1, 0]]


@pytest.fixture(scope="module")
def result():
    return run(FLOW, **CIRCLE)


def test_cp_is_carried_across_a_wide_mask_to_the_wall(result):
    error = result["surface/cp"] - cylinders_cp(result["surface/position"], RADIUS)
    assert rms(error) < 0.1
    assert 0.7 < rms(result["surface/cp_std"]) / rms(error) < 2


def test_the_walls_stored_sources_give_its_std_and_its_correlation(result):
    assert_identity_gives_the_std(result, ["surface/cp"], 0.1)
    mean = propagate(lambda fields: fields["surface/cp"].mean(), result)
    assert 0.2 < mean.std / rms(result["surface/cp_std"]) < 0.9


def test_a_tap_and_a_probe_may_lie_on_the_wall():
    tap = {"position": (-RADIUS, 0), "pressure": 60 * (1 - 0.36)}
    result = run(FLOW, body_circle=(0, 0, RADIUS), tap=tap, probe=[(0, RADIUS)])
    top = result.measurands["probe_1"]
    assert abs(top.value - 60 * (1 - 2.6**2)) < 2.5 * top.std < 40
    assert rms(result["surface/cp"] - cylinders_cp(result["surface/position"], RADIUS)) < 0.1
    with pytest.raises(InputError, match="inside a body"):
        run(FLOW, **CIRCLE, probe=[(0, 0.8 * RADIUS)])


@pytest.mark.parametrize(
    ("text", "scale"),
    [
        ("NACA 2412\n1.0 0.0\n0.5 0.1\n0.0 0.0\n0.5 -0.05\n1.0 0.0\n", 1),
        ("E 387\n 3. 3.\n\n0.0 0.0\n0.5 0.1\n1.0 0.0\n\n0.0 0.0\n0.5 -0.05\n1.0 0.0\n", 1),
        ("VARIABLES=x/c,y/c\n1 0\n0.5 0.1\n0 0\n0.5 -0.05\n", 1),
        ("y [mm];x [mm]\n0;1\n0,1;0,5\n0;0\n-0,05;0,5\n", 1e-3),
    ],
    ids=["selig", "lednicer", "tecplot", "table"],
)
def test_outlines_are_read_in_their_usual_layouts(tmp_path, text, scale):
    (path := tmp_path / "body.dat").write_text(text)
    points, in_metres = read_outline(path)
    assert Outline.through(points).points == pytest.approx(scale * np.array(DIAMOND[:4]))
    assert in_metres == (scale != 1)


def test_a_spoilt_first_point_is_refused_and_not_taken_for_the_header(tmp_path):
    (path := tmp_path / "body.csv").write_text("x [mm],y [mm]\n#REF!,0\n5,1\n0,0\n5,-1\n")
    with pytest.raises(InputError, match="line 2"):
        read_outline(path)


def test_an_airfoil_is_scaled_turned_nose_up_and_moved(tmp_path):
    np.savetxt(path := tmp_path / "foil.dat", DIAMOND)
    placed = {"body_outline": path, "body_origin": "-8,1 mm", "body_angle": 30, "loads": False}
    settings = run(FLOW, **placed, reference_length=0.016).settings
    along = np.array([np.sqrt(3) / 2, -0.5])
    assert settings["body_point"][0] == pytest.approx([-0.008, 0.001] + 0.016 * along)
    assert settings["moment_centre"] == pytest.approx([-0.008, 0.001] + 0.004 * along)
    with pytest.raises(InputError, match="--body-scale"):
        run(FLOW, **placed)


def taps_file(path, columns, offset=0.0, scale=1.0):
    angle = np.arange(10, 360, 20)
    x, y = -np.cos(np.radians(angle)), np.sin(np.radians(angle))
    cp = scale * cylinders_cp(RADIUS * np.column_stack([x, y]), RADIUS) + offset
    known = {"angle": angle, "x [mm]": 10 * x, "y [mm]": 10 * y, "x/c": (1 + x) / 2}
    known["side"] = np.where(y > 0, "upper", "lower")
    rows = zip(*(known[name] for name in columns), cp, strict=True)
    lines = [",".join([*columns, "Cp", "std"]), *(",".join(map(str, r)) + ",0.01" for r in rows)]
    path.write_text("\n".join(lines) + "\n")
    return path


@pytest.mark.parametrize(
    ("columns", "flaw", "words"),
    [
        (["angle"], {}, "The stated uncertainties explain"),
        (["x [mm]", "y [mm]"], {"offset": 0.5}, "An offset of -0."),
        (["x/c", "side"], {"scale": 1.25}, "A scale of -"),
    ],
)
def test_taps_say_whether_an_offset_or_a_scale_explains_the_rest(
    result, tmp_path, columns, flaw, words
):
    taps = read_taps(taps_file(tmp_path / "taps.csv", columns, **flaw))
    assert against_taps(result, taps, False).notes[0].startswith(words)


def test_from_vectors_to_the_report_and_the_taps(uqflow):
    write_measurement(Path("flow.h5"), FLOW)
    flags = ("--body-circle", "0,0,10 mm", "--reference-speed", 10, "--reference-length", "20 mm")
    assert "Lift coefficient" in uqflow("piv-pressure", "flow.h5", *flags, "-o", "p.h5").stdout
    assert "Surface pressure" in Path("p.html").read_text()
    taps = taps_file(Path("taps.csv"), ["angle"], offset=0.5)
    uqflow("validate", "p.h5", "--truth", taps, "-o", "check.json", "--no-report")
    assert "An offset of" in json.dumps(json.loads(Path("check.json").read_text()))
