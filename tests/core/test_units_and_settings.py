import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from uqflow.core.errors import InputError
from uqflow.core.settings import MethodSettings
from uqflow.core.units import to_si, to_si_list
from uqflow.mri import MriSettings
from uqflow.piv import PivSettings


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("120 cm/s", "m s-1", 1.2),
        ("1.2", "m s-1", 1.2),
        ("6 L/min", "m3 s-1", 1e-4),
        ("0.998 g/cm^3", "kg m-3", 998),
        ("1 mm²/s", "m2 s-1", 1e-6),
        ("2e1µm", "m", 2e-5),
        ("50 %", "1", 0.5),
    ],
)
def test_values_with_units(text, unit, value):
    assert to_si(text, unit) == pytest.approx(value)


@pytest.mark.parametrize("text", ["1,5 mm", "mm", "3 s", "2 m**9**9**9", "1 furlongz", "1 2"])
def test_what_is_no_length_is_refused(text):
    with pytest.raises(InputError):
        to_si(text, "m")


def test_a_last_unit_serves_a_list():
    assert to_si_list("1, 2, 4 mm", "m") == pytest.approx([1e-3, 2e-3, 4e-3])
    with pytest.raises(InputError, match="some numbers only"):
        to_si_list("1 mm, 2", "m")


@given(st.text("1m/s*^-() e.%²", max_size=8))
def test_any_unit_text_is_a_number_or_an_input_error(text):
    try:
        assert to_si(f"2 {text}", "m") > 0
    except InputError as error:
        assert str(error).endswith(".")


@pytest.mark.parametrize(
    ("frames", "chosen"), [(":", range(5)), ("-2:", range(3, 5)), ("1:3", range(1, 3))]
)
def test_frames_are_a_python_slice(frames, chosen):
    assert MethodSettings(frames=frames).frame_range(5) == chosen


def test_help_imports_no_numerics():
    code = "import sys; from uqflow.cli.app import run; run(['--help']); print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "piv-pressure" in printed
    assert not {"numpy", "scipy", "numba", "h5py", "pydantic", "pint"} & set(printed.split())


@pytest.mark.parametrize(
    ("text", "unit"), [("0.5 px", "m"), ("1 pixel", "m"), ("0.1 px/s", "m s-1"), ("1 px2", "m2")]
)
def test_a_pixel_is_no_length(text, unit):
    with pytest.raises(InputError, match="no fixed size"):
        to_si(text, unit)


@pytest.mark.parametrize("text", ["1,5 mm", "1,5", "1,5e-3", "1,5, 2 mm"])
def test_a_decimal_comma_does_not_make_a_list(text):
    with pytest.raises(InputError, match="decimal comma"):
        MriSettings.parse({"pixel_size": text})
    with pytest.raises(InputError, match="decimal comma"):
        PivSettings.parse({"sides": {"x_max": {"pressure": text.replace("mm", "Pa")}}})


def test_lists_that_cannot_be_a_decimal_comma():
    settings = MriSettings(pixel_size="0.001,0.002", venc="1,2,3")
    assert (settings.pixel_size, settings.venc) == ((0.001, 0.002), (1, 2, 3))
    assert MriSettings(venc="1, 2").venc == MriSettings(venc="1 m/s,2 m/s").venc == (1, 2)
    assert PivSettings(probe="2,0").probe == [(2, 0)]


@pytest.mark.parametrize("typed", ["MC", "mc.", "ｍｃ", "mc\xa0"])
def test_a_choice_is_read_as_people_type_it(typed):
    assert MriSettings.parse({"method": typed}).method == "mc"
