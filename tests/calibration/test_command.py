from pathlib import Path

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval
from pytest import approx

from tests.calibration.peers import PEARSON, correlated_fit
from tests.metrology.made_up import read_json, save_result
from uqflow.uncertainty.measurand import BudgetLine, evaluate

HEADER = "indication,indication_std,reference,reference_std\n"
LITRES_PER_MINUTE = 1e-3 / 60
# reference = 1 + 2 · indication. The slope's std is 0.1/√500, and that of the middle 0.05.
METER = "indication (L/min),u(indication),reference (L/min),u(reference)\n" + "".join(
    f"{x},0,{1 + 2 * x + d},0.1\n" for x, d in ((10, 0.1), (20, -0.1), (30, -0.1), (40, 0.1))
)


@pytest.fixture
def calibrate(uqflow):
    def run(text, *flags, status=0, output="out.json"):
        Path("table.csv").write_text(text, encoding="utf-8")
        fixed = ("-o", output, "--no-report", "--overwrite")
        outcome = uqflow("calibrate", "table.csv", *fixed, *flags, status=status)
        return outcome.stderr if status else read_json(output)

    return run


def stated(summary, name, size=1.0):
    return tuple(summary["measurands"][name][key] / size for key in ("value", "std"))


def test_pearsons_table_to_its_summary_and_page(uqflow):
    rows = np.column_stack(list(PEARSON.values()))
    np.savetxt("york.csv", rows, delimiter=",", header=HEADER.strip(), comments="")
    assert "consistent" in uqflow("calibrate", "york.csv", "-o", "out.json").stdout
    summary = read_json("out.json")
    assert stated(summary, "coefficient_0") == approx((5.4799, 0.29497), rel=1e-4)
    assert stated(summary, "coefficient_1") == approx((-0.48053, 0.057985), rel=1e-4)
    assert summary["covariance"][0][1] == approx(-0.016473, rel=1e-3)
    assert summary["consistency"]["dof"] == 8 and summary["warnings"] == []
    expected = PEARSON["y"] - 5.47991 + 0.480533 * PEARSON["x"]
    assert summary["residuals"]["value"] == approx(expected, abs=1e-4)
    assert Path("out.html").read_text("utf-8").count("<img") == 4


@pytest.mark.parametrize(
    "top",
    [
        "Rig 2\nIndication;u(indication);Reference;reference_U;k\nmA;mA;L/min;L/min;-\n",
        "indication_mA;u(indication);reference [L/min];U(reference);reference_k\n",
    ],
)
def test_units_become_si(calibrate, top):
    summary = calibrate(top + "4;0;0;0,2;2\n12;0;48;0,2;2\n20;0;96;0,2;2\n")
    assert summary["measurands"]["coefficient_1"]["unit"] == "m3 s-1 A-1"
    assert stated(summary, "coefficient_1", LITRES_PER_MINUTE / 1e-3) == approx((6, 0.1 / 128**0.5))


def test_a_saved_curve_is_applied_with_a_budget(calibrate, uqflow):
    Path("c.toml").write_text("[[reference_common]]\nexpanded = '0.4 %'\nk = 2\n")
    flags = ("--apply", "25 L/min", "--apply", "3 m3/h", "--apply-std", "0.4 %")
    direct = calibrate(METER, "--config", "c.toml", "--indication-common", "30 mL/min", *flags)
    expected = np.linalg.norm([0.05, 0.002 * 51, 2 * 0.03, 2 * 0.1])
    assert stated(direct, "calibrated_value", LITRES_PER_MINUTE) == approx((51, expected))
    assert len(direct["measurands"]["calibrated_value"]["budget"]) == 4
    assert len(direct["warnings"]) == 1 and "50 L/min is outside" in direct["warnings"][0]
    uqflow("calibrate", "out.json", *flags, "-o", "later.json", "--no-report")
    assert read_json("later.json")["measurands"] == direct["measurands"]
    assert "--apply" in uqflow("calibrate", "out.json", status=2).stderr


