import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from uqflow.cli.console import show
from uqflow.core.result import Result
from uqflow.core.summary import restore, summarise
from uqflow.formats.result import open_result
from uqflow.report.figures import draw_map, new_axes, picture
from uqflow.report.quoting import quantity, title_of
from uqflow.report.terminal import result_table
from uqflow.report.verdict import verdict
from uqflow.report.wording import worded_findings
from uqflow.uncertainty.measurand import BudgetLine, evaluate

RELEASED = Path(__file__).parents[1] / "released"


def test_warnings_are_ranked_said_once_and_stay_so_in_the_file():
    result = Result("mri-ut")
    for message, level in (("a", "note"), ("b", "caution"), ("c", "serious"), ("a", "note")):
        result.warn(message, level)
    again = restore(summarise(result))
    assert [(text, again.level_of(text)) for text in again.warnings] == [
        ("c", "serious"),
        ("b", "caution"),
        ("a", "note"),
    ]
    assert verdict(again, {})[0][1].startswith("Not yet")


def test_the_verdict_names_the_largest_line_and_its_remedy():
    budget = [
        BudgetLine("Noise", "A", 3.0, "m"),
        BudgetLine("Ruler (stated)", "B", 2.0, "m", 2.0, key="ruler"),
    ]
    result = Result("mri-ut", measurands={"length": evaluate(1.0, "m", budget, 0.95)})
    answers = dict(verdict(result, {"noise": "Average.", "ruler": "Calibrate."}))
    assert answers["Largest error"] == "Ruler (stated): 64% of the variance of “Length”."
    assert answers["To shrink it"] == "Calibrate."


def test_findings_have_words_and_units():
    findings = {"spread_pa": 1.07, "shares": {"image_noise": 0.25}, "hidden": 1, "steady": True}
    wording = {"spread_pa": ("Spread", "Pa"), "shares": ("Shares", "%"), "hidden": None}
    assert worded_findings(findings, wording) == [
        ("Spread", "1.07 Pa"),
        ("Shares", "image noise: 25%"),
        ("Steady", "yes"),
    ]
    assert quantity(1070.0, "kg m-3") == "1070 kg m-3"
    assert title_of("difference_2_1") == "Probe 2 minus probe 1"
    assert title_of("flow_rate_region_2") == "Flow rate, region 2"


def test_a_map_of_one_colour_becomes_a_sentence():
    draw_map(axes := new_axes(), np.full((4, 4), 0.114), "Std (m/s)", (0, 1, 0, 1))
    made = picture(axes, "The noise.")
    assert (made.png, made.caption) == ("", "The noise. Std (m/s): 0.11 throughout.")


@pytest.mark.parametrize("method", ["mri", "ptv", "piv"])
def test_a_report_of_a_first_version_result_says_what_its_std_covered(uqflow, method):
    shutil.copy(RELEASED / f"{method}-v1.result.h5", "r.h5")
    uqflow("report", "r.h5", *["--export", "svg"] * (method == "mri"))
    assert "This result is of format version 1." in Path("r.html").read_text(encoding="utf-8")
    assert json.loads(Path("r.json").read_text(encoding="utf-8"))["format_version"] == 1
    if method == "mri":
        assert "<svg" in Path("r.figure-01.svg").read_text(encoding="utf-8")


def test_the_terminal_leads_with_what_the_report_leads_with(capsys):
    with open_result(RELEASED / "ptv-v1.result.h5") as result:
        show(result_table(result))
    text = capsys.readouterr().out
    assert text.split()[:2] == ["Particles", "93"]
    assert text.index("Tracks") < text.index("Mean velocity x")
