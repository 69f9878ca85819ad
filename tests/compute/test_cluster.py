import os
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import pytest

from tests.compute import processes, toy
from tests.compute.processes import dask_scheduler, dask_worker, wait_for_workers, wait_until
from uqflow.compute.blocks import Runner
from uqflow.compute.errors import ResourceError
from uqflow.core.errors import InputError

distributed = pytest.importorskip("distributed")
from uqflow.compute import cluster, payloads  # noqa: E402

PINNED = ("--preload", "tests.compute.pin_worker")


@pytest.fixture(autouse=True)
def pinned(monkeypatch):
    monkeypatch.setattr(payloads, "code_digest", toy.pinned_digest)


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    """A scheduler and two workers of 1 GiB, each in its own process."""
    folder = tmp_path_factory.mktemp("dask")
    with ExitStack() as stack:
        address, _ = stack.enter_context(dask_scheduler(folder))
        for _ in range(2):
            stack.enter_context(dask_worker(address, folder, *PINNED, "--memory-limit", "1GiB"))
        wait_for_workers(address, 2)
        yield address


@pytest.fixture
def runner(address):
    with cluster.connect(address, payloads.Needs.of("cpu"), lambda seconds: None) as workers:
        yield Runner(cluster=workers)


def in_background(function):
    pool = ThreadPoolExecutor(1)
    future = pool.submit(function)
    pool.shutdown(wait=False)
    return future


def test_separate_processes_change_no_bit(job, address):
    job.run("--cluster", address, "--pause", 0.01)
    assert len({process for _, process in job.log()}) == 2
    assert job.contents() == job.expected("--pause", 0.01)


def test_a_local_run_is_resumed_on_a_cluster_named_in_the_config(job, address):
    job.stop_at("sum-0-5")
    job.mark("c.toml").write_text(f'cluster = "{address}"')
    job.run("--config", job.mark("c.toml"))
    assert job.ran().total() == 19
    assert job.contents() == job.expected()


def test_a_killed_worker_costs_only_its_blocks(job, address, tmp_path):
    expected = job.expected()
    holds = [job.mark(f"hold-sum-0-{block}") for block in range(3)]
    for hold in holds:
        hold.touch()
    with dask_worker(address, tmp_path, *PINNED) as victim:
        wait_for_workers(address, 3)

        def kill_in_mid_block():
            def held():
                mine = [block for block, pid in job.log() if pid == str(victim.pid)]
                return [block for block in mine if job.mark(f"hold-{block}").exists()]

            try:
                (block,) = wait_until(held, 30)
                victim.kill()
                return block
            finally:
                for hold in holds:
                    hold.unlink()

        killing = in_background(kill_in_mid_block)
        job.run("--cluster", address)
    # Dask may have let it finish a later block first, whose result died with it.
    its_own = {block for block, pid in job.log() if pid == str(victim.pid) and "sum-0" in block}
    repeated = {block for block, times in job.ran().items() if times > 1}
    assert {killing.result()} <= repeated <= its_own
    assert job.contents() == expected


@dataclass
class Lookup:
    table: np.ndarray
    offset: int

    def __call__(self, block):
        return self.table[block + self.offset], self.table.strides


def test_a_large_input_reaches_each_worker_once_for_all_stages(runner, address):
    table = np.arange(2e6)[::2]

    def received(client):
        logs = client.run(lambda dask_worker: list(dask_worker.transfer_incoming_log))
        return sum(entry["total"] for log in logs.values() for entry in log)

    with distributed.Client(address, set_as_default=False) as client:
        before = received(client)
        for offset in range(3):
            found = list(runner.map("Lookup", Lookup(table, offset), 30))
            assert found == [(2 * (block + offset), (16,)) for block in range(30)]
            client.amm.run_once()  # drops the copies that no task waits for
        assert received(client) - before == pytest.approx(table.nbytes, rel=0.02)


def test_a_stage_of_one_block_runs_on_the_cluster_and_a_serial_step_here(runner):
    assert list(runner.map("One", lambda block: os.getpid(), 1)) != [os.getpid()]
    assert runner.once("Serial", os.getpid) == os.getpid()


