"""Each script in configs/slurm, submitted as it is."""

import re
import socket
import ssl
import sys
from pathlib import Path

import pytest

from tests.compute import toy
from tests.compute.processes import ROOT, contents, wait_until
from uqflow.cli.app import run

SCAN = ROOT / "sample_data" / "mri-pipe.h5"
SMALL = ("--cpus-per-task=2", "--mem=2G")
FLAGS = ("--method", "mc", "--samples", "200", "--no-report")


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    output = tmp_path_factory.mktemp("plain") / "plain.h5"
    assert run(["mri-ut", str(SCAN), "-o", str(output), "--workers", "1", *FLAGS]) == 0
    return contents(output)


def log_of(job):
    return Path(f"uqflow-{job}.log").read_text()


def cluster_config(**changes):
    """The example, made small and kept on loopback."""
    text = (ROOT / "configs" / "slurm" / "cluster.toml").read_text()
    small = {"jobs": "2", "cores": "1", "memory": '"2 GiB"', "interface": '"lo"'}
    for key, value in (small | changes).items():
        text, found = re.subn(rf"(?m)^(# )?{key} = .*", f"{key} = {value}", text)
        assert found == 1
    Path("cluster.toml").write_text(text)
    return "--config", "cluster.toml"


@pytest.fixture
def toy_path(folder, slurm):
    """A PATH whose uqflow also knows the toy method, which can be held at a chosen block."""
    program = folder / "bin" / "uqflow"
    program.parent.mkdir()
    program.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m tests.compute.toy "$@"\n')
    program.chmod(0o755)
    toy.write_input(folder / "toy.h5")
    return f"{program.parent}:{slurm.environment['PATH']}"


def toy_blocks():
    log = Path("log")
    return [line.split() for line in log.read_text().splitlines()] if log.exists() else []


def test_the_daemons_listen_on_loopback_only(slurm):
    assert slurm.listening(slurm.daemons) == {"127.0.0.1"}


def test_one_node(slurm, expected):
    job = slurm.submit("one-node.sbatch", "mri-ut", SCAN, "-o", "my flow.h5", *FLAGS)
    assert slurm.statuses(job) == [0], log_of(job)
    assert contents("my flow.h5") == expected
    assert "Flow rate" in log_of(job) and "\x1b" not in log_of(job)


def test_a_job_that_cannot_fit_its_allocation_says_so(slurm, toy_path):
    words = ("toy", "toy.h5", "--megabytes", 600)
    job = slurm.submit("one-node.sbatch", *words, options=["--mem=500M"], PATH=toy_path)
    assert slurm.statuses(job) == [3]
    assert "its SLURM allocation is 500 MiB" in log_of(job)
    assert not toy_blocks()


def test_array(slurm, expected):
    inputs = [Path(f"day {day}") / SCAN.name for day in (1, 2)]
    for path in inputs:
        path.parent.mkdir()
        path.write_bytes(SCAN.read_bytes())
    Path("files.txt").write_text("".join(f"{path}\r\n" for path in inputs))
    words = ("array.sbatch", "mri-ut", "files.txt", *FLAGS)
    assert slurm.statuses(slurm.submit(*words, options=["--array=1-2", *SMALL])) == [0, 0]
    assert all(contents(path.with_suffix(".result.h5")) == expected for path in inputs)
    again = slurm.submit(*words, options=["--array=2-3", *SMALL])
    assert sorted(slurm.statuses(again)) == [0, 2]
    assert "exists already" in log_of(f"{again}_2")
    assert "no file on line 3" in log_of(f"{again}_3")


def test_the_gpu_script_is_accepted_and_never_falls_back_to_the_cpu(slurm, toy_path):
    program = Path("bin/uqflow")
    program.write_text(program.read_text().replace("exec", "CUDA_VISIBLE_DEVICES= exec"))
    job = slurm.submit("gpu.sbatch", "mri-ut", SCAN, PATH=toy_path)
    assert slurm.statuses(job) == [3]
    assert "--device gpu" in log_of(job)


