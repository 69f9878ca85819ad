import os

import psutil
import pytest

from uqflow.cli import method
from uqflow.compute.limits import available_cores, memory_limit

GIB = 2**30
VERSION_2 = {
    "proc/self/cgroup": "0::/slurm/job_7/step_batch/task_0\n",
    "sys/fs/cgroup/slurm/job_7/cpu.max": "650000 100000\n",
    "sys/fs/cgroup/slurm/job_7/memory.max": f"{GIB}\n",
    "sys/fs/cgroup/slurm/job_7/step_batch/task_0/cpu.max": "max 100000\n",
    "sys/fs/cgroup/slurm/job_7/step_batch/task_0/memory.max": "max\n",
}
VERSION_1 = {
    "proc/self/cgroup": "5:memory:/job_7/task_0\n3:cpu,cpuacct:/job_7\n1:name=systemd:/\n",
    "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1\n",
    "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000\n",
    "sys/fs/cgroup/cpu/job_7/cpu.cfs_quota_us": "300000\n",
    "sys/fs/cgroup/cpu/job_7/cpu.cfs_period_us": "50000\n",
    "sys/fs/cgroup/memory/job_7/memory.limit_in_bytes": f"{GIB}\n",
    "sys/fs/cgroup/memory/job_7/task_0/memory.limit_in_bytes": "9223372036854771712\n",
}
# A container sees its own group at the mount's root, under the host's name for it.
CONTAINER = {
    "proc/self/cgroup": "0::/docker/3f2a\n",
    "sys/fs/cgroup/cpu.max": "600000 100000\n",
    "sys/fs/cgroup/memory.max": f"{GIB}\n",
}


@pytest.fixture(autouse=True)
def large_node(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(48)))


@pytest.mark.parametrize("files", [VERSION_2, VERSION_1, CONTAINER])
def test_a_cgroup_or_its_ancestor_limits_cores_and_memory(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (available_cores(tmp_path), memory_limit(tmp_path).size) == (6, GIB)


@pytest.mark.parametrize(
    ("variables", "cores"),
    [
        ({}, 48),
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "16"}, 4),
        ({"SLURM_CPUS_ON_NODE": "16"}, 16),
        ({"SLURM_CPUS_PER_TASK": "96"}, 48),
        ({"SLURM_CPUS_PER_TASK": "many"}, 48),
    ],
)
def test_cores_are_the_least_of_affinity_and_grant(tmp_path, monkeypatch, variables, cores):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert available_cores(tmp_path) == cores


def test_slurms_memory_may_be_per_core_or_the_whole_node(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "256")
    assert memory_limit(tmp_path).size == GIB
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    assert memory_limit(tmp_path).source == "the machine's memory"


def test_a_limit_on_the_address_space_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(psutil.Process, "rlimit", lambda self, kind: (GIB, GIB))
    assert memory_limit(tmp_path).source == "ulimit -v"


def test_workers_default_to_the_grant(job, monkeypatch):
    counts, runner = [], method.Runner
    monkeypatch.setattr(method, "Runner", lambda n, *rest: counts.append(n) or runner(n, *rest))
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    job.uqflow("toy", job.source)
    job.uqflow("toy", job.source, "--workers", 3, "--overwrite")
    assert counts == [1, 3]


def test_a_job_that_cannot_fit_stops_before_its_first_block(job, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "4096")
    assert "--mem" in job.run("--megabytes", 5000, status=3).stderr
    assert not job.ran() and job.files() == []
