"""A Dask cluster whose workers are SLURM jobs, started for one run and cancelled after it."""

import secrets
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Client, Security

from uqflow.compute.cluster import RESUME, DaskCluster, quiet_dask
from uqflow.compute.errors import ResourceError
from uqflow.compute.payloads import Needs

_QUEUE_LOOK_SECONDS = 10.0
# Dask always serves a status page, which nobody else needs to reach.
_LOCAL_PAGE = "127.0.0.1:0"


class _Job(SLURMJob):
    """dask-jobqueue writes paths into its script as they are, which a space would break."""

    def __init__(self, *arguments: Any, security: Any = None, **options: Any) -> None:
        extra = [*options.pop("worker_extra_args"), "--no-dashboard"]
        extra += ["--dashboard-address", _LOCAL_PAGE]
        if security is not None:
            files = security.get_tls_config_for_role("worker")
            for name in ("ca_file", "key", "cert"):
                extra += [f"--tls-{name.replace('_', '-')}", shlex.quote(files[name])]
        super().__init__(*arguments, worker_extra_args=extra, **options)


@contextmanager
def start_workers(
    jobs: int,
    options: dict[str, Any],
    keys: Path | None,
    needs: Needs,
    while_idle: Callable[[float], None],
) -> Iterator[DaskCluster]:
    """Submit ``jobs`` jobs with dask-jobqueue's ``options``.

    Whoever reaches a Dask port can run code as its owner. So, given a folder name in ``keys``,
    all connections need a certificate that is made for this run and kept there.
    """
    if shutil.which("sbatch") is None:
        raise ResourceError(
            "--cluster slurm needs sbatch, which is not on the PATH; run it on the cluster."
        )
    name = f"uqflow-{secrets.token_hex(4)}"
    with quiet_dask(), ExitStack() as stack:
        if keys is not None:
            keys.mkdir(mode=0o700)
            stack.callback(shutil.rmtree, keys, ignore_errors=True)
        slurm = _scheduler(name, options, keys)
        stack.callback(_stop, slurm, name)
        _submit(slurm, jobs)
        watch = _queue_watcher(name, options.get("log_directory"), while_idle)
        client = Client(slurm, set_as_default=False)
        yield stack.enter_context(closing(DaskCluster(client, needs, watch)))


def _scheduler(name: str, options: dict[str, Any], keys: Path | None) -> Any:
    own: dict[str, Any] = {
        "job_cls": _Job,
        "job_name": name,
        "python": shlex.quote(sys.executable),
        "worker_extra_args": [],
        "scheduler_options": {"dashboard": False, "dashboard_address": _LOCAL_PAGE},
        "silence_logs": False,
    }
    if keys is not None:
        own["security"] = _new_certificate(keys.absolute())
    try:
        return SLURMCluster(**(own | options))
    except (OSError, RuntimeError, ValueError) as error:
        raise ResourceError(
            f"Cannot start the Dask scheduler: {error.__cause__ or error}. Check [cluster]."
        ) from None


def _new_certificate(folder: Path) -> Any:
    made, key, certificate = Security.temporary(), folder / "key.pem", folder / "certificate.pem"
    key.write_text(made.tls_worker_key)
    certificate.write_text(made.tls_worker_cert)
    files = {"tls_ca_file": str(certificate)}
    for role in ("client", "scheduler", "worker"):
        files |= {f"tls_{role}_key": str(key), f"tls_{role}_cert": str(certificate)}
    return Security(require_encryption=True, **files)


def _submit(slurm: Any, jobs: int) -> None:
    async def submit() -> None:
        slurm.scale(jobs=jobs)
        await slurm

    try:
        slurm.sync(submit)
    except RuntimeError as error:
        said = " ".join(str(error).rpartition("stderr:")[2].split())
        raise ResourceError(
            f"SLURM refused the workers' jobs ({said}). Check the [cluster] table."
        ) from None


def _queue_watcher(
    name: str, logs: str | None, while_idle: Callable[[float], None]
) -> Callable[[float], None]:
    """Waiting in the queue is normal. Having no job left there is not."""
    looked_at = 0.0

    def watch(seconds: float) -> None:
        nonlocal looked_at
        while_idle(seconds)
        looked_at = min(looked_at, seconds)
        if seconds < looked_at + _QUEUE_LOOK_SECONDS:
            return
        looked_at = seconds
        if _ask("squeue", "--noheader", "--name", name) == "":
            raise ResourceError(
                "All the workers' SLURM jobs have ended, by their walltime or an error; see their "
                f"logs in {logs or Path.cwd()}. {RESUME}."
            )

    return watch


def _stop(slurm: Any, name: str) -> None:
    # By name and first: one call, which also finds a job whose submission was interrupted.
    _ask("scancel", "--name", name)
    with suppress(OSError, RuntimeError, AssertionError, TimeoutError):
        slurm.close(timeout=10)


def _ask(*command: str) -> str | None:
    """What a SLURM command prints, or None if the controller does not answer."""
    try:
        return subprocess.run(
            command, capture_output=True, text=True, timeout=10, check=True
        ).stdout
    except (OSError, subprocess.SubprocessError):
        return None
