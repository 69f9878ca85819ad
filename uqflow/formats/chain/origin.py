"""What a result passes on about itself: its input, its warnings and its Type B terms."""

from dataclasses import replace

from uqflow.core.result import Result
from uqflow.core.type_b import TypeB
from uqflow.fields.origin import Origin
from uqflow.uncertainty.measurand import BudgetLine

Term = tuple[str, str, float, str]
"""A Type B term's name in the budget, what it scales, and its input's nominal value and unit."""


def origin_of(
    result: Result,
    terms: dict[str, Term],
    not_covered: list[str],
    scales: tuple[tuple[str, BudgetLine], ...] = (),
) -> Origin:
    """The `Origin` of an open ``result``: its input, its warnings and its errors of scale.

    ``terms`` are the keys of its ``type_b`` table that reach the pressure. Those that were given
    join ``scales`` as relative uncertainties. The others join ``not_covered``, with the key that
    would cover them.
    """
    unset = []
    for key, (title, kind, nominal, unit) in terms.items():
        stated = result.settings.get("type_b", {}).get(key)
        if stated is None:
            unset.append(f"{title.lower()} (give type_b.{key} to {result.method})")
            continue
        line = TypeB.parse(stated).line(title, nominal, unit, 1.0)
        relative = line.standard_uncertainty / nominal
        scales += ((kind, replace(line, standard_uncertainty=relative, unit="1")),)
    kept = ("input", "input_sha256", "uqflow_version")
    return Origin(
        result.method,
        {key: result.provenance[key] for key in kept if key in result.provenance},
        tuple((warning, result.level_of(warning)) for warning in result.warnings),
        scales,
        (*unset, *not_covered),
    )
