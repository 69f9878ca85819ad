import pytest
from pytest import approx

from uqflow.core.errors import InputError
from uqflow.core.units import conversion_factor
from uqflow.formats.text.headings import Heading, split_heading


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("value (L/min)", ("value", "L/min")),
        ("Flow rate [m³/h]", ("Flow_rate", "m³/h")),
        ("value / (L/min)", ("value", "L/min")),
        ("value / L min-1", ("value", "L min-1")),
        ("value in mL/s", ("value", "mL/s")),
        ("t （ms）", ("t", "ms")),
        ("t_ms", ("t", "ms")),
        ("t/s", ("t", "s")),
        ("p_mbar", ("p", "mbar")),
        ("dp_inH2O", ("dp", "inH2O")),
        ("Q_L_min", ("Q", "L/min")),
        ("flow_m3h", ("flow", "m3/h")),
        ("u_m_per_s", ("u", "m/s")),
        ("p_std_kPa", ("p_std", "kPa")),
        ("flow_rate_std", ("flow_rate_std", "")),
        ("frame [-]", ("frame", "")),
        ("u (m/s)", ("u", "m/s")),
        ("u(reference) [kg/s]", ("u_reference", "kg/s")),
        ("U (k=2)", ("U", "", 2)),
        ("U (L/min, k = 2,5)", ("U", "L/min", 2.5)),
        ("U (k=2, 95 %) [%]", ("U", "%", 2)),
    ],
)
def test_a_heading_falls_into_name_and_unit(text, expected):
    assert split_heading(text) == Heading(*expected)


@pytest.mark.parametrize(
    ("unit", "target", "factor"),
    [
        ("mmH2O", "Pa", 9.80665),
        ("cm H₂O", "Pa", 98.0665),
        ("inWC", "Pa", 249.08891),
        ("MMHG", "Pa", 133.322387),
        ("psig", "Pa", 6894.7573),
        ("mbarg", "Pa", 100),
        ("PA", "Pa", 1),
        ("Kpa", "Pa", 1e3),
        ("MPa", "Pa", 1e6),
        ("ML/MIN", "m3 s-1", 1e-6 / 60),
        ("L/Min", "m3 s-1", 1e-3 / 60),
        ("ML/h", "m3 s-1", 1e3 / 3600),
        ("LPM", "m3 s-1", 1e-3 / 60),
        ("cfm", "m3 s-1", 0.3048**3 / 60),
    ],
)
def test_the_laboratorys_units(unit, target, factor):
    assert conversion_factor(unit, target) == approx(factor)


@pytest.mark.parametrize(("unit", "target"), [("MPA", "Pa"), ("mpa", "Pa"), ("gpm", "m3 s-1")])
def test_a_unit_with_two_meanings_is_refused(unit, target):
    with pytest.raises(InputError):
        conversion_factor(unit, target)
