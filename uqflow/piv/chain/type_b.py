"""Type B terms: errors of a scale or a level, which all nodes and frames share."""

from dataclasses import replace

from uqflow.core.type_b import unset
from uqflow.fields.origin import Origin
from uqflow.piv.chain.solution import Error, Estimate, Solution
from uqflow.piv.propagation.systematic import systematic_lines
from uqflow.piv.settings import PivSettings
from uqflow.uncertainty.measurand import BudgetLine

# What each of the engine's own terms scales. The others shift the level.
_KINDS = {"density": "density", "magnification": "length", "dt": "time"}


def shared_lines(origin: Origin, settings: PivSettings) -> list[tuple[str, BudgetLine]]:
    """The source's terms and then the settings', each with the kind of scale that it is of.

    The uncertainty of a scale is relative, and that of a ``"level"`` is in Pa.
    """
    lines = list(origin.scales)
    for key, line in systematic_lines(settings, 3).items():
        if key == "density":
            relative = line.standard_uncertainty / (settings.density or 1.0)
            line = replace(line, standard_uncertainty=relative, unit="1")
        lines.append((_KINDS.get(key, "level"), line))
    return lines


def shared_errors(
    lines: list[tuple[str, BudgetLine]], estimate: Estimate, solution: Solution
) -> dict[str, Error]:
    """What one standard uncertainty of each of `shared_lines` does to a frame."""
    tapped = solution.domain.boundaries.tapped[solution.domain.nodes]
    effects = estimate.scaling | {"density": estimate.pressure, "level": tapped.astype(float)}
    return {
        line.source: Error.of(line.standard_uncertainty * effects[kind][:, None], solution.gauges)
        for kind, line in lines
    }


def unset_terms(settings: PivSettings) -> list[str]:
    """The entries of ``not_covered`` for terms that only this step's config can give."""
    return [unset("Density", "density")] if settings.type_b.density is None else []
