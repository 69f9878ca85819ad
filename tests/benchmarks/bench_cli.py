"""How long a user waits at the prompt."""

import sys

from tests.benchmarks.harness import Figure, run_measured
from tests.conftest import ROOT


def quickest(*arguments, repeats):
    return min(run_measured(sys.executable, *arguments)[0] for _ in range(repeats))


def bench_waiting(folder):
    bare = quickest("-c", "pass", repeats=5)
    time = quickest("-m", "uqflow", "--help", repeats=5)
    yield Figure("uqflow --help", time, "s", at_most=0.3, note=f"{time / bare:.1f} × bare Python")
    job = ("mri-ut", ROOT / "sample_data/mri-pipe.h5", "-o", folder / "r.h5", "--overwrite")
    time = quickest("-m", "uqflow", *job, "--quiet", repeats=3)
    imports = quickest("-c", "import uqflow.cli.mri_ut, uqflow.report.html", repeats=3)
    note = f"{time / imports:.1f} × its imports alone"
    yield Figure("The sample scan to its report, warm", time, "s", at_most=5, note=note)
