"""What a result passes on about itself: its input, its warnings and its Type B terms."""

from dataclasses import replace

from uqflow.core.result import Result
from uqflow.core.type_b import TypeB
from uqflow.fields.origin import Origin
from uqflow.uncertainty.source import Source

Term = tuple[str, str, float, str]
"""A Type B term's name in the budget, what it scales, and its input's nominal value and unit."""


def origin_of(
    result: Result,
    terms: dict[str, Term],
    not_covered: list[str],
    scales: tuple[tuple[str, Source], ...] = (),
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
        source = TypeB.parse(stated).source(
            f"source_{key}" if key == "dt" else key, title, nominal, unit
        )
        relative = (source.input_std or 0.0) / nominal
        scales += ((kind, replace(source, input_std=relative, input_unit="1")),)
    kept = ("input", "input_sha256", "uqflow_version")
    return Origin(
        result.method,
        {key: result.provenance[key] for key in kept if key in result.provenance},
        tuple((warning, result.level_of(warning)) for warning in result.warnings),
        scales,
        (*unset, *not_covered),
    )
