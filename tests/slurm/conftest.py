"""A private SLURM of one node, on the loopback interface. It needs root."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.compute.processes import ROOT, closed_port, environment, running, wait_until

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "ss")
SEARCHED = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")

# The node claims more cores than it may have, so that a job and its workers fit side by side,
# and a GPU that it lacks, so that the GPU script is accepted.
CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthType=auth/munge
CredType=cred/munge
AuthInfo=socket={folder}/munge.socket,cred_expire=5
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=2
SlurmdParameters=config_overrides
ReturnToService=2
GresTypes=gpu
NodeName={host} NodeAddr=127.0.0.1 CPUs=16 RealMemory=64000 Gres=gpu:1
PartitionName=test Nodes={host} Default=YES State=UP
"""


class Slurm:
    def __init__(self, folder):
        self.environment = environment(SLURM_CONF=str(folder / "slurm.conf"), PATH=SEARCHED)
        self.daemons = []

    def ask(self, *command, check=True, **extra):
        words = [str(word) for word in command]
        done = subprocess.run(words, env=self.environment | extra, capture_output=True, text=True)
        assert done.returncode == 0 or not check, done.stderr
        return done.stdout.strip()

    def submit(self, script, *arguments, options=(), **extra):
        path = ROOT / "configs" / "slurm" / script
        return self.ask("sbatch", "--parsable", *options, path, *arguments, **extra)

    def show(self, job, key):
        """One value for a job, or one per task of an array."""
        return re.findall(rf"\b{key}=(\S+)", self.ask("scontrol", "show", "job", job))

    def statuses(self, job):
        wait_until(lambda: all(state in ENDED for state in self.show(job, "JobState")), 600)
        return [int(code.split(":")[0]) for code in self.show(job, "ExitCode")]

    def queue(self):
        return self.ask("squeue", "--noheader", "--format=%i").split()

    def listening(self, processes):
        lines = self.ask("ss", "--listening", "--tcp", "--numeric", "--processes").splitlines()
        own = [line for line in lines if any(f"pid={pid}," in line for pid in processes)]
        return {line.split()[3].rpartition(":")[0] for line in own}


@contextmanager
def daemon(slurm, folder, *command):
    with (
        (folder / f"{command[0]}.log").open("w") as log,
        running(*command, env=slurm.environment, stdout=log, stderr=log) as process,
    ):
        slurm.daemons.append(process.pid)
        try:
            yield
        finally:
            process.terminate()
            process.wait(30)


@pytest.fixture(scope="session")
def slurm():
    # These tests run only when asked for, so what they lack is a failure, not a skip.
    missing = [name for name in PROGRAMS if not shutil.which(name, path=SEARCHED)]
    assert not missing, "apt-get install slurmctld slurmd slurm-client munge iproute2"
    assert os.geteuid() == 0, "slurmd needs root; use a container or a virtual machine"
    host = socket.gethostname().split(".")[0]
    assert socket.gethostbyname(host) == "127.0.0.1", f"/etc/hosts must give 127.0.0.1 for {host}"
    with tempfile.TemporaryDirectory(prefix="slurm") as name, ExitStack() as stack:
        folder = Path(name)
        _configure(folder, host)
        slurm = Slurm(folder)
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        munge = ("munged", "-F", f"--socket={folder}/munge.socket", *files)
        stack.enter_context(daemon(slurm, folder, *munge))
        wait_until((folder / "munge.socket").exists, 30)
        stack.enter_context(daemon(slurm, folder, "slurmctld", "-D"))
        stack.enter_context(daemon(slurm, folder, "slurmd", "-D"))
        try:
            wait_until(lambda: slurm.ask("sinfo", "-h", "-o", "%T", check=False) == "idle", 60)
        except AssertionError:
            pytest.fail("\n".join(log.read_text() for log in folder.glob("*.log")))
        yield slurm


def _configure(folder, host):
    folder.chmod(0o755)  # munged insists that everyone can reach its socket
    for name in ("state", "spool"):
        (folder / name).mkdir()
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    ports = {"controller_port": closed_port(), "node_port": closed_port()}
    (folder / "slurm.conf").write_text(CONFIG.format(host=host, folder=folder, **ports))
    (folder / "gres.conf").write_text("Name=gpu File=/dev/null\n")


@pytest.fixture(autouse=True)
def folder(slurm, tmp_path, monkeypatch):
    """Jobs start in a folder with a space in its name, and none outlives its test."""
    folder = tmp_path / "my runs"
    folder.mkdir()
    monkeypatch.chdir(folder)
    yield folder
    slurm.ask("scancel", "--partition=test")
    wait_until(lambda: not slurm.queue())
