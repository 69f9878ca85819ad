"""The docs' examples run, and an installed wheel works away from the checkout."""

import os
import shutil
import subprocess
import sys
import tomllib

import pytest

from tests.conftest import ROOT
from tests.docs_examples import commands, listings

ALONE = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/python.md",
        "docs/mri-ut.md",
        "docs/ptv-uq.md",
        "docs/piv-pressure.md",
        "docs/piv-uq.md",
        "docs/derive.md",
    ],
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
    assert list(tmp_path.glob("*.h5"))


def installed_wheel(tmp_path, *pins):
    """Install the project without extras; returns a function that runs a command there."""

    def run(*command, status=0):
        done = subprocess.run(command, cwd=tmp_path, env=ALONE, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done.stderr

    shutil.copytree(ROOT / "uqflow", tmp_path / "source/uqflow")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path / "source")
    run(sys.executable, "-m", "venv", "env")
    run("env/bin/pip", "wheel", "--no-deps", "./source")
    shutil.rmtree(tmp_path / "source")
    run("env/bin/pip", "install", *tmp_path.glob("*.whl"), *pins)
    return run


def run_each_method(run, tmp_path):
    cases = {
        "mri-ut": ["mri-pipe"],
        "ptv-uq": ["vortex-ring", "--size", "128", "--ppp", "0.02"],
        "piv-uq": ["piv-images"],
        "piv-pressure": ["lamb-oseen"],
    }
    for method, case in cases.items():
        run("env/bin/uqflow", "simulate", *case, "-o", f"{method}.h5")
        run("env/bin/uqflow", method, f"{method}.h5")
        assert "<img" in (tmp_path / f"{method}.result.html").read_text()
    run("env/bin/uqflow", "derive", "piv-uq.result.h5", "vorticity", "-o", "derived.h5")


def test_a_wheel_without_extras_runs_each_method(tmp_path):
    run = installed_wheel(tmp_path)
    run_each_method(run, tmp_path)
    again = ("env/bin/uqflow", "mri-ut", "mri-ut.h5", "--overwrite")
    assert "pip install" in run(*again, "--device", "gpu", status=3)
    assert "pip install" in run(
        *again, "--cluster", "slurm", "--config", ROOT / "configs/slurm/cluster.toml", status=3
    )


def test_the_main_jobs_run_on_the_lowest_versions_allowed(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lowest = [each.replace(">=", "==") for each in project["dependencies"]]
    run = installed_wheel(tmp_path, *lowest)
    run_each_method(run, tmp_path)
    run(
        "env/bin/python",
        "-W",
        "error::UserWarning",
        "-c",
        "import nibabel, pydicom, skimage.measure",
    )
