"""``--cluster`` and the ``[cluster]`` table."""

import re
import socket
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from uqflow.cli.console import print_warning
from uqflow.compute.blocks import Cluster
from uqflow.compute.errors import ResourceError
from uqflow.core.errors import InputError
from uqflow.core.settings import Settings, si
from uqflow.formats.disk.output import scratch_name

_WORKER_TIMEOUT = 60.0
_LOOPBACK = "lo"
_OWN_KEYS = {"address", "jobs", "tls", "worker_timeout"}


def checked_address(text: str) -> str:
    if text.strip().lower() == "slurm":
        return "slurm"
    found = re.fullmatch(r"((tcp|tls)://)?([\w.-]+|\[[\w:.%]+\]):(?P<port>\d{1,5})/?", text.strip())
    if found is None or not 0 < int(found["port"]) < 2**16:
        raise InputError(
            f"'{text}' is not a cluster; give 'slurm' or a Dask scheduler's address, such as "
            "tcp://node01:8786."
        )
    return found[0].removesuffix("/")


def _checked_memory(value: object) -> str:
    """SLURM's "16G" is binary, where Dask would read it as decimal."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([MGT])(I?B)?", str(value).strip().upper())
    if found is None or float(found[1]) == 0:
        raise InputError(f"'{value}' is not an amount of memory; write it like \"16 GiB\".")
    return f"{found[1]}{found[2]}{'B' if found[3] == 'B' else 'iB'}"


class ClusterSettings(Settings):
    """The ``[cluster]`` table. All but the first four keys are dask-jobqueue's, for one job."""

    address: Annotated[str, AfterValidator(checked_address)] | None = None
    worker_timeout: Annotated[float, si("s"), Field(gt=0)] | None = None
    jobs: int = Field(1, ge=1)
    tls: bool = True
    cores: int | None = Field(None, ge=1)
    memory: Annotated[str, BeforeValidator(_checked_memory)] | None = None
    processes: int | None = Field(None, ge=1)
    interface: str | None = None
    queue: str | None = None
    account: str | None = None
    walltime: str | None = None
    job_extra_directives: list[str] | None = None
    job_directives_skip: list[str] | None = None
    job_script_prologue: list[str] | None = None
    worker_extra_args: list[str] | None = None
    log_directory: str | None = None
    local_directory: str | None = None


def cluster_settings(flag: str | None, configured: ClusterSettings | str | None) -> ClusterSettings:
    """The flag says where to run, and leaves the table's other keys in force."""
    if not isinstance(configured, ClusterSettings):
        configured = ClusterSettings.parse({"address": configured})
    if flag is None:
        return configured
    return configured.model_copy(update={"address": checked_address(flag)})


def open_cluster(
    settings: ClusterSettings,
    device: str,
    inputs: Iterable[Path],
    output: Path,
    notify: Callable[[str], None],
) -> AbstractContextManager[Cluster | None]:
    """A context that gives the cluster of ``--cluster``, or None for a run on this machine.

    With an address it connects to a running scheduler. With ``slurm`` it submits jobs for the
    workers, and cancels them on leaving. Workers must be able to read the ``inputs`` and have the
    ``device``.
    """
    if settings.address is None:
        if settings.model_fields_set - {"address"}:
            notify("Running on this machine; --cluster slurm would use the [cluster] table.")
        return nullcontext()
    _require("distributed")
    from uqflow.compute.payloads import Needs

    needs = Needs.of(device, inputs)
    if settings.address != "slurm":
        from uqflow.compute.cluster import connect

        timeout = settings.worker_timeout or _WORKER_TIMEOUT
        return connect(settings.address, needs, _waiting(timeout, notify))
    options = job_options(settings, device)
    _require("dask_jobqueue", *["cryptography"] * settings.tls)
    from uqflow.compute.slurm import start_workers

    keys = scratch_name(output) if settings.tls else None
    waiting = _waiting(settings.worker_timeout, notify)
    return start_workers(settings.jobs, options, keys, needs, waiting)


def job_options(settings: ClusterSettings, device: str) -> dict[str, Any]:
    """The arguments of dask-jobqueue's ``SLURMCluster``."""
    if settings.cores is None or settings.memory is None:
        raise InputError(
            "--cluster slurm needs the size of a job. Give --config a file with a [cluster] table, "
            'such as: jobs = 4, cores = 16, memory = "32 GiB", interface = "ib0".'
        )
    options = settings.model_dump(exclude=_OWN_KEYS, exclude_none=True)
    options["interface"] = _checked_interface(settings.interface)
    if device == "gpu":
        return options | _one_gpu_per_job(settings)
    # A few threads per process: Python's lock holds many back, and each process copies the input.
    cores = settings.cores
    options.setdefault("processes", cores // next(n for n in (4, 3, 2, 1) if cores % n == 0))
    if cores % options["processes"]:
        raise InputError(
            f"[cluster] cannot share {cores} cores evenly among {options['processes']} processes; "
            "change one of them."
        )
    return options


def _one_gpu_per_job(settings: ClusterSettings) -> dict[str, Any]:
    if settings.processes not in (None, 1):
        raise InputError(
            "With --device gpu each job is one process on one device; remove 'processes' from "
            "[cluster], and set 'jobs' to the number of devices."
        )
    directives = settings.job_extra_directives or []
    asked = any(re.search(r"--gres\b.*gpu|--gpus|(^|\s)-G", line) for line in directives)
    return {"processes": 1, "job_extra_directives": directives + ["--gres=gpu:1"] * (not asked)}


def _checked_interface(name: str | None) -> str:
    names = [name for _, name in socket.if_nameindex()]
    if name is None:
        print_warning(
            "[cluster] names no 'interface', so only workers on this machine can connect. For "
            f"other nodes, set it to the network that they share; here: {', '.join(names)}."
        )
        return _LOOPBACK
    if name not in names:
        raise InputError(
            f"[cluster] interface '{name}' is not on this machine, which has {', '.join(names)}; "
            "choose the one that the nodes share."
        )
    return name


def _waiting(timeout: float | None, notify: Callable[[str], None]) -> Callable[[float], None]:
    told = False

    def while_idle(seconds: float) -> None:
        nonlocal told
        if seconds > 1 and not told:
            notify("Waiting for the cluster's workers.")
        told = seconds > 1
        if timeout is not None and seconds > timeout:
            raise ResourceError(
                f"The cluster has had no worker for {timeout:g} s. Start some, or raise "
                "worker_timeout in [cluster]; the same command then goes on where this one stopped."
            )

    return while_idle


def _require(*modules: str) -> None:
    for module in modules:
        if find_spec(module) is None:
            raise ResourceError(
                f"--cluster needs the package {module}. In the uqflow folder run "
                "pip install '.[cluster]'."
            )
