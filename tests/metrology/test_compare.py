from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from tests.metrology.made_up import measurand, read_json, save_result

LITRES_PER_MINUTE = 1e-3 / 60


@pytest.fixture
def compare(uqflow):
    def run(text, *arguments, status=0):
        Path("table.csv").write_text(text, encoding="utf-8")
        flags = ("-o", "out.json", "--no-report", "--overwrite")
        outcome = uqflow("compare", *arguments, "table.csv", *flags, status=status)
        return outcome.stderr if status else read_json("out.json")

    return run


def test_two_results_by_hand(compare):
    summary = compare("label,value,std\na,10,3\nb,20,4\n", "--upper-limit", "16")
    consensus = summary["consensus"]
    assert (consensus["value"], consensus["std"], consensus["tau"]) == approx((13.6, 2.4, 0))
    assert consensus["conformance_probability"] == approx(stats.norm.cdf(1))
    assert summary["consistency"]["chi_squared"] == approx(4)
    assert not summary["consistency"]["consistent"] and "inconsistent" in summary["warnings"][0]
    assert [each["en"] for each in summary["results"]] == approx([-2 / 1.96, 2 / 1.96], rel=1e-4)


def test_the_chosen_method_is_the_consensus(compare):
    summary = compare("label,value,std\na,0,1\nb,4,1\n", "--consensus", "mandel-paule")
    assert (summary["consensus"]["std"], summary["consensus"]["tau"]) == approx((2, 7**0.5))


def test_mixed_units_and_result_files_meet_in_si(compare):
    save_result({}, "scan.result.h5", measurands={"flow_rate": measurand(1e-3, 1e-5)})
    table = "label,value,std,unit\na,60,0.6,L/min\nb,3.6,0.036,m³/h\nc,1000,10,mL/s\n"
    summary = compare(table, "scan.result.h5", "--lower-limit", "60 L/min")
    consensus = summary["consensus"]
    assert (consensus["value"], consensus["std"]) == approx((1e-3, 5e-6))
    assert (consensus["unit"], consensus["conformance_probability"]) == ("m3 s-1", approx(0.5))
    assert [each["label"] for each in summary["results"]] == ["scan", "a", "b", "c"]
    assert summary["warnings"] == []


def test_a_unit_that_all_share_need_not_be_known(compare):
    summary = compare("label,value,std,unit\na,20,1,°C\nb,22,1,°C\n")
    assert (summary["consensus"]["value"], summary["consensus"]["unit"]) == (21, "°C")


def test_a_spreadsheets_table_reads_alike(compare):
    summary = compare(
        "\ufeffRound 3\r\nLabel;Value;Std;dof\r\na;1,5;0,5;4\r\n;;;\r\nb;2,5;0,5;\r\n"
    )
    assert summary["consensus"]["value"] == 2
    assert summary["consensus"]["dof"] == approx(16)


@pytest.mark.parametrize(
    ("form", "value", "std"), [("gum", 4, 2.5**0.5), ("supplement-1", 4, 5**0.5), ("qn", 3, 1.05)]
)
def test_rows_without_std_are_repeated_readings(compare, form, value, std):
    table = "label,value,std\n" + "".join(f"a,{x},\n" for x in (1, 2, 3, 4, 10)) + "b,3,1\n"
    first = compare(table, "--type-a", form)["results"][0]
    assert (first["value"], first["std"]) == approx((value, std), rel=1e-3)


def test_one_result_can_be_held_against_limits(compare):
    summary = compare("label,value,std\noil,13.6,1.8\n", "--lower-limit=12.5", "--upper-limit=16.3")
    assert summary["consensus"]["conformance_probability"] == approx(0.66, abs=0.005)
    assert summary["consistency"] is None


def test_results_from_the_same_data_are_flagged(compare):
    Path("truth.h5").write_text("a measurement")
    for name in ("one.h5", "two.h5"):
        save_result({}, name, measurands={"q": measurand(1, 1), "r": measurand(2, 1)})
    table = "label,value,std,unit\nmeter,2,1,m3/s\n"
    summary = compare(table, "one.h5", "two.h5", "--measurand", "r")
    assert summary["consensus"]["value"] == 2 and "same data" in summary["warnings"][0]
    assert "it holds q, r" in compare(table, "one.h5", status=2)


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        ("a,1,1,L/min\nb,1,1,Pa", (), "line 3: 'Pa' cannot be converted"),
        ("a,300,1,K\nb,27,1,degC", (), "line 3: 'degC' is not a multiple"),
        ("a,1,1,L/min\nb,1,1,", (), "line 3: 'b' has no unit"),
        ("a,1,1,m\nb,1,1,blorp", (), "not a known unit"),
        ("a,1,0,\nb,1,1,", (), "line 2: std is 0"),
        ("a,1,-1,\nb,1,1,", (), "line 2: std is -1"),
        ("a,1,1e-200,\nb,1,1,", (), "positive uncertainty"),
        ("a,nan,1,\nb,1,1,", (), "line 2"),
        ("a,1,,\nb,1,1,", (), "'a' has no std"),
        ("a,1,,\na,1,,\nb,1,1,", (), "positive uncertainty"),
        ("a,1,1,", (), "two or more"),
        ("a,1,1,m\nb,1,1,m", ("--lower-limit", "1 kg"), "--lower-limit"),
        ("a,1,1,\nb,1,1,", ("--lower-limit", "2", "--upper-limit", "1"), "not below"),
        ("a,1,1,\nb,1,1,", ("table.csv",), "twice"),
    ],
)
def test_bad_input_is_refused(compare, rows, flags, message):
    assert message in compare(f"label,value,std,unit\n{rows}\n", *flags, status=2)
    assert not Path("out.json").exists()


