"""``uqflow compare``."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import BeforeValidator, Field

from uqflow.cli.console import print_warning, show
from uqflow.cli.flags import ConfigFlag, resolve, with_flags
from uqflow.cli.options import PageOptions
from uqflow.cli.pages import check_page, write_page
from uqflow.cli.wildcards import matching_files
from uqflow.core.errors import InputError
from uqflow.core.settings import Settings
from uqflow.core.summary import strict
from uqflow.formats.metrology.any_unit import flag_value
from uqflow.formats.metrology.comparands import Comparands, read_comparands
from uqflow.report.comparison import headlines, results_table, summarise_comparison
from uqflow.report.quoting import customary_unit, printable
from uqflow.report.terminal import table
from uqflow.uncertainty.comparison import NO_LIMITS, SUBSET, NoConsistentSubset, compare
from uqflow.uncertainty.consensus import ConsensusMethod
from uqflow.uncertainty.type_a import TypeAForm


def _spelled_out(method: object) -> object:
    return SUBSET if str(method).lower() == "lcs" else method


class CompareSettings(Settings):
    output: Path = Field(
        Path("comparison.json"),
        description="Summary file; the HTML goes beside it. Default: comparison.json.",
    )
    measurand: str | None = Field(None, description="The quantity to take from result files.")
    consensus: Annotated[ConsensusMethod, BeforeValidator(_spelled_out)] = Field(
        "weighted-mean", description="How results are combined; lcs is short for the last."
    )
    coverage: float = Field(0.95, gt=0, lt=1, description="Coverage probability of intervals.")
    lower_limit: float | str | None = Field(
        None, description="Tolerance limit, such as '49 L/min'.", json_schema_extra={"metavar": "X"}
    )
    upper_limit: float | str | None = Field(
        None, description="Tolerance limit, such as '51 L/min'.", json_schema_extra={"metavar": "X"}
    )
    type_a: TypeAForm = Field("gum", description="Evaluation of rows that are repeated readings.")


@with_flags(CompareSettings, PageOptions)
def command(
    sources: Annotated[
        list[Path],
        typer.Argument(
            metavar="SOURCE...",
            callback=matching_files,
            help="Result files, or tables with label,value,std.",
        ),
    ],
    config: ConfigFlag = None,
    **flags: Any,
) -> None:
    """Test whether independent results agree, and find their consensus.

    Example: uqflow compare mri.h5 meters.csv --measurand flow_rate -o flow.json
    """
    settings, options = resolve(flags, config, CompareSettings, PageOptions)
    found = read_comparands(sources, settings.measurand, settings.coverage, settings.type_a)
    limits = _limits(settings, found)
    if len(found.results) < 2 and limits == NO_LIMITS:
        raise InputError(
            f"{sources[0]} holds one result; give two or more to compare, or a --lower-limit or "
            "--upper-limit to hold it against."
        )
    check_page(settings.output, sources, options)
    try:
        comparison = compare(found.results, settings.consensus, settings.coverage, limits)
    except NoConsistentSubset:
        raise InputError(
            "No two of the results agree, so there is no consistent subset; use --consensus "
            "mandel-paule, which allows for their scatter."
        ) from None
    mean = comparison.consensus
    unit = found.written_in or customary_unit(mean.unit, max(abs(mean.value), mean.std))
    warnings = [printable(warning) for warning in comparison.warnings() + found.warnings]

    def render() -> str:
        from uqflow.report.comparison_page import comparison_page  # matplotlib is slow to import

        return comparison_page(comparison, unit, ", ".join(p.name for p in sources), warnings)

    summary = summarise_comparison(comparison, warnings)
    summary["settings"] = strict(settings.model_dump(exclude={"output"}))
    summary["sources"] = [path.name for path in sources]
    written = write_page(settings.output, summary, render, options)
    for warning in warnings:
        print_warning(warning)
    if not options.quiet:
        show(table(*results_table(comparison, unit)))
        show("")
        show(table(("", "", ""), headlines(comparison, unit)))
        show(f"Wrote {', '.join(map(str, written))}")


def _limits(settings: CompareSettings, found: Comparands) -> tuple[float, float]:
    unit, limits = next(iter(found.results.values())).unit, []
    for name, absent in (("lower_limit", -math.inf), ("upper_limit", math.inf)):
        given, flag = getattr(settings, name), "--" + name.replace("_", "-")
        stated = (flag, given, unit, found.written_in, found.warnings)
        limits.append(absent if given is None else flag_value(*stated))
    if not limits[0] < limits[1]:
        raise InputError("--lower-limit is not below --upper-limit; check the two.")
    return limits[0], limits[1]
