import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from uqflow.cli.app import run

ROOT = Path(__file__).parent.parent

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@dataclass
class Outcome:
    status: int
    stdout: str
    stderr: str


@pytest.fixture
def uqflow(capsys, tmp_path, monkeypatch):
    """Run a command line in this process, in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments, status=0):
        capsys.readouterr()
        outcome = Outcome(run([str(argument) for argument in arguments]), *capsys.readouterr())
        assert outcome.status == status, outcome.stderr
        return outcome

    return invoke


@pytest.fixture(scope="session")
def real_data():
    folder = ROOT / os.environ.get("UQFLOW_REAL_DATA", "../shared/data")
    if not folder.is_dir():
        pytest.skip("no third-party measurements: set UQFLOW_REAL_DATA to their folder")
    return folder.resolve()
