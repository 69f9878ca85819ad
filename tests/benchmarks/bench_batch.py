"""What checkpoints and Dask cost, and what many nodes would gain."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.util import find_spec

import numpy as np

from tests.benchmarks.harness import Figure, Unavailable, best_time, run_measured
from tests.compute import processes
from uqflow.compute.blocks import Runner
from uqflow.compute.limits import available_cores

UQFLOW = (sys.executable, "-m", "uqflow")
CORES = min(available_cores(), 4)
SCAN = "mri-pipe --shape 128,128 --sampling 0.4"
PROFILED = {
    "mri-ut": ("mri-pipe --shape 64,64 --sampling 0.4", "--method mc --samples 4224"),
    "ptv-uq": ("vortex-ring --ppp 0.03 --frames 100", ""),
    "piv-pressure": ("lamb-oseen --size 128", "--steady --method mc --samples 2400"),
}


def simulated(folder, case):
    path = folder / f"{case.split()[0]}.h5"
    run_measured(*UQFLOW, "simulate", *case.split(), "-o", path)
    return path


def seconds(*command):
    began = time.perf_counter()
    done = subprocess.run([*map(str, command), "--overwrite"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return time.perf_counter() - began


@contextmanager
def local_cluster(folder):
    """One worker per core, under a nanny as 'dask worker' and SLURM jobs start them."""
    if find_spec("distributed") is None:
        raise Unavailable("dask.distributed is not installed")
    with ExitStack() as stack:
        address, _ = stack.enter_context(processes.dask_scheduler(folder))
        options = ("--nanny", "--nworkers", CORES)
        workers = stack.enter_context(processes.dask_worker(address, folder, *options))
        stack.callback(workers.wait, 30)
        stack.callback(os.kill, workers.pid, signal.SIGINT)
        processes.wait_for_workers(address, CORES)
        yield address


def bench_one_minute_job(folder):
    """Whole commands, with start-up and report. The Dask workers are fresh, but running."""
    job = (*UQFLOW, "mri-ut", simulated(folder, SCAN), "-o", folder / "r.h5", "--method", "mc")
    threads = partial(seconds, *job, "--workers", CORES, "--samples")
    threads(2)  # fills Numba's cache
    fixed, step = threads(2), 32 * CORES
    per_step = (threads(24 * step) - fixed) / 24
    samples = step * max(1, round((60 - fixed) / per_step))

    def on_dask():
        with local_cluster(folder) as address:
            return seconds(*job, "--samples", samples, "--cluster", address)

    # In turns, so that a slow spell of the machine hits all three.
    rounds = [(threads(samples, "--no-checkpoint"), threads(samples), on_dask()) for _ in range(2)]
    plain, saving, dask = np.min(rounds, axis=0)
    note = f"{saving:.1f} s and {plain:.1f} s; {samples} samples, {CORES} threads"
    yield Figure("mri-ut with checkpoints / without", saving / plain, at_most=1.03, note=note)
    note = f"{dask:.1f} s on {CORES} worker processes"
    yield Figure("mri-ut on Dask / on threads", dask / saving, at_most=1.15, note=note)


def measured_link(folder):
    from tests.benchmarks.batch_projection import Link
    from uqflow.compute import cluster
    from uqflow.compute.payloads import Needs

    needs = Needs.of("cpu")

    def time_of(size, count):
        work = partial(_zeros, size)
        return best_time(lambda: sum(map(len, runner.map("Link", work, count))), 2) / count

    with local_cluster(folder) as address, cluster.connect(address, needs, print) as workers:
        runner, grouping = Runner(cluster=workers), cluster.group_size
        cluster.group_size = lambda *arguments: 1
        per_task, per_large = time_of(1, 200), time_of(2**24, 24)
        cluster.group_size = grouping
    return Link(per_task, 2**24 / (per_large - per_task))


def _zeros(size, block):
    return np.zeros(size, np.uint8)


def bench_many_nodes(folder):
    if find_spec("distributed") is None:
        raise Unavailable("dask.distributed is not installed")
    from tests.benchmarks.batch_projection import CORE_HOURS, CORES_PER_NODE, Profile

    link = measured_link(folder)
    yield Figure("Dask: one empty task", 1e3 * link.seconds_per_task, "ms")
    yield Figure("Dask: results taken, over loopback", link.bytes_per_second / 1e6, "MB/s")
    for method, (case, flags) in PROFILED.items():
        job = (method, simulated(folder, case), "-o", folder / "r.h5", "--no-report")
        job += tuple(flags.split())
        seconds(*UQFLOW, *job, *(("--frames", ":2") if method == "ptv-uq" else ("--samples", 20)))
        program = (sys.executable, "-m", "tests.benchmarks.batch_profile", folder / "profile.json")
        wall = seconds(*program, *job)
        profile = Profile(wall, **json.loads((folder / "profile.json").read_text()))
        share = 100 * profile.checkpoint / wall
        yield Figure(
            f"{method}: time in checkpoints", share, "%", at_most=3, note=f"of {wall:.1f} s"
        )
        yield Figure(f"{method}: serial share", 100 * profile.serial_share, "%")
        work, taking = profile.per_block("work"), 1e3 * profile.per_block("taking")
        note = f"computed in {work:.2f} s, taken in {taking:.1f} ms"
        yield Figure(f"{method}: one block", profile.per_block("bytes") / 1e6, "MB", note=note)
        for nodes in (1, 8, 64):
            name = f"{method}: PROJECTED {CORE_HOURS} core-hours, {nodes} × {CORES_PER_NODE} cores"
            yield Figure(name, profile.projected(nodes, link) / 60, "min")