def test_a_covariance_is_in_the_columns_unit(calibrate):
    np.savetxt("cov.csv", 0.01 * np.eye(4) + 0.04, delimiter=",")
    assert "line 2" in calibrate(METER, "--reference-covariance", "cov.csv", status=2)
    flags = ("--apply", "25 L/min", "--apply-std", "0", "--reference-covariance", "cov.csv")
    summary = calibrate(METER.replace(",0.1\n", ",\n"), *flags)
    assert stated(summary, "calibrated_value", LITRES_PER_MINUTE) == approx((51, 0.0425**0.5))


def test_a_prior_from_an_earlier_summary(calibrate):
    calibrate(METER, output="earlier.json")
    summary = calibrate(METER.replace("21.1", "21.1000001"), "--prior", "earlier.json")
    assert stated(summary, "coefficient_1") == approx((2, 0.1 / 1000**0.5))
    assert "count twice" in calibrate(METER, "--prior", "earlier.json", status=2)
    assert "degree 1" in calibrate(METER, "--prior", "earlier.json", "--degree", "2", status=2)
    assert "same instrument" in calibrate(HEADER + "1,0,1,1\n", "--prior", "earlier.json", status=2)


def test_results_bring_their_type_b_terms_as_shared_and_their_noise_as_their_own(calibrate):
    rows = ""
    for x in (1, 2, 3, 4):
        budget = [
            BudgetLine("Noise (stated)", "B", 0.1, "m3 s-1"),
            BudgetLine("Velocity encoding", "B", 0.03 * x, "m s-1", 2.0),
            BudgetLine("Mask edge", "B", 0.2, "1", 1.0),
        ]
        measurands = {"flow_rate": evaluate(2.0 * x, "m3 s-1", budget, 0.95)}
        save_result({}, f"{x}.h5", measurands=measurands | {"other": measurands["flow_rate"]})
        rows += f"{x} m3/s,0,{x}.h5,\n"
    summary = calibrate(HEADER + rows, "--measurand", "flow_rate")
    assert stated(summary, "coefficient_1") == approx((2, np.hypot(0.1 / 5**0.5, 0.06)))
    assert stated(summary, "coefficient_0") == approx((0, np.hypot(0.1 * 1.5**0.5, 0.2)))
    assert "--measurand" in calibrate(HEADER + rows, status=2)
    assert "line 6: 1.h5 came before" in calibrate(HEADER + rows + "5 m3/s,0,1.h5,\n", status=2)


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        ("1,1,1,1", (), "too few points"),
        ("1,1,1,1\n1,1,2,1\n2,1,3,1", ("--degree", "2"), "needs 3 different indications"),
        ("1,0,1,1\n2,0,2,1\n3,0,3,1", ("--degree", "auto"), "needs four"),
        ("1,0,1,1\n2,0,2,1\n3,0,3,1", ("--excess", "absolute"), "too few"),
        ("1,1,1,1\n2,-1,2,1\n3,1,3,1", (), "line 3: indication_std is -1"),
        ("1,1,1,1\n2,1,2,1\n3,0,3,0", (), "line 4: the std is zero on both sides"),
        ("1,1,1,1\n2,1,2,\n3,1,3,1", (), "line 3: the reference has no std"),
        ("1,1,1,1\nnan,1,2,1\n3,1,3,1", (), "line 3: the indication is no finite"),
        ("1,0,1 Pa,1\n2,0,2 L/min,1\n3,0,3 Pa,1", (), "line 3: 'L/min' cannot be converted"),
        ("1,0,1 Pa,1\n2,0,2,1\n3,0,3 Pa,1", (), "line 3: this row has no unit"),
        ("1,0,1 Pa,1 m\n2,0,2 Pa,1", (), "line 2: 'm' cannot be converted"),
        (
            "1,0,1,1\n2,0,2,1\n3,0,3,1",
            ("--reference-covariance", "c.csv"),
            "c.csv, line 3: the cov",
        ),
        ("1,0,1,1\n2,0,2,1", ("--reference-covariance", "c.csv"), "there are 2 points"),
        ("1,0,1,1\n2,0,2,1", ("--reference-common", "1 kg"), "--reference-common"),
        ("1,0,1,1\n2,0,2,1", ("--apply", "1"), "--apply-std"),
        ("1,0,1,1\n2,0,2,1", ("--prior", "c.csv"), "no calibration curve"),
    ],
)
def test_bad_input_is_refused_by_row_and_cause(calibrate, rows, flags, message):
    Path("c.csv").write_text("1,0.9,0.9\n0.9,1,-0.9\n0.9,-0.9,1\n")
    assert message in calibrate(f"{HEADER}{rows}\n", *flags, status=2)
    assert not Path("out.json").exists()


