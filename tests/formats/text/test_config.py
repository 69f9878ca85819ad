import pytest

from uqflow.core.errors import InputError
from uqflow.formats.text.config import read_config

KNOWN = ("venc", "steady", "pixel_size", "lambda_tv", "recon", "flow_component")


def read(tmp_path, text, warn=print):
    (tmp_path / "c.toml").write_text(text, encoding="utf-8")
    return read_config(tmp_path / "c.toml", KNOWN, warn)


@pytest.mark.parametrize(
    "line",
    [
        "Venc: 150 cm/s",
        "VENC 150 cm/s",
        "Velocity encoding: 150 cm/s",
        "Velocity encoding 150 cm/s",
        "Pixel size 2 x 2 millimetres",
        "Steady",
        "Use recon direct please",
        "Lambda-TV is 0.02 for this scan",
        "Order 4",
    ],
)
def test_a_first_line_that_could_be_a_setting_is_refused(tmp_path, line):
    with pytest.raises(InputError, match=r"line 1: .* is not valid TOML"):
        read(tmp_path, f"{line}\nseed = 1\n")


def test_a_title_is_skipped_aloud(tmp_path):
    said = []
    assert read(tmp_path, "Run 12, channel flow 2024\nseed = 1\n", said.append) == {"seed": 1}
    assert len(said) == 1 and "'Run 12, channel flow 2024' is taken for a title" in said[0]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (r'"C:\temp\new.h5"', r"C:\temp\new.h5"),
        (r"“C:\temp\new.h5”", r"C:\temp\new.h5"),
        (r'"C:\\temp\\new.h5"', r"C:\temp\new.h5"),
        (r'"out\sample.h5"', r"out\sample.h5"),
    ],
)
def test_a_windows_path_keeps_its_backslashes(tmp_path, written, meant):
    assert read(tmp_path, f"```toml\noutput = {written}\n```\n") == {"output": meant}
