import math
from typing import Annotated

import pytest
from pytest import approx

from uqflow.core.errors import InputError
from uqflow.core.settings import Settings
from uqflow.core.type_b import TypeB, measured_in


class Terms(Settings):
    venc: Annotated[TypeB | None, measured_in("m s-1")] = None


@pytest.mark.parametrize(
    ("table", "std", "distribution"),
    [
        ({"std": 0.02}, 0.02, "normal"),
        ({"std": "2 cm/s"}, 0.02, "normal"),
        ({"std": "1 %"}, 0.02, "normal"),
        ({"std": "500ppm"}, 0.001, "normal"),
        ({"expanded": "2%", "k": 2}, 0.02, "normal"),
        ({"half_width": "3 cm/s"}, 0.03 / math.sqrt(3), "rectangular"),
        ({"half_width": 1, "distribution": "arcsine"}, 1 / math.sqrt(2), "arcsine"),
        ({"std": 1, "distribution": "triangular"}, 1, "triangular"),
    ],
)
def test_every_way_to_state_a_term(table, std, distribution):
    terms = Terms.parse({"venc": table})
    line = terms.venc.line("venc", -2.0, "m s-1", -3.0)
    assert (line.standard_uncertainty, line.contribution) == approx((std, 3 * std))
    assert (line.type, line.distribution, line.dof) == ("B", distribution, math.inf)
    assert Terms.parse(terms.model_dump(mode="json")) == terms


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("1 %", "say what"),
        ({}, "exactly one"),
        ({"std": 1, "half_width": 1}, "exactly one"),
        ({"expanded": 1}, "'k'"),
        ({"std": 1, "k": 2}, "'k'"),
        ({"half_width": 1, "distribution": "normal"}, "no half-width"),
        ({"std": "1 kg"}, "cannot be converted"),
        ({"std": -1}, "without a sign"),
        ({"std": True}, "not sizes"),
        ({"sdt": 1}, "'std'"),
        ({"std": 1, "dof": 0}, "dof"),
    ],
)
def test_an_unclear_term_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        Terms.parse({"venc": table})


def test_a_percentage_of_zero_is_refused():
    with pytest.raises(InputError, match=r"Reference pressure.*in Pa"):
        TypeB(std="1 %").line("Reference pressure", 0.0, "Pa", 1.0)
