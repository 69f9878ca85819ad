import shutil
import subprocess

import numpy as np
import pytest

from uqflow.core.result import Label, Result
from uqflow.formats.result import create_result, open_result
from uqflow.uncertainty.measurand import BudgetLine, evaluate


def fill(result):
    result.put("x", Label(("x",), "m", "position"), [0.0, 1.0])
    result.allocate("p", Label(("t", "x"), "Pa", "pressure"), (2, 2))[1] = [3, 4]
    for rows in (0, 2, 1):
        result.append("group/seen", Label(("row", "axis"), "1", "flag"), np.ones((rows, 3), bool))
    result.measurands["q"] = evaluate(1.0, "m", [BudgetLine("noise", "A", 0.1, "m")], 0.95)
    return result


def test_a_file_holds_what_memory_does(tmp_path):
    expected = fill(Result("mri-ut"))
    with create_result(tmp_path / "r.h5", "mri-ut") as result:
        fill(result)
    with open_result(tmp_path / "r.h5") as found:
        assert (found.labels, found.measurands) == (expected.labels, expected.measurands)
        for name in expected.labels:
            np.testing.assert_array_equal(found[name], expected[name], strict=True)
        np.testing.assert_array_equal(found["p"], [[np.nan, np.nan], [3, 4]])


@pytest.mark.parametrize(
    ("tool", "line"), [("ncdump", "double p(t, x)"), ("h5dump", 'DATASET "p"')]
)
def test_the_formats_own_tools_read_it(tmp_path, tool, line):
    if not shutil.which(tool):
        pytest.skip(f"{tool} is not installed")
    with create_result(tmp_path / "r.h5", "mri-ut") as result:
        fill(result)
    dump = subprocess.run([tool, tmp_path / "r.h5"], capture_output=True, text=True, check=True)
    assert line in dump.stdout
