import shlex
import tomllib

import pytest

from tests.compute.processes import ROOT
from uqflow.cli import cluster, method
from uqflow.cli.cluster import ClusterSettings, job_options

TABLE = '[cluster]\ncores = 12\nmemory = "16G"\ninterface = "lo"\n'


def table(**keys):
    return ClusterSettings.parse(tomllib.loads(TABLE)["cluster"] | keys)


def run_with(job, text, *flags, status=0):
    job.mark("c.toml").write_text(text)
    return job.run("--config", job.mark("c.toml"), *flags, status=status)


@pytest.mark.parametrize(
    ("text", "flags", "address", "cores"),
    [
        (TABLE, ("--cluster", "slurm"), "slurm", 12),
        (TABLE + 'address = "slurm"', (), "slurm", 12),
        (TABLE + 'address = "slurm"', ("--cluster", "127.0.0.1:1"), "127.0.0.1:1", 12),
        ('cluster = "tcp://127.0.0.1:1"', (), "tcp://127.0.0.1:1", None),
        (TABLE, (), None, 12),
    ],
)
def test_the_flag_and_the_table_work_together(job, monkeypatch, text, flags, address, cores):
    seen = []
    monkeypatch.setattr(
        method, "open_cluster", lambda s, *_: seen.append(s) or cluster.nullcontext()
    )
    run_with(job, text, *flags)
    assert (seen[0].address, seen[0].cores) == (address, cores)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("", ("--cluster", "slrum"), "'slrum' is not a cluster"),
        ("", ("--cluster", "127.0.0.1:99999"), "is not a cluster"),
        ("[cluster]\ncoers = 4", (), "nearest known one is 'cores'"),
        ("[cluster]\ncores = 0", (), "'cluster.cores' is 0"),
        ("[cluster]\nmemory = 16", (), "not an amount of memory"),
        ("", ("--cluster", "slurm"), "needs the size of a job"),
        (TABLE + "processes = 5", ("--cluster", "slurm"), "12 cores evenly"),
        (TABLE.replace('"lo"', '"ib77"'), ("--cluster", "slurm"), "'ib77' is not on this machine"),
    ],
)
def test_a_bad_cluster_is_named(job, text, flags, message):
    pytest.importorskip("distributed")
    assert message in run_with(job, text, *flags, status=2).stderr
    assert job.files() == []


def test_without_slurm_or_dask_the_status_is_3(job, monkeypatch):
    pytest.importorskip("dask_jobqueue")
    monkeypatch.setenv("PATH", str(job.folder))
    assert "needs sbatch" in run_with(job, TABLE, "--cluster", "slurm", status=3).stderr
    monkeypatch.setattr(cluster, "find_spec", lambda name: None)
    assert "pip install '.[cluster]'" in job.run("--cluster", "slurm", status=3).stderr


def script(settings, device):
    pytest.importorskip("dask_jobqueue")
    from uqflow.compute.slurm import _Job

    options = {"worker_extra_args": []} | job_options(settings, device)
    return _Job("tcp://127.0.0.1:1", name="w", **options).job_script()


def test_a_job_asks_for_what_the_table_says():
    words = shlex.split(script(table(), "cpu"))
    assert {"--cpus-per-task=12", "--mem=16G"} <= set(words)
    assert [words[words.index(flag) + 1] for flag in ("--nworkers", "--nthreads")] == ["3", "4"]


def test_with_a_gpu_each_job_is_one_process_on_one_device():
    plain = script(table(), "gpu")
    assert "#SBATCH --gres=gpu:1" in plain and "--nworkers" not in plain
    assert script(table(job_extra_directives=["--gres=gpu:a100:1"]), "gpu").count("--gres") == 1


def test_the_example_table_is_valid():
    example = tomllib.loads((ROOT / "configs" / "slurm" / "cluster.toml").read_text())
    assert ClusterSettings.parse(example["cluster"]).memory == "32GiB"


def test_an_amount_of_memory_may_have_a_no_break_space():
    assert ClusterSettings.parse({"memory": "32\xa0GiB"}).memory == "32GiB"
