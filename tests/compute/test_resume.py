import signal
import time

import h5py
import pytest

from tests.compute import toy
from tests.compute.processes import wait_until
from uqflow.cli import resuming
from uqflow.compute import checkpoint

FINISHED = ["r.h5", "r.html", "r.json"]
EVERY_BLOCK = 2 * toy.FRAMES * toy.BLOCKS


def journal(job):
    (path,) = (p for p in checkpoint.checkpoints_of(job.output) if "total" not in p.name)
    return path


def test_threads_change_no_bit(job):
    job.run("--workers", 3)
    assert job.contents() == job.expected()
    assert job.files() == FINISHED


@pytest.mark.parametrize(
    ("block", "left"), [("draw-0-3", 29), ("sum-0-5", 19), ("draw-1-0", 16), ("sum-1-7", 1)]
)
def test_the_same_command_does_only_what_is_left(job, block, left):
    expected = job.expected()
    assert "the same command goes on" in job.stop_at(block).stderr
    assert not job.output.exists()
    assert "Resuming" in job.run("--workers", 2).stderr
    assert job.ran().total() == left
    assert job.contents() == expected
    assert job.files() == FINISHED


def test_a_run_may_be_interrupted_again_and_again(job):
    expected = job.expected()
    for block in ("sum-0-2", "sum-0-6", "draw-1-4", "sum-1-1"):
        job.stop_at(block)
    job.run()
    assert (job.ran().total(), job.contents()) == (7, expected)


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130), (signal.SIGKILL, -9)]
)
def test_a_signal_ends_the_job_without_waiting_for_its_blocks(job, number, status):
    expected = job.expected()
    job.mark("hold-draw-1-6").touch()
    with job.start("--workers", 2) as process:
        wait_until(lambda: job.ran()["draw-1-7"], process=process)
        process.send_signal(number)
        _, errors = process.communicate(timeout=20)
    assert process.returncode == status
    assert "Traceback" not in errors
    assert not set(job.files()) & set(FINISHED)
    job.mark("hold-draw-1-6").unlink()
    job.mark("log").unlink()
    job.run()
    assert not {"draw-0-7", "sum-0-7", "draw-1-3"} & set(job.ran())
    assert job.contents() == expected
    assert job.files() == FINISHED


def test_a_running_total_outlives_a_kill(job):
    job.mark("hold-sum-0-2").touch()
    job.mark("hold-sum-0-3").touch()
    with job.start() as process:
        wait_until(lambda: job.ran()["sum-0-2"], process=process)
        time.sleep(checkpoint.INTERVAL)
        job.mark("hold-sum-0-2").unlink()
        wait_until(lambda: job.ran()["sum-0-3"], process=process)
    job.mark("hold-sum-0-3").unlink()
    job.mark("log").unlink()
    job.run()
    assert job.log()[0][0] == "sum-0-3"
    assert job.contents() == job.expected()


@pytest.mark.parametrize("change", ["settings", "input", "code"])
def test_another_runs_checkpoint_is_not_used(job, change, monkeypatch):
    job.stop_at("sum-1-4")
    flags = ("--coverage", 0.9) if change == "settings" else ()
    if change == "input":  # in the last frame, where the first stages' work does not show it
        with h5py.File(job.source, "r+") as file:
            file["field"][-1, -1, -1] += 1
    if change == "code":
        monkeypatch.setattr(resuming, "code_digest", lambda: "later")
    assert "other input, settings or code" in job.run(*flags).stderr
    assert job.ran().total() == EVERY_BLOCK
    assert job.contents() == job.expected(*flags)
    assert job.files() == FINISHED


def test_a_change_in_a_linked_file_counts_as_other_input(job):
    data = job.source.rename(job.folder / "data.h5")
    with h5py.File(job.source, "w") as file:
        file["field"] = h5py.ExternalLink("data.h5", "field")
    before = resuming.fingerprint("toy", resuming.WatchedInput(job.source), toy.ToySettings())
    toy.write_input(data, seed=1)
    after = resuming.fingerprint("toy", resuming.WatchedInput(job.source), toy.ToySettings())
    assert before != after


def test_a_slip_in_the_settings_does_not_cost_the_saved_work(job):
    job.stop_at("sum-1-7")
    job.stop_at("sum-0-1", "--seed", 5)
    job.run()
    assert job.ran().total() == 1
    assert job.files() == FINISHED


def test_a_renamed_checkpoint_is_still_not_used(job):
    job.stop_at("draw-0-5")
    own = journal(job)
    own.unlink()
    job.stop_at("draw-1-5", "--coverage", 0.9)
    journal(job).rename(own)
    job.run()
    assert job.ran().total() == EVERY_BLOCK


@pytest.mark.parametrize("where", [0.0, 0.0004, 0.3, 0.999])
def test_a_damaged_checkpoint_is_not_used(job, where):
    job.stop_at("sum-1-4")
    for path in checkpoint.checkpoints_of(job.output):
        data = bytearray(path.read_bytes())
        data[int(where * len(data))] ^= 1
        path.write_bytes(data)
    assert "is damaged" in job.run().stderr
    assert job.ran().total() == EVERY_BLOCK
    assert job.contents() == job.expected()


def test_a_record_cut_short_by_a_kill_costs_one_block(job):
    job.stop_at("draw-0-5")
    path = journal(job)
    path.write_bytes(path.read_bytes()[:-100])
    job.stop_at("draw-0-7")
    assert "damaged" not in job.run().stderr
    assert job.ran().total() == EVERY_BLOCK - 7
    assert job.contents() == job.expected()


def test_bad_input_leaves_no_files(job):
    job.mark("refuse-sum-0-3").touch()
    assert "in.h5: this block is refused" in job.run(status=2).stderr
    assert job.files() == []


def test_an_input_that_changes_under_the_run_gives_no_result(job, monkeypatch):
    def analyse_and_change(*arguments, analyse=toy.analyse):
        analyse(*arguments)
        toy.write_input(job.source, seed=1)

    monkeypatch.setattr(toy, "analyse", analyse_and_change)
    assert "changed during the run" in job.run(status=2).stderr
    assert job.files() == []


def test_no_checkpoint_saves_nothing(job):
    job.stop_at("sum-1-4", "--no-checkpoint")
    assert job.files() == []


def test_a_kill_between_the_last_renames_needs_no_overwrite(job):
    job.stop_at("sum-1-7")
    job.output.with_suffix(".json").write_text("{}")
    job.run()
    assert job.contents() == job.expected()