def test_multi_node(slurm, expected, folder):
    words = ("mri-ut", SCAN, "-o", "flow.h5", *FLAGS, *cluster_config())
    job = slurm.submit("multi-node.sbatch", *words)
    assert slurm.statuses(job) == [0], log_of(job)
    assert contents("flow.h5") == expected
    assert "Traceback" not in log_of(job)
    wait_until(lambda: not slurm.queue(), 60)
    assert len(list(folder.glob("uqflow-logs/*.err"))) == 2
    assert not list(folder.glob(".*"))


def test_workers_need_the_runs_certificate_and_end_with_a_cancelled_job(slurm, toy_path, folder):
    Path("hold-sum-0-3").touch()
    words = ("toy", "toy.h5", *cluster_config(jobs=1, cores=2))
    job = slurm.submit("multi-node.sbatch", *words, PATH=toy_path)
    wait_until(lambda: "sum-0-3" in dict(toy_blocks()))
    pids = re.findall(r"(?m)^\s*(\d+)", slurm.ask("scontrol", "listpids"))
    assert slurm.listening(pids) == {"127.0.0.1"}
    (log,) = folder.glob("uqflow-logs/*.err")
    host, port = re.search(r"Registered to:\s+tls://(\S+):(\d+)", log.read_text()).groups()
    anonymous = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    anonymous.check_hostname, anonymous.verify_mode = False, ssl.CERT_NONE
    with (
        socket.create_connection((host, int(port)), timeout=20) as line,
        pytest.raises((ssl.SSLError, ConnectionError)),
        anonymous.wrap_socket(line) as secured,
    ):
        assert secured.recv(8) == b"", "the scheduler greeted a client without a certificate"
        raise ConnectionError
    slurm.ask("scancel", job)
    wait_until(lambda: not slurm.queue(), 25)
    assert "the same command goes on" in log_of(job)
    assert not list(folder.glob(".*"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"queue": '"absent"'}, "nvalid partition"),
        ({"job_script_prologue": '["exit 1"]'}, "jobs have ended"),
    ],
)
def test_workers_that_cannot_start_give_one_error(slurm, toy_path, change, message):
    words = ("toy", "toy.h5", "--quiet", *cluster_config(**change))
    job = slurm.submit("multi-node.sbatch", *words, PATH=toy_path)
    assert slurm.statuses(job) == [3], log_of(job)
    assert message in log_of(job) and len(log_of(job).splitlines()) == 1, log_of(job)


def test_requeue_on_the_time_limit(slurm, toy_path):
    plain = slurm.submit("one-node.sbatch", "toy", "toy.h5", "-o", "plain.h5", PATH=toy_path)
    assert slurm.statuses(plain) == [0]
    Path("log").unlink()
    Path("hold-sum-1-3").touch()
    # SLURM looks at time limits every 30 s, and may signal a minute early.
    limit = ["--time=3", "--signal=B:USR1@100", "--cpus-per-task=1"]
    job = slurm.submit("requeue.sbatch", "toy", "toy.h5", options=limit, PATH=toy_path)
    wait_until(lambda: slurm.show(job, "Restarts") == ["1"], 200)
    Path("hold-sum-1-3").unlink()
    assert slurm.statuses(job) == [0], log_of(job)
    assert "going back into the queue" in log_of(job) and "Resuming" in log_of(job)
    assert len(toy_blocks()) == 2 * toy.FRAMES * toy.BLOCKS + 1
    assert contents("toy.result.h5") == contents("plain.h5")


def test_a_job_that_fails_is_not_requeued(slurm):
    job = slurm.submit("requeue.sbatch", "mri-ut", "absent.h5")
    assert (slurm.statuses(job), slurm.show(job, "Restarts")) == ([2], ["0"])
