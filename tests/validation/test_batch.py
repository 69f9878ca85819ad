"""Every way of running gives the same bits, for each method, in separate processes."""

import signal
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from tests.compute import processes
from tests.compute.processes import contents, running, wait_until

RUNS = {
    "mri-ut": (
        "mri-pipe --shape 32,32 --sampling 0.5 --coils 2 --frames 3",
        "mri-ut --samples 128",
    ),
    "mri-mc": ("mri-pipe --shape 8,24,24 --components 3", "mri-ut --method mc --samples 300"),
    "mri-linear": ("mri-pipe --shape 32,32 --sampling 0.5", "mri-ut --method linear --samples 128"),
    "piv-exact": ("convected-eddies --size 8 --frames 8", "piv-pressure --method exact"),
    "piv-mc": (
        "convected-eddies --size 7 --frames 5",
        "piv-pressure --method mc --samples 20 --prior solenoidal --acceleration lagrangian",
    ),
    "piv-one-frame": ("lamb-oseen --size 48", "piv-pressure --steady --method mc --samples 6000"),
    "derive": ("convected-eddies --size 8 --frames 12", "derive --quantities vorticity,statistics"),
    "ptv": ("vortex-ring --size 96 --ppp 0.02 --frames 30", "ptv-uq"),
}


def uqflow(*words, module="uqflow", env=None):
    command = [sys.executable, "-m", module, *map(str, words)]
    return subprocess.run(
        command, env=env or processes.environment(), capture_output=True, text=True, check=False
    )


def counted(number, last, *words):
    return uqflow(number, last, *words, module="tests.compute.counted")


@dataclass
class Reference:
    words: list
    contents: dict
    blocks: int


@pytest.fixture(scope="module", params=RUNS)
def reference(request, tmp_path_factory):
    """One worker, with no checkpoint."""
    folder = tmp_path_factory.mktemp(request.param)
    case, (method, *flags) = (text.split() for text in RUNS[request.param])
    assert uqflow("simulate", *case, "-o", folder / "in.h5").returncode == 0
    words = [method, folder / "in.h5", *flags, "--no-report"]
    done = counted(0, 0, *words, "-o", folder / "r.h5", "--workers", 1, "--no-checkpoint")
    assert done.returncode == 0, done.stderr
    return Reference(words, contents(folder / "r.h5"), int(done.stdout.split()[-1]))


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    with ExitStack() as stack:
        address, _ = stack.enter_context(processes.dask_scheduler(folder))
        for threads in (1, 2):
            stack.enter_context(processes.dask_worker(address, folder, "--nthreads", threads))
        processes.wait_for_workers(address, 2)
        yield address


def check(done, output, reference):
    assert done.returncode == 0, done.stderr
    assert "left out of the checkpoint" not in done.stderr
    assert contents(output) == reference.contents
    assert sorted(path.name for path in output.parent.iterdir()) == ["r.h5", "r.json"]


def test_two_workers(reference, tmp_path):
    output = tmp_path / "r.h5"
    # As many SLURM scripts do; it must not reach BLAS.
    env = processes.environment(OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2")
    check(uqflow(*reference.words, "-o", output, "--workers", 2, env=env), output, reference)


def test_a_dask_cluster(reference, address, tmp_path):
    output = tmp_path / "r.h5"
    check(uqflow(*reference.words, "-o", output, "--cluster", address), output, reference)


def test_terminated_then_killed_then_resumed(reference, tmp_path):
    output, third = tmp_path / "r.h5", reference.blocks // 3
    words = (*reference.words, "-o", output)
    assert third >= 1
    assert counted(signal.SIGTERM.value, third, *words, "--workers", 2).returncode == 143
    assert counted(signal.SIGKILL.value, third, *words, "--workers", 1).returncode == -9
    assert not output.exists()
    done = counted(0, 0, *words, "--workers", 2)
    check(done, output, reference)
    assert int(done.stdout.split()[-1]) == reference.blocks - 2 * third


@pytest.mark.parametrize("reference", ["mri-ut"], indirect=True)
def test_a_dask_worker_that_is_killed(reference, address, tmp_path, tmp_path_factory):
    from distributed import Client

    output = tmp_path / "r.h5"
    command = (sys.executable, "-m", "uqflow", *reference.words, "-o", output, "--cluster", address)
    with (
        processes.dask_worker(address, tmp_path_factory.mktemp("victim"), "--name", "v") as victim,
        Client(address, set_as_default=False) as client,
    ):
        client.wait_for_workers(3, timeout=120)
        workers = client.scheduler_info(-1)["workers"]
        (own,) = (place for place, worker in workers.items() if worker["name"] == "v")
        with running(*command) as job:
            wait_until(lambda: "blocks" in str(client.processing([own])), process=job)
            victim.kill()
            out, errors = job.communicate()
    check(subprocess.CompletedProcess(command, job.returncode, out, errors), output, reference)


@pytest.mark.parametrize("reference", ["mri-mc"], indirect=True)
def test_jobs_that_start_at_once_on_an_empty_numba_cache(reference, tmp_path):
    env = processes.environment(NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    outputs = [tmp_path / f"{job}.h5" for job in range(4)]
    command = (sys.executable, "-m", "uqflow", *reference.words, "--workers", 1, "-o")
    with ExitStack() as stack:
        jobs = [stack.enter_context(running(*command, path, env=env)) for path in outputs[:-1]]
        assert all(job.communicate() and job.returncode == 0 for job in jobs)
    cached = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}
    assert uqflow(*command[3:], outputs[-1], env=env).returncode == 0
    assert cached and cached == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}
    assert all(contents(path) == reference.contents for path in outputs)
