from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from tests.metrology.made_up import measurand, read_json, save_result


@pytest.fixture
def validate(uqflow):
    def run(text, *flags, status=0):
        Path("meter.csv").write_text(text, encoding="utf-8")
        fixed = ("--truth", "meter.csv", "-o", "out.json", "--no-report", "--overwrite")
        outcome = uqflow("validate", "result.h5", *fixed, *flags, status=status)
        return outcome.stderr if status else read_json("out.json")

    return run


def save_flow_rates():
    """61, 62 and 63 ± 3 L/min in frames 2 to 4."""
    flow = np.array([61, 62, 63]) / 6e4
    fields = {"flow_rate": flow, "flow_rate_std": np.full(3, 3 / 6e4)}
    save_result({k: (v, "frame", "m3 s-1") for k, v in fields.items()}, settings={"frames": "2:5"})


@pytest.mark.parametrize(
    "table",
    [
        "value,std,unit\n60,4,L/min\n61,4,L/min\n3.72,0.24,m3/h\n",
        "frame,Flow rate [L/min],std\n4,62,4\n0,0,4\n2,60,4\n3,61,4\n",
        "Meter 7\nFrame;Q (L/min);Q_std (mL/min)\n2;60,0;4000\n3;61,0;4000\n4;62,0;4000\n",
        "Q_in,U,k,unit\n60,8,2,L/min\n61,8,2,L/min\n62,8,2,L/min\n",
        "flow_rate,flow_rate_std\n" + "".join(f"{q / 6e4},{4 / 6e4}\n" for q in (60, 61, 62)),
    ],
)
def test_a_flow_meters_table_in_several_forms(validate, table):
    save_flow_rates()
    flow = validate(table)["quantities"]["flow_rate"]
    assert (flow["count"], flow["mean_error"], flow["ratio"]) == approx((3, 1 / 6e4, 1 / 5))
    assert flow["verdict"] == "undecided"


def test_one_reading_against_one_measurand(validate):
    save_result({}, measurands={"flow_rate": measurand(1.009e-3, 3e-6)})
    check = validate("label,value,std,unit\nmeter,1000,4,mL/s\n")["measurands"]["flow_rate"]
    assert (check["en"], check["covered"]) == (approx(9 / 5 / 1.96, 1e-4), True)
    assert "far outside" in validate("value\n0.000998\n")["warnings"][0]
    assert "one number" in validate("value\n1\n2\n", status=2)


def test_a_microphone_is_read_at_the_frames_times_and_the_probes_place(validate, uqflow):
    t, y, x = np.arange(400) / 100, np.array([3.0, 2, 1, 0]), np.arange(4.0)
    true = np.sin(3 * t)[:, None, None] * (x + 2 * y[:, None])
    noise = np.random.default_rng(0).normal(0, 0.1, (400, 1, 1))
    fields = {"pressure": true + noise, "pressure_std": np.full_like(true, 0.1)}
    grid = {"t": (t, "t", "s"), "y": (y, "y", "m"), "x": (x, "x", "m")}
    save_result(
        grid | {name: (values, "t,y,x", "Pa") for name, values in fields.items()},
        findings={"pressure_reference": "mean"},
    )
    times = np.arange(0, 3001, 3)
    rows = "".join(f"{ms},{(1e5 + 2 * np.sin(3e-3 * ms)) / 1e3:.9f}\n" for ms in times)
    table = f"time (ms),p (kPa)\n{rows}"
    pressure = validate(table, "--probe", "1.5,0.25", "--remove-offset")["quantities"]["pressure"]
    assert (pressure["count"], pressure["verdict"]) == (301, "consistent")
    assert pressure["rms_error"] == approx(noise[:301].std(), rel=1e-3)
    assert "--remove-offset" in validate(table, "--probe", "1.5,0.25")["warnings"][0]
    assert "--probe" in validate(table, status=2)
    assert "outside" in validate(table, "--probe", "15,2", status=2)
    uqflow("validate", "result.h5", "--truth", "meter.csv", "--probe", "1,1")
    assert Path("result.validation-meter.html").read_text("utf-8").count("data:image/png") == 3


def test_one_of_several_sections_is_chosen_by_index(validate):
    fields = {"flow_rate": np.array([[1.0, 5], [2, 6]]), "flow_rate_std": np.ones((2, 2))}
    save_result({name: (values, "frame,section", "m3 s-1") for name, values in fields.items()})
    assert "section (0 to 1)" in validate("value\n5\n6\n", status=2)
    assert validate("value\n5\n6\n", "--index", "1")["quantities"]["flow_rate"]["rms_error"] == 0


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("value\n1\n2\n", "2 readings cannot be paired with 3 frames"),
        ("t,value\n0,1\n1,2\n", "no times"),
        ("frame,value\n7,1\n8,2\n", "frame 2 to 4"),
        ("frame,value\n2,1\n2,2\n", "line 3"),
        ("frame,value,unit\n2,1,Pa\n", "cannot be converted"),
        ("frame,value,unit\n2,1,L/s\n3,1,\n", "line 3"),
        ("frame,value,std\n2,1,-1\n", "negative"),
        ("frame,value,uncertainty\n2,1,1\n", "cannot tell"),
        ("frame,u,v\n2,1,1\n", "cannot tell"),
        ("2,1\n3,1\n", "no names"),
    ],
)
def test_an_unclear_reference_is_refused(validate, table, message):
    save_flow_rates()
    error = validate(table, status=2)
    assert message in error and "meter.csv" in error


def test_a_references_degrees_of_freedom_widen_the_interval(validate):
    save_result({}, measurands={"flow_rate": measurand(1.003e-3, 1e-12)})
    check = validate("value,std,dof\n1e-3,1e-6,2\n")["measurands"]["flow_rate"]
    assert (check["en"], check["covered"]) == (approx(3 / 4.303, 1e-2), True)


def test_frames_from_the_end_are_paired_by_their_numbers(validate):
    fields = {"flow_rate": [1.0, 2.0], "flow_rate_std": [0.1, 0.1]}
    save_result(
        {name: (np.array(values), "frame", "m3 s-1") for name, values in fields.items()},
        settings={"frames": "-2:"},
        findings={"first_frame": 8},
    )
    summary = validate("frame,value,std,dof\n7,0,1,3\n8,1,1,3\n9,2,1,3\n")
    assert summary["quantities"]["flow_rate"]["mean_error"] == 0
    assert "'dof'" in summary["warnings"][0]


@pytest.mark.parametrize(
    ("header", "second", "pascal"),
    [
        ("t,p_mbar", 1, 0.01),
        ("t_ms,Pressure [mmH2O]", 1e3, 1 / 9.80665),
        ("Pressure at time t\nTime,Tap 3\nms,psig", 1e3, 1 / 6894.757293),
    ],
)
def test_a_signal_gives_one_verdict_in_any_unit(validate, header, second, pascal):
    fields = {"t": ([0.0, 1, 2], "t", "s"), "pressure": ([11.0, 21, 31], "t", "Pa")}
    save_result(fields | {"pressure_std": (np.ones(3), "t", "Pa")})
    rows = "".join(f"{n * second},{10 * (n + 1) * pascal}\n" for n in range(3))
    summary = validate(f"{header}\n{rows}")
    assert summary["quantities"]["pressure"]["rms_error"] == approx(1) and not summary["warnings"]
    assert "no unit that is known" in validate(f"t,p_ounces\n{rows}")["warnings"][0]