def test_labels_stay_text_in_every_output(uqflow):
    labels = ["<script>alert(1)</script>", "=SUM(A1)", "[bold]x[/]", "$\\frac{$", "流量", "\x1b[2J"]
    rows = "".join(f"{label},{9 * (i == 0)},1\n" for i, label in enumerate(labels))
    Path("t.csv").write_text(f"label,value,std\n{rows}", encoding="utf-8")
    outcome = uqflow("compare", "t.csv", "-o", "out.json")
    page = Path("out.html").read_text(encoding="utf-8")
    assert [each["label"] for each in read_json("out.json")["results"]] == labels
    assert all(label in outcome.stdout for label in labels[:-1])
    assert "\x1b" not in outcome.stdout + outcome.stderr
    assert "<script" not in page and "&lt;script&gt;" in page and "<td>=SUM(A1)</td>" in page
    assert "data:image/png" in page
    assert "--overwrite" in uqflow("compare", "t.csv", "-o", "out.json", status=2).stderr


@pytest.mark.parametrize(
    "table",
    [
        "label,value (L/min),std (mL/min)\na,10,3000\nb,20,4000\n",
        "Values of the label check\n\nLab;Value;u\n;[L/min];[L/min]\na;10;3\nb;20;4\n",
        "label,value [L/min],U,k\na,10,6,2\nb,20,12,3\n",
        "label,value,u,k,U,unit\na,10,3,2,6,lpm\nb,20,4,2,8,lpm\n",
        "label,value_L_min,U (%, k=2)\na,10,60\nb,20,40\n",
        "label\tvalue\tstd\na\t10 L/min\t30 %\nb\t1.2 m3/h\t±4 L/min\n",
    ],
)
def test_a_table_as_people_type_it(compare, table):
    summary = compare(table)
    found = np.array([summary["consensus"][key] for key in ("value", "std")])
    assert found / LITRES_PER_MINUTE == approx([13.6, 2.4])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("label,value,U\na,1,1\nb,2,1\n", "add a column 'k'"),
        ("label,value,u,k\na,1,1,2\nb,2,1,2\n", "standard or an expanded"),
        ("label,value,U,k\na,1,1,2\nb,2,1,\n", "line 3: the coverage factor"),
        ("label,value,std (L/min)\na,1,1\nb,2,1\n", "the value has none"),
        ("label,value (m),std,unit\na,1,1,m\nb,2,1,mm\n", "line 3: 'm' and 'mm' are mixed"),
        ("label,value,std,unit\na,1,1,psig\nb,16,1,psia\n", "gauge and absolute"),
    ],
)
def test_an_uncertainty_or_unit_with_two_meanings_is_refused(compare, table, message):
    assert message in compare(table, status=2)


def test_an_outlier_is_named_and_may_be_excluded(compare):
    table = "label,value,std\na,10,1\nb,11,1\nc,9,1\nodd,20,1\n"
    assert compare(table)["outliers"] == ["odd"]
    summary = compare(table, "--consensus", "largest-consistent-subset")
    assert (summary["consensus"]["value"], summary["consensus"]["excluded"]) == (10, ["odd"])
    assert summary["results"][3]["degree_of_equivalence"]["std"] == approx((4 / 3) ** 0.5)
    assert summary["largest_consistent_subset"]["chi_squared"] == approx(2)
    assert "No two" in compare("label,value,std\na,0,1\nb,9,1\n", "--consensus", "lcs", status=2)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("a,1e200,1e199\nb,2e200,1e199", "too large"),
        ("a,1,1e200\nb,2,1", "too large"),
        ("a,1e200,\na,2e200,\nb,1,1", "too large"),
        ("a,1e-200,1e-201\nb,2e-200,1e-201", "positive uncertainty"),
        ("a,200,1\nb,-999,1\nc,201,1", "line 3: -999 seems to stand for a missing value"),
    ],
)
def test_numbers_that_are_no_measurements_are_named(uqflow, tmp_path, rows, cause):
    (tmp_path / "t.csv").write_text(f"label,value,std\n{rows}\n")
    assert cause in uqflow("compare", "t.csv", status=2).stderr
