"""What `make reproduce` would run. The runs themselves are too long for this suite."""

import os
import shutil
import subprocess
import time

import pytest

from tests.conftest import ROOT


@pytest.fixture
def make(tmp_path):
    """Make, in a copy of the project whose targets have all been marked as built."""
    skipped = shutil.ignore_patterns("__pycache__")
    for folder in ("uqflow", "configs", "docs/reproduce"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=skipped)
    for name in ("Makefile", "pyproject.toml"):
        shutil.copy2(ROOT / name, tmp_path)
    for folder in (".venv", *(f"build/reproduce/{paper}" for paper in ("mri", "ptv", "piv"))):
        (tmp_path / folder).mkdir(parents=True)

    def run(option):
        command, environment = ["make", option, "reproduce"], {"PATH": os.environ["PATH"]}
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    assert run("--touch").returncode == 0
    return run


def test_a_second_call_does_nothing(make):
    assert make("--question").returncode == 0


@pytest.mark.parametrize(
    ("edited", "reruns"),
    [("docs/reproduce/mri_figures.py", False), ("uqflow/mri/analysis.py", True)],
)
def test_only_what_is_stale_is_rebuilt(make, tmp_path, edited, reruns):
    os.utime(tmp_path / edited, (time.time() + 60,) * 2)
    planned = make("--dry-run").stdout
    assert "mri_figures.py" in planned and "page.py" in planned
    assert ("uqflow mri-ut" in planned) == reruns
    assert "uqflow ptv-uq" not in planned and "uqflow piv-pressure" not in planned
