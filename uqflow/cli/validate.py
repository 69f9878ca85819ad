"""``uqflow validate``."""

from pathlib import Path
from typing import Annotated, Any

import h5py
import typer
from pydantic import Field

from uqflow.cli.console import print_warning, show
from uqflow.cli.flags import ConfigFlag, resolve, with_flags
from uqflow.cli.options import PageOptions
from uqflow.cli.pages import check_page, write_page
from uqflow.cli.wildcards import matching_file
from uqflow.core.errors import InputError, naming
from uqflow.core.result import Result
from uqflow.core.settings import Settings, comma_separated, si, si_list
from uqflow.core.summary import strict
from uqflow.formats.metrology.reference import read_reference
from uqflow.formats.result import open_result, sha256_of
from uqflow.formats.taps import read_taps
from uqflow.formats.truth import read_truth
from uqflow.report.terminal import table
from uqflow.report.validation import notes, summarise_validation, tables
from uqflow.validation.outcome import Validation
from uqflow.validation.signal import Selection, against_signal, default_quantity, quantity_units
from uqflow.validation.simulation import against_truth
from uqflow.validation.taps import against_taps

_FOR_SIGNALS = ("probe", "index", "remove_offset")


class ValidateSettings(Settings):
    truth: Path = Field(description="A simulation with /truth, or a table of readings or of taps.")
    output: Path | None = Field(
        None,
        description="Summary file; the HTML goes beside it. Default: RESULT.validation-TRUTH.json.",
    )
    measurand: str | None = Field(None, description="The one quantity to check.")
    probe: Annotated[tuple[float, ...], si_list("m", counted=True)] = Field(
        (), description="CSV: where in a field it reads.", json_schema_extra={"metavar": "X,Y[,Z]"}
    )
    index: Annotated[tuple[int, ...], comma_separated] = Field(
        (),
        description="CSV: which slice, section or component it reads, from 0.",
        json_schema_extra={"metavar": "I[,J]"},
    )
    remove_offset: bool = Field(False, description="CSV: compare only the changes about the mean.")
    match_radius: Annotated[float, si("m")] | None = Field(
        None, gt=0, description="PTV: farthest that a true particle may lie. Default: a pixel."
    )


@with_flags(ValidateSettings, PageOptions)
def command(
    path: Annotated[
        Path,
        typer.Argument(metavar="RESULT.h5", callback=matching_file, help="A method's result file."),
    ],
    config: ConfigFlag = None,
    **flags: Any,
) -> None:
    """Hold a result's errors against its stated uncertainties.

    Example: uqflow validate scan.result.h5 --truth scan.h5
    """
    settings, options = resolve(flags, config, ValidateSettings, PageOptions)
    truth: Path = settings.truth
    output = settings.output or path.with_name(f"{path.stem}.validation-{truth.stem}.json")
    with open_result(path) as result:
        check_page(output, [path, truth], options)
        simulated = truth.suffix.lower() in (".h5", ".hdf5") or h5py.is_hdf5(truth)
        validation = (_with_simulation if simulated else _with_signal)(result, settings)

    def render() -> str:
        from uqflow.report.validation_page import validation_page  # matplotlib is slow to import

        return validation_page(validation, f"{path.name} against {truth.name}")

    summary = summarise_validation(validation) | {"result": path.name, "truth": truth.name}
    summary["settings"] = strict(settings.model_dump(exclude={"output", "truth"}))
    written = write_page(output, summary, render, options)
    for warning in validation.warnings:
        print_warning(warning)
    if not options.quiet:
        for each in tables(validation):
            show(table(*each))
            show("")
        show("\n".join([*notes(validation), f"Wrote {', '.join(map(str, written))}"]))


def _with_simulation(result: Result, settings: ValidateSettings) -> Validation:
    if idle := next((name for name in _FOR_SIGNALS if getattr(settings, name)), None):
        raise InputError(
            f"--{idle.replace('_', '-')} is for a CSV; a simulation is checked everywhere, so "
            "leave it out."
        )
    truth = read_truth(settings.truth)
    with naming(settings.truth):
        validation = against_truth(result, truth, settings.match_radius)
        if settings.measurand:
            validation = validation.only(settings.measurand)
    made_from = (result.provenance.get("input_sha256"), result.findings.get("source_input_sha256"))
    if sha256_of(settings.truth) not in made_from:
        validation.warnings.append(
            f"{settings.truth.name} is not the very file that the result was made from "
            f"({result.provenance.get('input')}); make sure that it holds the same flow."
        )
    return validation


def _with_signal(result: Result, settings: ValidateSettings) -> Validation:
    is_plain = not (settings.probe or settings.index)
    if is_plain and "surface/s" in result and (taps := read_taps(settings.truth)):
        with naming(settings.truth):
            return against_taps(result, taps, settings.remove_offset)
    default = default_quantity(result, bool(settings.probe))
    signal = read_reference(settings.truth, quantity_units(result), settings.measurand, default)
    selection = Selection(settings.probe, settings.index)
    with naming(settings.truth):
        return against_signal(result, signal, selection, settings.remove_offset)
