"""The docs' examples run, and an installed wheel works away from the checkout."""

import shutil
import subprocess
import sys

import pytest

from tests.conftest import ROOT
from tests.docs_examples import commands, listings


@pytest.mark.parametrize(
    "page",
    ["README.md", "docs/python.md", "docs/mri-ut.md", "docs/ptv-uq.md", "docs/piv-pressure.md"],
)
def test_a_pages_examples_run(uqflow, tmp_path, capsys, page):
    for folder in ("sample_data", "configs"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    for language, text in listings(ROOT / page):
        if language == "python":
            exec(text, {})
            assert capsys.readouterr().out
        for arguments in commands(text) if language == "sh" else ():
            uqflow(*arguments)
    assert list(tmp_path.glob("*.html"))


def test_a_wheel_without_extras_runs_each_method(tmp_path):
    def run(*command, status=0):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done.stderr

    shutil.copytree(ROOT / "uqflow", tmp_path / "source/uqflow")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path / "source")
    run(sys.executable, "-m", "venv", "env")
    run("env/bin/pip", "wheel", "--no-deps", "./source")
    shutil.rmtree(tmp_path / "source")
    run("env/bin/pip", "install", *tmp_path.glob("*.whl"))
    cases = {
        "mri-ut": ["mri-pipe"],
        "ptv-uq": ["vortex-ring", "--size", "128", "--ppp", "0.02"],
        "piv-pressure": ["lamb-oseen"],
    }
    for method, case in cases.items():
        run("env/bin/uqflow", "simulate", *case, "-o", f"{method}.h5")
        run("env/bin/uqflow", method, f"{method}.h5")
        assert "<img" in (tmp_path / f"{method}.result.html").read_text()
    again = ("env/bin/uqflow", "mri-ut", "mri-ut.h5", "--overwrite")
    assert "pip install" in run(*again, "--device", "gpu", status=3)
    assert "pip install" in run(
        *again, "--cluster", "slurm", "--config", ROOT / "configs/slurm/cluster.toml", status=3
    )
