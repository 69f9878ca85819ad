"""``uqflow calibrate``."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import typer
from pydantic import BeforeValidator, Field

from uqflow.calibration.analysis import ExcessForm, calibrate
from uqflow.calibration.basis import Form
from uqflow.calibration.outcome import Calibration
from uqflow.cli.console import print_warning, show
from uqflow.cli.flags import ConfigFlag, resolve, with_flags
from uqflow.cli.options import PageOptions
from uqflow.cli.pages import check_page, write_page
from uqflow.core.errors import InputError, naming
from uqflow.core.settings import Settings, comma_separated
from uqflow.core.summary import strict, summarise
from uqflow.core.type_b import TypeB
from uqflow.formats.metrology.any_unit import flag_value
from uqflow.formats.metrology.calibration_points import Correlation, PointsFile, read_points
from uqflow.formats.metrology.saved_curve import SavedCurve, describe_curve, read_curve
from uqflow.report.calibration import CalibrationReport
from uqflow.report.quoting import printable
from uqflow.report.terminal import table
from uqflow.uncertainty.measurand import Measurand

_FOR_A_SAVED_CURVE = {"output", "coverage", "apply", "apply_std"}
_X: Any = {"metavar": "X"}
_one_or_more = BeforeValidator(lambda given: given if isinstance(given, list) else [given])


class CalibrateSettings(Settings):
    output: Path = Field(
        Path("calibration.json"),
        description="Summary file; the HTML goes beside it. Default: calibration.json.",
    )
    curve: Form = Field(
        "polynomial",
        description="'power' fits c₀ · indication^c₁, as for an orifice or Pitot tube.",
    )
    degree: Annotated[int, Field(ge=1, le=12)] | Literal["auto"] = Field(
        1, description="Of the polynomial; auto chooses by the BIC."
    )
    apply: Annotated[list[float | str], _one_or_more] = Field(
        [], description="A new indication to convert. May be repeated.", json_schema_extra=_X
    )
    apply_std: Annotated[list[float | str], _one_or_more] = Field(
        [],
        description="Its std, such as '0.1 L/min' or '0.5 %': one for all, or one for each.",
        json_schema_extra=_X,
    )
    reference_common: Annotated[list[TypeB | float | str], _one_or_more] = Field(
        [],
        description="A standard uncertainty that all references share, such as '0.2 %' or "
        "'0.05 L/min'. May be repeated.",
        json_schema_extra=_X,
    )
    indication_common: Annotated[list[TypeB | float | str], _one_or_more] = Field(
        [], description="The same for the indications.", json_schema_extra=_X
    )
    reference_covariance: Path | None = Field(
        None, description="A table with the references' whole covariance matrix."
    )
    indication_covariance: Path | None = Field(None, description="The same for the indications.")
    excess: ExcessForm = Field(
        "none", description="Allow for unknown scatter: constant, or a share of the value."
    )
    prior: Path | None = Field(None, description="An earlier calibration's JSON, as the prior.")
    columns: Annotated[tuple[str, ...], comma_separated] | None = Field(
        None,
        description="The table's columns in order, from indication, indication_std, reference, "
        "reference_std and correlation; - skips one.",
        json_schema_extra={"metavar": "NAME,..."},
    )
    measurand: str | None = Field(None, description="The quantity to take from result files.")
    coverage: float = Field(0.95, gt=0, lt=1, description="Coverage probability of intervals.")


@with_flags(CalibrateSettings, PageOptions)
def command(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="TABLE",
            help="CSV or .xlsx with indication,indication_std,reference,reference_std; or, with "
            "--apply, an earlier calibration's JSON.",
        ),
    ],
    config: ConfigFlag = None,
    **flags: Any,
) -> None:
    """Fit reference = Σ cₙ · indicationⁿ to points with errors in both.

    A table without stds gives ordinary regression.

    Example: uqflow calibrate meter.csv --reference-common 0.1% -o meter.json
    """
    settings, options = resolve(flags, config, CalibrateSettings, PageOptions)
    if source.suffix.lower() == ".json":
        check_page(settings.output, [source], options)
        saved, fit, lines = _read_saved(source, settings), None, None
        warnings: list[str] = []
        notes: list[str] = []
    else:
        earlier = read_curve(settings.prior) if settings.prior else None
        form = _form(settings, earlier)
        found = _read_table(source, settings)
        found = _above_zero(found) if form == "power" else found
        check_page(settings.output, [*found.inputs, *filter(None, [settings.prior])], options)
        (saved, fit), lines = _fit(source, found, settings, form, earlier), found.lines
        warnings, notes = found.warnings, found.notes
    applied = _applied(saved, settings, warnings)
    coefficients = saved.curve.power_coefficients(settings.coverage)
    report = CalibrationReport(saved.curve, coefficients, applied, saved.written_in, fit, lines)
    stated = strict(settings.model_dump(mode="json", exclude={"output"}))
    result = report.as_result(warnings, stated, source.name)
    for note in notes:
        result.warn(printable(note), "note")

    def render() -> str:
        from uqflow.report.calibration_page import calibration_page  # matplotlib is slow to import

        return calibration_page(report, result)

    summary = summarise(result) | strict(report.details() | {"curve": describe_curve(saved)})
    written = write_page(settings.output, summary, render, options)
    for warning in result.warnings:
        print_warning(warning)
    if not options.quiet:
        show(table(*report.coefficient_table()))
        show("")
        show(table(("", "", ""), report.headlines()))
        show(f"Wrote {', '.join(map(str, written))}")


def _read_saved(path: Path, settings: CalibrateSettings) -> SavedCurve:
    saved = read_curve(path)
    if idle := sorted(settings.model_fields_set - _FOR_A_SAVED_CURVE):
        raise InputError(
            f"--{idle[0].replace('_', '-')} is for fitting a table, and {path.name} is a finished "
            "curve; leave it out, or give the table."
        )
    if not settings.apply:
        raise InputError(f"{path} is a finished curve; give a new indication with --apply.")
    return saved


def _read_table(path: Path, settings: CalibrateSettings) -> PointsFile:
    stated = [
        Correlation([t if isinstance(t, TypeB) else TypeB(std=t) for t in terms], covariance)
        for terms, covariance in (
            (settings.indication_common, settings.indication_covariance),
            (settings.reference_common, settings.reference_covariance),
        )
    ]
    return read_points(path, settings.measurand, stated, settings.columns)


def _above_zero(found: PointsFile) -> PointsFile:
    """The points that a power law can be fitted to. It passes through zero by itself."""
    kept = np.flatnonzero(found.points.indication.value > 0)
    if len(kept) == len(found.points):
        return found
    if not len(kept):
        raise InputError("a power law needs positive indications; check their sign.")
    left_out = np.setdiff1d(found.lines, found.lines[kept])
    warning = (
        f"A power law holds for positive indications, so {len(left_out)} point(s) were left out, "
        f"first line {left_out[0]}."
    )
    points, lines = found.points.only(kept), found.lines[kept]
    return replace(found, points=points, lines=lines, warnings=[*found.warnings, warning])


def _form(settings: CalibrateSettings, earlier: SavedCurve | None) -> Form:
    """The curve's form, which a prior fixes."""
    form = earlier.curve.basis.form if earlier else settings.curve
    if "curve" in settings.model_fields_set and form != settings.curve:
        raise InputError(f"{settings.prior} is no {settings.curve} curve; leave --curve out.")
    if form == "power" and settings.degree != 1:
        raise InputError("a power law has no degree; leave --degree out.")
    return form


