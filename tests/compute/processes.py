"""Programs that tests start, all on the loopback interface, and ways to wait for them."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

ROOT = Path(__file__).parents[2]
LOCAL_PAGE = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def environment(**extra):
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("SLURM")}
    return inherited | {"PYTHONPATH": str(ROOT)} | extra


def wait_until(condition, seconds=120, process=None):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return outcome


def closed_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


@contextmanager
def running(*command, env=None, **options):
    """A process that is killed on leaving, if it still runs."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    words = [str(word) for word in command]
    with subprocess.Popen(words, env=env or environment(), **(pipes | options)) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def dask_scheduler(folder):
    """Yields the address and the process."""
    card = folder / "scheduler.json"
    card.unlink(missing_ok=True)  # a killed scheduler leaves its own behind
    options = ("--host", "127.0.0.1", "--port", 0, "--scheduler-file", card, *LOCAL_PAGE)
    with _dask("scheduler", *options) as process:
        wait_until(lambda: card.exists() and card.read_text().strip().endswith("}"))
        yield json.loads(card.read_text())["address"], process


def dask_worker(address, folder, *options, env=None):
    own = ("--host", "127.0.0.1", "--nthreads", 1, "--no-nanny", "--local-directory", folder)
    return _dask("worker", address, *own, *LOCAL_PAGE, *options, env=env)


def _dask(*words, env=None):
    silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return running(sys.executable, "-m", "dask", *words, env=env, **silent)


def wait_for_workers(address, count):
    from distributed import Client

    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(count, timeout=120)


def contents(path):
    """Every bit of a result and its summary, but for the time at which it was made."""
    found = {}

    def note(name, item):
        if isinstance(item, h5py.Dataset):
            found[name] = (item.shape, str(item.dtype), np.asarray(item[()]).tobytes())

    with h5py.File(path) as file:
        file.visititems(note)
        found["summary"] = json.loads(file.attrs["summary"])
    assert found["summary"] == json.loads(Path(path).with_suffix(".json").read_text())
    del found["summary"]["provenance"]["created"]
    return found