@pytest.mark.parametrize(("second", "variance"), [("1 %", 0.02**2), ("2 %", 0.02**2 * 0.8)])
def test_only_an_equal_common_term_is_the_priors_own(calibrate, second, variance):
    precise = HEADER + "1,0,2,1e-6\n2,0,4,1e-6\n3,0,6,1e-6\n"
    calibrate(precise, "--reference-common", "1 %", output="earlier.json")
    flags = ("--reference-common", second, "--prior", "earlier.json")
    summary = calibrate(precise.replace("3,0,6", "4,0,8"), *flags)
    assert stated(summary, "coefficient_1") == approx((2, variance**0.5))


# GUM table H.6: a thermometer's readings and their observed corrections, in °C.
THERMOMETER = "indication,reference\n" + "".join(
    f"{t - 20:.3f},{b}\n"
    for t, b in zip(
        (21.521, 22.012, 22.512, 23.003, 23.507, 23.999, 24.513, 25.002, 25.503, 26.010, 26.511),
        (-0.171, -0.169, -0.166, -0.159, -0.164, -0.165, -0.156, -0.157, -0.159, -0.161, -0.160),
        strict=True,
    )
)


def test_a_table_without_stds_gives_the_gums_example_h3(calibrate, uqflow):
    summary = calibrate(THERMOMETER, "--apply", "10", "--apply-std", "0")
    assert stated(summary, "coefficient_0") == approx((-0.1712, 0.0029), abs=5e-5)
    assert stated(summary, "coefficient_1") == approx((0.00218, 0.00067), abs=5e-6)
    assert stated(summary, "calibrated_value") == approx((-0.1494, 0.0041), abs=5e-5)
    assert summary["measurands"]["calibrated_value"]["dof"] == approx(9)
    assert summary["excess"]["std"] == approx(0.0035, abs=5e-5)
    uqflow("calibrate", "out.json", "--apply", "10", "-o", "one.json")
    reading = read_json("one.json")["measurands"]["calibrated_value"]
    assert (reading["std"], reading["curve_std"]) == approx((0.0054, 0.0041), abs=5e-5)


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (lambda x, noise: x + 0.02 * x**2 + noise, "residuals bend"),
        (lambda x, noise: x + noise * x**2 / 100, "scatter changes"),
        (lambda x, noise: x + noise + 3 * (x == 7), "line 8"),
    ],
)
def test_ordinary_regression_tests_its_assumptions(calibrate, reference, message):
    x = np.arange(1.0, 41)
    y = reference(x, np.random.default_rng(0).normal(0, 0.1, 40))
    rows = "".join(f"{a},{b}\n" for a, b in zip(x, y, strict=True))
    assert message in " ".join(calibrate("x,y\n" + rows)["warnings"])