def _fit(
    path: Path,
    found: PointsFile,
    settings: CalibrateSettings,
    form: Form,
    earlier: SavedCurve | None,
) -> tuple[SavedCurve, Calibration]:
    points, degree, prior = found.points, settings.degree, None
    digests: tuple[str, ...] = (points.digest(),)
    if earlier is not None:
        prior, units = earlier.curve, (points.indication.unit, points.reference.unit)
        if "degree" in settings.model_fields_set and degree != prior.basis.degree:
            raise InputError(
                f"{settings.prior} has degree {prior.basis.degree}, and a prior fixes the degree; "
                "leave --degree out."
            )
        if prior.units != units:
            raise InputError(
                f"{settings.prior} converts {' to '.join(prior.units)}, but {path} converts "
                f"{' to '.join(units)}; give a calibration of the same instrument."
            )
        if digests[0] in earlier.points_sha256:
            raise InputError(
                f"{settings.prior} was made from the points of {path}, which would count twice; "
                "give a calibration from other points."
            )
        degree, digests = prior.basis.degree, (*earlier.points_sha256, *digests)
    with naming(path):
        fit = calibrate(points, degree, settings.coverage, prior, settings.excess, form)
    return SavedCurve(fit.curve, found.written_in, digests), fit


def _applied(
    saved: SavedCurve, settings: CalibrateSettings, warnings: list[str]
) -> list[Measurand]:
    """The value for each --apply. A std in percent is relative to its indication.

    After ordinary regression no std is needed: a new reading scatters as the points did.
    """
    unit, written_in = saved.curve.units[0], saved.written_in[0]
    new = [flag_value("--apply", given, unit, written_in, warnings) for given in settings.apply]
    if saved.curve.excess and saved.curve.excess.is_whole and not settings.apply_std:
        return [saved.curve.apply(indication, None, settings.coverage) for indication in new]
    stds = settings.apply_std * (len(settings.apply) if len(settings.apply_std) == 1 else 1)
    if len(stds) != len(settings.apply) or (settings.apply_std and not settings.apply):
        raise InputError(
            "Give each --apply an --apply-std, or one for all: the standard uncertainty of the new "
            "indication, or 0 for that of the curve alone."
        )
    values = []
    for indication, given_std in zip(new, stds, strict=True):
        if TypeB(std=given_std).relative:
            std = abs(indication) * flag_value("--apply-std", given_std, "1", None, warnings)
        else:
            std = flag_value("--apply-std", given_std, unit, written_in, warnings)
        if std < 0:
            raise InputError(f"--apply-std {given_std} is negative; give it without a sign.")
        values.append(saved.curve.apply(indication, std, settings.coverage))
    return values
