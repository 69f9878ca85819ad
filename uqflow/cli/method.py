"""What the method commands share: from a measurement file to the three outputs."""

from collections.abc import Callable
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import Field

from uqflow import __version__
from uqflow.cli.cluster import ClusterSettings, cluster_settings, open_cluster
from uqflow.cli.flags import resolve
from uqflow.cli.options import PageOptions
from uqflow.cli.pages import present, write_texts
from uqflow.cli.progress import print_notice, progress_display
from uqflow.cli.resuming import WatchedInput, fingerprint, resumable
from uqflow.cli.wildcards import matching_file
from uqflow.compute.blocks import Runner
from uqflow.compute.checkpoint import checkpoints_of, remove_checkpoints
from uqflow.compute.device import open_device
from uqflow.compute.interrupts import uninterrupted
from uqflow.compute.limits import available_cores
from uqflow.compute.pace import before_compiling
from uqflow.compute.threads import single_threaded
from uqflow.core.errors import InputError, naming
from uqflow.core.result import Result
from uqflow.core.settings import MethodSettings
from uqflow.formats.containers.recognise import recognise
from uqflow.formats.disk.lock import sole_writer
from uqflow.formats.disk.output import check_outputs, replacing_together
from uqflow.formats.result import create_result, open_result

# These accept --device gpu and say that they run on the CPU, so they ask for no device.
_WITHOUT_GPU_CODE = {"ptv-uq", "derive"}
_COMPILING = "Compiling kernels for this computer. They are kept, so later runs start sooner."

MeasurementArgument = Annotated[
    Path,
    typer.Argument(
        metavar="MEASUREMENT",
        callback=matching_file,
        help="From 'uqflow import' or 'uqflow simulate'.",
    ),
]


class RunOptions(PageOptions):
    """How a method is run. None of this changes a number in the result."""

    output: Path | None = Field(
        None, description="Result file; the JSON and HTML go beside it. Default: STEM.result.h5."
    )
    workers: int | None = Field(None, ge=1, description="Threads. Default: the job's cores.")
    cluster: ClusterSettings | str | None = Field(
        None,
        description="Run on a Dask scheduler, or on SLURM jobs as the [cluster] table describes.",
        json_schema_extra={"metavar": "ADDRESS|slurm"},
    )
    no_checkpoint: bool = Field(False, description="Neither save finished blocks nor resume.")


def run_method(
    method: str,
    source: Path,
    config: Path | None,
    flags: dict[str, Any],
    model: type[MethodSettings],
    read: Callable[..., Any],
    analyse: Callable[[Any, Any, Runner, Result], Result],
) -> None:
    """Run one method's command, from its flags to its result, summary and report.

    ``model`` is the method's settings class, ``read`` opens the measurement at ``source``, and
    ``analyse(measurement, settings, runner, result)`` is the engine. The outputs are locked against
    other jobs, written under scratch names, and moved into place only when all are complete.
    """
    # Kept from `resolve`, where the flag would take the place of the whole [cluster] table.
    settings, options = resolve(flags | {"cluster": None}, config, model, RunOptions)
    where = cluster_settings(flags.get("cluster"), options.cluster)
    notify = (lambda message: None) if options.quiet else print_notice
    before_compiling[:] = [lambda: notify(_COMPILING)]
    columns = getattr(settings, "columns", None)  # of a table of tracks
    measurement = read(source, columns) if columns else read(source)
    outputs = _outputs(source, options)
    output, written = outputs[0], outputs[: 2 if options.no_report else 3]
    device = open_device("cpu" if method in _WITHOUT_GPU_CODE else settings.device)
    with sole_writer(outputs), ExitStack() as ending:
        _outputs(source, options)  # another job may have finished while we waited for the lock
        watched, checkpoint = WatchedInput(source), None
        if not options.no_checkpoint:
            run = fingerprint(method, watched, settings)
            checkpoint = ending.enter_context(resumable(output, run, notify))
        # An earlier run's report would now tell of other numbers.
        with replacing_together(written, stale=outputs[len(written) :]) as (scratch, *texts):
            with (
                open_cluster(where, device.name, watched.digests, output, notify) as cluster,
                progress_display(options.quiet) as progress,
                single_threaded(),
                create_result(scratch, method) as result,
            ):
                runner = Runner(options.workers or available_cores(), progress, checkpoint, cluster)
                try:
                    with naming(source):
                        analyse(measurement, settings, runner, result)
                finally:
                    watched.check_unchanged()
                _conclude(result, source, watched.sha256)
            with open_result(scratch) as result:
                write_texts(result, *texts)
            ending.enter_context(uninterrupted())
        remove_checkpoints(output)
    with open_result(output) as result:
        present(result, written, options.quiet)


def _outputs(source: Path, options: RunOptions) -> list[Path]:
    """The result, its summary and its report, checked."""
    output = options.output or Path(f"{source.absolute().stem}.result.h5")
    if output.suffix in (".json", ".html"):
        raise InputError(f"-o {output} would collide with the summary or report; end it in .h5.")
    check_outputs([output], [source], options.overwrite)
    beside = [output.with_suffix(".json"), output.with_suffix(".html")]
    # A run that was killed between moving its files into place has left these, and no result.
    own = any(path.exists() for path in beside) and bool(checkpoints_of(output))
    check_outputs(beside, [source], options.overwrite or own)
    return [output, *beside]


def _conclude(result: Result, source: Path, sha256: str) -> None:
    # A scanner's raw file is often named after the patient. Its SHA-256 still identifies it.
    is_raw = result.method == "mri-ut" and (found := recognise(source)) and found.name == "MRD"
    result.provenance = {
        "input": "an MRD file" if is_raw else source.absolute().name,
        "input_sha256": sha256,
        "uqflow_version": __version__,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
    }
