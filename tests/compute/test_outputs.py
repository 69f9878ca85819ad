import errno
import fcntl
import os
import resource
from pathlib import Path

import numpy as np
import pytest

from tests.compute import toy
from tests.compute.processes import wait_until
from uqflow.compute.errors import ResourceError
from uqflow.core.errors import InputError
from uqflow.formats.disk import lock, output


def snapshot(job):
    return {name: (job.output.parent / name).read_bytes() for name in ("r.h5", "r.json", "r.html")}


@pytest.mark.parametrize(
    ("limit", "named"), [(0, "Cannot write in"), (30_000, "checkpoint"), (300_000, "r.h5")]
)
def test_a_disk_that_fills_leaves_the_old_result(job, limit, named):
    job.run()
    old = snapshot(job)
    job.mark("log").unlink()
    flags = ("--overwrite", "--seed", 1, "--padding", 100_000)

    def fill():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    with job.start(*flags, preexec_fn=fill) as process:
        _, errors = process.communicate()
    assert process.returncode == 3, errors
    assert errors.startswith("Error: ") and errors.count("\n") == 1
    assert named in errors and "File too large" in errors
    assert snapshot(job) == old
    before = job.ran().total()
    job.run(*flags)
    assert job.ran().total() <= 2 * toy.FRAMES * toy.BLOCKS + 1  # with room again, nothing is lost
    assert (before == 0) == (limit == 0)
    assert job.contents() == job.expected(*flags)


def test_a_folder_that_cannot_be_written_is_found_before_the_work(job):
    # Permissions do not hold root back; nobody can make a file in /proc.
    folder = Path("/proc") if os.geteuid() == 0 else job.output.parent
    job.output.parent.chmod(0o555)
    assert f"Cannot write in {folder}" in job.run("-o", folder / "r.h5", status=3).stderr
    assert not job.ran()


def test_a_report_that_fails_replaces_none_of_the_three(job, monkeypatch):
    job.run()
    old = snapshot(job)

    def full(result):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(toy, "result_page", full)
    assert "No space left" in job.run("--overwrite", "--seed", 1, status=3).stderr
    assert snapshot(job) == old


def test_an_old_report_goes_with_its_result(job):
    job.run()
    job.run("--overwrite", "--no-report")
    assert job.files() == ["r.h5", "r.json"]


def test_a_second_job_is_turned_away_and_disturbs_nothing(job, monkeypatch):
    monkeypatch.setattr(lock, "_LOCK_PATIENCE", 0.1)
    expected = job.expected()
    job.mark("hold-sum-1-0").touch()
    with job.start() as first:
        wait_until(lambda: job.ran()["sum-1-0"], process=first)
        for name in ("r.h5", "r.nc"):
            flags = ("-o", job.output.with_name(name), "--seed", 1, "--overwrite")
            assert f"Another job (process {first.pid} on" in job.run(*flags, status=2).stderr
        job.mark("hold-sum-1-0").unlink()
        first.communicate()
    assert first.returncode == 0
    assert job.contents() == expected
    assert job.files() == ["r.h5", "r.html", "r.json"]


def test_without_locks_two_jobs_still_leave_one_whole_result(job, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    expected = job.expected()
    job.mark("hold-draw-0-3").touch()
    with job.start("--overwrite") as first:
        wait_until(lambda: job.ran()["draw-0-3"], process=first)
        other = job.folder / "other"
        other.mkdir()
        second = (toy.write_input(other / "in.h5", seed=1), "-o", job.output, "--overwrite")
        job.uqflow("toy", *second)
        job.mark("hold-draw-0-3").unlink()
        first.communicate()
    assert first.returncode == 0
    assert job.contents() == expected
    assert job.files() == ["r.h5", "r.html", "r.json"]


def test_the_first_file_is_moved_into_place_last(tmp_path, monkeypatch):
    moved = []
    monkeypatch.setattr(Path, "replace", lambda self, target: moved.append(target.name))
    with output.replacing_together([tmp_path / name for name in "abc"]):
        assert not moved
    assert moved == ["c", "b", "a"]


def test_hdf5s_way_of_telling_of_a_full_disk_is_understood(tmp_path):
    with (
        pytest.raises(ResourceError, match="Disk quota exceeded"),
        output.replacing(tmp_path / "a"),
    ):
        raise RuntimeError(f"Can't close (file write failed: errno = {errno.EDQUOT}, buf = 0x1)")
    assert not list(tmp_path.iterdir())


def test_a_pipe_is_never_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="device or pipe"):
        output.check_outputs([tmp_path / "pipe"], [], overwrite=True)


def test_a_write_that_fails_in_a_finaliser_is_not_published(tmp_path):
    class Buffer:
        def __del__(self):
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(ResourceError, match="No space left"), output.replacing(tmp_path / "a"):
        Buffer()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("chunks", [None, (100,)])
def test_hdf5_holds_no_data_back_until_a_dataset_is_closed(tmp_path, chunks):
    """A write that failed on closing crashed the process."""
    values = np.arange(10.0) + 0.1
    with output.writable_hdf5(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("x", (1000,), float, chunks=chunks)
        dataset[:10] = values
        assert values.tobytes() in (tmp_path / "a.h5").read_bytes()
