import numpy as np
import pytest

from tests.metrology.made_up import measurand
from uqflow.core.type_b import TypeB
from uqflow.report.budget import budget_section
from uqflow.report.quoting import round_together
from uqflow.uncertainty.measurand import BudgetLine, evaluate


def test_a_budget_shows_each_line_the_intervals_and_the_omissions():
    noise = BudgetLine("Noise", "A", 0.3 / 6e4, "m3 s-1", dof=9)
    venc = TypeB(std="1 %", distribution="rectangular").line("Venc", 2, "m s-1", 40 / 6e4 / 2)
    flow = evaluate(40 / 6e4, "m3 s-1", [noise, venc], 0.95, not_covered=["aliasing"])
    section = budget_section({"flow_rate": flow})
    budget, intervals = section.tables
    assert section.text == "Not covered: aliasing."
    assert budget.rows == [
        ("Noise", "A", "normal", "0.30 L/min", "1", "0.30 L/min", "36.0%", "9"),
        ("Venc", "B", "rectangular", "2.0 cm/s", "0.0003333", "0.40 L/min", "64.0%", "∞"),
        ("Combined", "", "", "", "", "0.50 L/min", "100%", "69.4"),
    ]
    assert intervals.rows[0][:2] == ("Flow rate", "39.0 to 41.0 L/min")


def test_no_measurand_goes_without_its_budget():
    section = budget_section({f"q_{index}": measurand(1, 0.1) for index in range(30)})
    assert sum(len(table.rows) for table in section.tables) == 30


@pytest.mark.parametrize(
    ("value", "uncertainty", "texts"),
    [
        (12.3456, 0.0996, ("12.35", "0.10")),
        (-0.001, 3.0, ("0.0", "3.0")),
        (123456, 1234, ("123500", "1200")),
        (1.23456e-20, 1.2e-23, ("1.2346e-20", "1.2e-23")),
        (1.0, np.nan, ("1", "nan")),
    ],
)
def test_a_value_is_rounded_to_its_uncertainty(value, uncertainty, texts):
    assert round_together(value, uncertainty) == texts
