import os
import sys
from collections import Counter

import pytest

from tests.compute import processes, toy


class Job:
    """The toy method on one input, in this process or in its own."""

    def __init__(self, folder, uqflow):
        self.folder, self.uqflow = folder, uqflow
        self.source = toy.write_input(folder / "in.h5")
        (folder / "out").mkdir()
        self.output = folder / "out" / "r.h5"

    def run(self, *flags, status=0):
        return self.uqflow("toy", *self._words(flags), status=status)

    def start(self, *flags, **options):
        command = (sys.executable, "-m", "tests.compute.toy", "toy")
        return processes.running(*command, *self._words(flags), **options)

    def _words(self, flags):
        return (self.source, "-o", self.output, "--workers", 1, *flags)

    def expected(self, *flags):
        """The contents after a plain run, which leaves no trace in the log."""
        other = self.folder / "plain.h5"
        self.run("-o", other, "--no-checkpoint", "--overwrite", *flags)
        (self.folder / "log").unlink()
        return processes.contents(other)

    def stop_at(self, block, *flags):
        self.mark(f"stop-{block}").touch()
        outcome = self.run(*flags, status=130)
        self.mark(f"stop-{block}").unlink()
        self.mark("log").unlink()
        return outcome

    def mark(self, name):
        return self.folder / name

    def log(self):
        lines = self.mark("log").read_text().splitlines() if self.mark("log").exists() else []
        return [tuple(line.split()) for line in lines]

    def ran(self):
        return Counter(block for block, _ in self.log())

    def files(self):
        return sorted(path.name for path in self.output.parent.iterdir())

    def contents(self):
        return processes.contents(self.output)


@pytest.fixture
def job(tmp_path, uqflow, monkeypatch):
    toy.install(monkeypatch.setitem)
    return Job(tmp_path, uqflow)


@pytest.fixture(autouse=True)
def outside_slurm(monkeypatch):
    for name in [name for name in os.environ if name.startswith("SLURM")]:
        monkeypatch.delenv(name)