def refuse(block):
    if block == 3:
        raise InputError("frame 3 is empty")
    return block


def test_an_error_in_a_block_arrives_as_itself_and_in_order(runner):
    taken = []
    with pytest.raises(InputError, match="frame 3 is empty"):
        taken.extend(runner.map("Refusing", refuse, 40))
    assert taken == [0, 1, 2]


def test_a_block_too_large_for_the_workers_is_refused(job, address):
    errors = job.run("--cluster", address, "--megabytes", 2000, status=3).stderr
    assert "the worker's memory limit is 1.0 GiB" in errors
    assert not job.ran()


def test_workers_with_other_code_are_refused(job, address, monkeypatch):
    monkeypatch.setattr(payloads, "code_digest", lambda: "later")
    assert "from the same installation" in job.run("--cluster", address, status=3).stderr


def test_a_worker_that_sees_another_input_or_none_says_so(address, tmp_path):
    source = toy.write_input(tmp_path / "in.h5")
    read = toy.read(source).__getitem__
    with cluster.connect(address, payloads.Needs.of("cpu", [source]), print) as workers:
        toy.write_input(source, seed=1)
        with pytest.raises(ResourceError, match="is another file than ours"):
            list(Runner(cluster=workers).map("Reading", read, 2))
        source.unlink()
        with pytest.raises(ResourceError, match=r"cannot read .* that the nodes share"):
            list(Runner(cluster=workers).map("Reading", read, 2))
        assert list(Runner(cluster=workers).map("Not reading", abs, 2)) == [0, 1]


def test_a_worker_without_a_gpu_never_falls_back_to_its_cpu(address):
    with distributed.Client(address, set_as_default=False) as client:
        client.run(lambda: __import__("os").environ.update(CUDA_VISIBLE_DEVICES=""))
    with (
        cluster.connect(address, payloads.Needs.of("gpu"), lambda seconds: None) as workers,
        pytest.raises(ResourceError, match=r"A Dask worker on .*--device gpu"),
    ):
        list(Runner(cluster=workers).map("Anything", abs, 4))


@pytest.mark.parametrize("silent", [False, True], ids=["closed", "silent"])
def test_an_unreachable_scheduler_gives_status_3(job, monkeypatch, silent):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1] if silent else processes.closed_port()
        began = time.monotonic()
        errors = job.run("--cluster", f"tcp://127.0.0.1:{port}", status=3).stderr
    assert time.monotonic() - began < 20  # Dask's own patience is 30 s
    assert errors.startswith(f"Error: Cannot reach a Dask scheduler at tcp://127.0.0.1:{port}")
    assert job.files() == []


def test_no_workers_and_then_a_lost_scheduler_keep_the_work(job, tmp_path):
    job.mark("c.toml").write_text("[cluster]\nworker_timeout = 0.3")
    job.mark("hold-draw-1-0").touch()
    with dask_scheduler(tmp_path) as (address, scheduler):
        errors = job.run("--cluster", address, "--config", job.mark("c.toml"), status=3).stderr
        assert "no worker for 0.3 s" in errors
        with dask_worker(address, tmp_path, *PINNED):
            in_background(lambda: wait_until(lambda: job.ran()["draw-1-0"]) and scheduler.kill())
            assert "Lost the Dask scheduler" in job.run("--cluster", address, status=3).stderr
    job.mark("hold-draw-1-0").unlink()
    job.mark("log").unlink()
    job.run()
    assert job.ran().total() == 2 * toy.BLOCKS


@pytest.mark.parametrize(
    ("seconds", "size", "left", "threads", "expected"),
    [
        (np.inf, 0, 1000, 2, 1),  # nothing is known yet
        (0.01, 100, 1000, 2, 50),
        (0.01, 2**24, 1000, 2, 2),
        (0.01, 100, 20, 2, 5),
        (1.0, 100, 10**6, 2000, 20),
    ],
)
def test_short_blocks_travel_in_groups(seconds, size, left, threads, expected):
    assert cluster.group_size(seconds, size, left, threads) == expected
