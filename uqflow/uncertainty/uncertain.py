"""A quantity with the effect of each error source, from which every std and budget is made."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.measurand import BudgetLine, Measurand, evaluate
from uqflow.uncertainty.source import Array, Source


@dataclass(frozen=True)
class Uncertain:
    """A number or an array in SI, and the `Effect` that each error source has on it.

    Examples
    --------
    Two readings share an offset of 0.5 and have noise of 0.3. Their difference keeps the noise:

    >>> from uqflow.uncertainty.source import Source
    >>> noise = Effect.of_covariance(Source.noise("noise", "Noise"), 0.09 * np.eye(2))
    >>> offset = Effect.of(Source("offset", "Offset"), [[0.5, 0.5]])
    >>> readings = Uncertain(np.array([1.0, 3.0]), (noise, offset))
    >>> step = readings.apply(lambda both: both[:, 1] - both[:, 0]).measurand("m", 0.95)
    >>> step.value, [round(line.contribution, 3) for line in step.budget]
    (2.0, [0.424, 0.0])
    """

    value: Array
    effects: tuple[Effect, ...] = ()

    @property
    def std(self) -> Array:
        """The combined standard uncertainty, √Σ variances (GUM eq. 10), shaped like ``value``."""
        return self._root_sum(self.effects)

    @property
    def noise_std(self) -> Array:
        return self._root_sum(effect for effect in self.effects if effect.source.is_noise)

    def std_of(self, *keys: str) -> Array:
        """The part of `std` from the sources with these keys."""
        return self._root_sum(effect for effect in self.effects if effect.source.key in keys)

    def _root_sum(self, effects: Iterable[Effect]) -> Array:
        return np.sqrt(sum((effect.variance for effect in effects), np.zeros(np.shape(self.value))))

    def __getitem__(self, index: Any) -> "Uncertain":
        return Uncertain(self.value[index], tuple(effect[index] for effect in self.effects))

    def including(self, *effects: Effect) -> "Uncertain":
        """With further sources of error."""
        return Uncertain(self.value, (*self.effects, *effects))

    def apply(self, function: Callable[[Array], Array]) -> "Uncertain":
        """Propagate through any ``function`` f: each error e of the value x gives f(x + e) − f(x).

        ``function`` takes a batch ``(n, *shape)`` and returns ``(n, ...)``. Nothing is linearised,
        so the bias that noise gives a square or a peak counts as error.
        """
        given = np.asarray(self.value)
        value = np.asarray(function(given[None]))[0]
        effects = (each.mapped(lambda e: function(given + e) - value) for each in self.effects)
        return Uncertain(value, tuple(effects))

    def budget(self, unit: str) -> list[BudgetLine]:
        """A single number's budget: a line for each key, in the order of the effects."""
        return [_line(parts, unit) for parts in by_key(self.effects).values()]

    def measurand(
        self,
        unit: str,
        coverage: float,
        *,
        seed: int = 0,
        not_covered: Sequence[str] = (),
        details: dict[str, Any] | None = None,
        deviations: Array | None = None,
    ) -> Measurand:
        """A single number with its budget and interval. The arguments are those of `evaluate`."""
        return evaluate(
            float(self.value),
            unit,
            self.budget(unit),
            coverage,
            deviations=deviations,
            seed=seed,
            not_covered=not_covered,
            details={"noise_std": float(self.noise_std)} | (details or {}),
        )


def by_key(effects: Iterable[Effect]) -> dict[str, list[Effect]]:
    """The parts of each budget line."""
    lines: dict[str, list[Effect]] = {}
    for effect in effects:
        lines.setdefault(effect.source.key, []).append(effect)
    return lines


def field_budget(variances: Iterable[tuple[Source, float]]) -> dict[str, dict[str, Any]]:
    """The findings that give a whole field's budget, from each source's summed variance.

    ``field_budget`` has each line's share, and ``field_budget_keys`` its key, both by its label.
    """
    labels: dict[str, str] = {}
    sums: dict[str, float] = {}
    for source, variance in variances:
        label = labels.setdefault(source.key, source.label)
        sums[label] = sums.get(label, 0.0) + float(variance)
    total = sum(sums.values()) or 1.0
    return {
        "field_budget": {label: part / total for label, part in sums.items()},
        "field_budget_keys": {label: key for key, label in labels.items()},
    }


def degrees_of_freedom(effects: Sequence[Effect]) -> Array:
    """Of the effects' summed variance, by Welch and Satterthwaite (GUM eq. G.2b).

    A variance is uncertain through its source's size and through its sampling, and the two add.
    """
    total = sum(effect.variance for effect in effects)
    spread = sum(e.variance**2 * (1 / e.source.dof + 1 / e.samples) for e in effects)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.greater(spread, 0), np.divide(np.square(total), spread), np.inf)


def _line(parts: list[Effect], unit: str) -> BudgetLine:
    source, first = parts[0].source, parts[0].realisations
    size, sensitivity = math.sqrt(sum(float(part.variance) for part in parts)), 1.0
    exact = len(parts) == 1 and math.isinf(parts[0].samples)
    dof = source.dof if exact else float(degrees_of_freedom(parts))
    if source.input_std:
        sign = float(first[0]) if exact and first is not None and len(first) == 1 else 1.0
        sensitivity = math.copysign(size / source.input_std, sign)
        size, unit = source.input_std, source.input_unit
    return BudgetLine(
        source.label, source.type, size, unit, sensitivity, source.distribution, dof, source.key
    )
