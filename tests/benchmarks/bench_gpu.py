"""Each method's whole job on a GPU against all cores of the CPU. ``make test-gpu`` ends with it."""

import json
import sys

from tests.benchmarks.harness import Figure, Unavailable, run_measured
from uqflow.compute.device import open_device
from uqflow.compute.errors import ResourceError
from uqflow.compute.limits import available_cores

JOBS = {
    "mri-ut": ("mri-pipe --shape 256,256 --coils 8 --sampling 0.4", ""),
    "piv-uq": ("piv-images --size 1024 --pairs 16", ""),
    "piv-pressure": ("lamb-oseen --size 256", "--method mc --samples 2000"),
}


def speed_ups(run, jobs, folder):
    """``run`` takes a command's words and returns its time. Each job runs once to warm up."""
    source, output = folder / "in.h5", folder / "out.h5"
    for method, (case, flags) in jobs.items():
        run("simulate", *case.split(), "-o", source, "--overwrite")
        job = (
            method,
            source,
            *flags.split(),
            "-o",
            output,
            "--overwrite",
            "--no-report",
            "--quiet",
        )
        cpu, gpu = (min(run(*job, "--device", each) for _ in range(2)) for each in ("cpu", "gpu"))
        used = json.loads(output.with_suffix(".json").read_text())["findings"]["device"]
        note = f"{gpu:.1f} s on the {used}, {cpu:.1f} s on {available_cores()} cores"
        yield Figure(f"{method}, faster with --device gpu", cpu / gpu, note=note)


def bench_each_method(folder):
    try:
        open_device("gpu")
    except ResourceError as error:
        raise Unavailable(error) from None
    yield from speed_ups(
        lambda *words: run_measured(sys.executable, "-m", "uqflow", *words)[0], JOBS, folder
    )
