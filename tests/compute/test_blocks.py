import operator
import threading
import time
from functools import partial

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from uqflow.compute.blocks import Runner, block_rng
from uqflow.compute.checkpoint import Checkpoint
from uqflow.compute.device import Device
from uqflow.compute.errors import ResourceError

MIB = 2**20


def test_a_blocks_random_numbers_are_those_of_its_seed_sequence():
    expected = np.random.default_rng(np.random.SeedSequence(7).spawn(4)[3]).random(5)
    assert np.array_equal(block_rng(7, 3).random(5), expected)


@pytest.mark.parametrize("workers", [1, 4])
def test_results_are_merged_in_block_order_however_they_finish(workers):
    def late_first(block):
        time.sleep(0.002 * (9 - block))
        return str(block)

    assert Runner(workers).reduce("Joining", late_first, 10, operator.add) == "0123456789"
    assert list(Runner(workers).map("Nothing", late_first, 0)) == []


def test_only_a_few_results_are_held_at_a_time():
    begun = []
    for block, _ in enumerate(Runner(3).map("Counting", begun.append, 100)):
        assert len(begun) <= block + 6


def blas_threads(block=0):
    return {library["num_threads"] for library in threadpool_info()}


def test_blas_keeps_to_one_thread_in_overlapping_stages_and_is_then_released():
    with threadpool_limits(2):
        first, second = (Runner(n).map("Asking", blas_threads, 2) for n in (1, 2))
        assert [next(first), next(second), *first, *second] == [{1}] * 4
        assert blas_threads() == {2}


@pytest.fixture
def allocation(monkeypatch):
    """A job with 1100 MiB, of which it uses 100."""
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1100")
    monkeypatch.setattr("psutil.Process.memory_info", lambda self: (100 * MIB, 100 * MIB))


@pytest.mark.parametrize(("megabytes", "at_once"), [(10, 4), (350, 2), (850, 1)])
def test_fewer_blocks_run_at_once_where_memory_is_short(allocation, megabytes, at_once):
    together = threading.Barrier(at_once, timeout=30)

    def meet(block):
        together.wait()
        return threading.get_ident()

    assert len(set(Runner(4).map("Meeting", meet, 8, megabytes * MIB))) == at_once


def test_a_block_that_cannot_fit_is_refused_before_it_starts(allocation):
    with pytest.raises(ResourceError, match=r"needs about 2\.2 GiB, but its SLURM .* is 1\.1 GiB"):
        Runner().map("Solving", pytest.fail, 3, memory=2048 * MIB)


def test_batches_share_half_of_the_memory(allocation):
    def batch(block):
        return Device().batch_size(10 * MIB, 64)

    assert [set(Runner(n).map("Sizing", batch, 8)) for n in (1, 5)] == [{55}, {11}]
    assert Device().batch_size(MIB, 64) == 64


@pytest.fixture
def resumed(tmp_path):
    """Makes runners, each of which finds the checkpoint of those before."""
    opened = []

    def runner(warn=pytest.fail):
        opened.append(Checkpoint(tmp_path / "r.h5", "ab" * 32, warn))
        return Runner(checkpoint=opened[-1])

    yield runner
    for checkpoint in opened:
        checkpoint.close()


def test_a_total_that_was_interrupted_in_the_middle_of_a_merge_is_not_saved(resumed):
    def ones(block):
        return np.ones(2)

    fail_at = [4]

    def merge(total, more):
        total[0] += more[0]
        if total[0] in fail_at:
            raise KeyboardInterrupt
        total[1] += more[1]
        return total

    with pytest.raises(KeyboardInterrupt):
        resumed().reduce("Adding", ones, 6, merge)
    fail_at.clear()
    assert resumed().reduce("Adding", ones, 6, merge).tolist() == [6, 6]


def test_a_reduction_saves_its_total_and_not_its_blocks(resumed, tmp_path):
    resumed().reduce("Adding", lambda block: np.ones(1000), 50, operator.add)
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 2 * 8000


def test_a_result_is_saved_before_its_taker_can_change_it(resumed):
    for _ in range(2):
        for values in resumed().map("Making", partial(np.full, 3), 2):
            assert values.max() <= 1
            values += 10


def test_a_stage_that_is_reached_in_another_state_is_computed_again(resumed):
    def stages(scale):
        runner = resumed()
        return [list(runner.map("Scaling", partial(np.multiply, x), 2))[1] for x in (1.0, scale)]

    assert (stages(2.0), stages(3.0)) == ([1, 2], [1, 3])


def test_a_result_that_cannot_be_stored_is_said_so_once_and_computed_again(resumed):
    warnings = []
    for _ in range(2):
        assert list(resumed(warnings.append).map("Sets", lambda b: {b}, 2)) == [{0}, {1}]
    assert warnings == ["Some blocks are left out of the checkpoint: a set cannot be stored."] * 2


def test_a_stage_without_blocks_reports_no_progress():
    seen = []
    assert list(Runner(progress=seen.append).map("Nothing", abs, 0)) == []
    assert seen == []