@pytest.mark.parametrize(
    ("header", "flags"),
    [
        *((names, ()) for names in ("x,sx,y,sy", "X,u(X),Y,u(Y)", "x,xerr,y,y_err")),
        ("reading,reading_std,true,sigma_true", ()),
        ("p,s,q,t", ("--columns", HEADER.strip())),
        ("", ("--columns", "x,sx,y,sy")),
    ],
)
def test_columns_under_other_names(calibrate, header, flags):
    rows = "".join(",".join(map(str, row)) + "\n" for row in zip(*PEARSON.values(), strict=True))
    summary = calibrate(f"{header}\n{rows}", *flags)
    assert stated(summary, "coefficient_1") == approx((-0.48053, 0.057985), rel=1e-4)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("p,q\n1,2\n2,3\n3,5", (), "--columns"),
        ("reading,x,y\n1,1,2\n2,2,3\n3,3,5", (), "could each be the indication"),
        ("x,y\n1,2\n2,4\n3,6", (), "exactly on the curve"),
        ("x,y\n1,2\n2,4", (), "too few points"),
        ("x,y\n1,2\n2,-999\n3,7\n4,8", (), "line 3: -999 seems"),
        ("x,sx,y,sy,corr\n1,1,2,1,0\n2,1,4,1,1.5\n3,1,7,1,0", (), "line 3: the correlation"),
        ("x,y\n1,-2\n2,-4\n3,-7", ("--curve", "power"), "positive references"),
        ("x,y\n1,2\n2,4\n3,7", ("--curve", "power", "--degree", "2"), "no degree"),
    ],
)
def test_other_tables_that_are_refused(calibrate, text, flags, message):
    assert message in calibrate(text + "\n", *flags, status=2)


def law(x, c):
    return c[0] * x ** c[1]


@pytest.mark.parametrize("curve", ["polynomial", "power"])
@pytest.mark.parametrize("r", [0.0, -0.9, np.linspace(-0.5, 0.95, 10)], ids=["0", "-0.9", "each"])
def test_power_laws_and_correlations_agree_with_a_direct_minimisation(calibrate, curve, r):
    f, rng = law if curve == "power" else polyval, np.random.default_rng(1)
    true, r = np.linspace(2, 30, 10), np.broadcast_to(r, 10)
    first, second = rng.normal(size=(2, 10))
    x, y = true + 0.1 * first, f(true, [2, 0.5]) + 0.05 * (r * first + (1 - r**2) ** 0.5 * second)
    rows = "".join(f"{a},0.1,{b},0.05,{c}\n" for a, b, c in zip(x, y, r, strict=True))
    summary = calibrate("x,sx,y,sy,r\n" + rows, "--curve", curve)
    coefficients, covariance, chi_squared = correlated_fit(f, [2, 0.5], x, 0.1, y, 0.05, r)
    assert [stated(summary, f"coefficient_{n}")[0] for n in (0, 1)] == approx(coefficients, 1e-6)
    assert summary["covariance"] == approx(covariance, rel=1e-5)
    assert summary["consistency"]["chi_squared"] == approx(chi_squared, rel=1e-6)


def test_an_orifice_with_its_zero_point_and_a_second_calibration(calibrate, uqflow):
    def table(pressures):
        rows = "".join(f"{p},0.001,{20 * p**0.5},0.05\n" for p in pressures)
        return "indication (mbar),indication_std,reference (L/min),reference_std\n" + rows

    Path("a.csv").write_text(table([0, 0.5, 1, 2, 4]))
    shown = uqflow("calibrate", "a.csv", "--curve", "power", "-o", "a.json")
    assert "left out, first line 2" in shown.stderr and " 20.000 ± " in shown.stdout
    flags = ("--prior", "a.json", "--apply", "340 Pa", "--apply-std", "0")
    summary = calibrate(table([3, 5, 9]), *flags)
    together = calibrate(table([0.5, 1, 2, 4, 3, 5, 9]), "--curve", "power", *flags[2:])
    assert stated(summary, "coefficient_0", LITRES_PER_MINUTE)[0] == approx(2)
    value = stated(summary, "calibrated_value", LITRES_PER_MINUTE)
    assert value[0] == approx(2 * 340**0.5)
    assert value == approx(stated(together, "calibrated_value", LITRES_PER_MINUTE))
