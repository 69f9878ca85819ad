"""Every result of ``make demo`` holds its truth. ``make test-demo`` makes the results first."""

import json

import pytest

from tests.conftest import ROOT

SAMPLES = {
    "mri": "mri-pipe",
    "ptv": "vortex-ring",
    "piv": "lamb-oseen",
    "vessel-flow": "womersley",
    "vessel-pressure": "womersley",
}
# Of twenty honest 95% intervals one misses, so a measurand may lie just beyond its edge.
MOST_EN = 1.2


@pytest.mark.parametrize("name", SAMPLES)
def test_a_demo_result_holds_its_truth(uqflow, tmp_path, name):
    result, truth = ROOT / f"build/demo/{name}.h5", ROOT / f"sample_data/{SAMPLES[name]}.h5"
    uqflow("validate", result, "--truth", truth, "-o", "check.json", "--no-report")
    check = json.loads((tmp_path / "check.json").read_text())
    assert check["quantities"]
    assert check["measurands"] or name == "vessel-flow"  # which has no cross-section
    assert [
        key for key, each in check["quantities"].items() if each["verdict"] == "too small"
    ] == []
    assert [key for key, each in check["measurands"].items() if abs(each["en"]) > MOST_EN] == []
    assert "serious" not in json.loads(result.with_suffix(".json").read_text())["warning_levels"]
