"""A quantity over the frames with its errors, and the budget of any sum over those frames."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from scipy.special import stdtr

from uqflow.core.arrays import Array
from uqflow.core.type_b import TypeB
from uqflow.mri.flow.correlation import Correlation
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.measurand import BudgetLine, Measurand, coverage_factor, evaluate
from uqflow.uncertainty.type_a import evaluate_readings, too_alike

UNITS = {"flow_rate": "m3 s-1", "mean_velocity": "m s-1"}


@dataclass(frozen=True)
class Effect:
    """What one source of error does to a quantity in every frame.

    Attributes
    ----------
    source : the name of its budget line. Effects of one name make one line.
    kind : ``noise`` is drawn anew in each frame, and averages out. ``shared`` is one error that
        all frames have. ``offset`` is an error whose size and sign are known, but not removed.
    sizes : ``(frame, k)``. For ``shared``, the change from each of k independent errors of one
        std. Otherwise k is 1, and they are the stds or the offsets.
    common : whether other regions have the very same k errors.
    stated : for a Type B input, its table, nominal value and unit.
    """

    source: str
    kind: Literal["noise", "shared", "offset"]
    sizes: Array
    type: Literal["A", "B"] = "B"
    dof: float = math.inf
    common: bool = False
    stated: tuple[TypeB, float, str] | None = None

    def of_sum(self, weights: Array, correlation: Correlation) -> float:
        """Its effect on the sum with these ``weights`` ``(frame,)``; signed where k is 1."""
        if self.kind == "noise":
            return math.sqrt(correlation.variance_of_sum(weights * self.sizes[:, 0]))
        changes = weights @ self.sizes
        return float(changes[0] if len(changes) == 1 else np.linalg.norm(changes))

    def line(self, size: float, unit: str) -> BudgetLine:
        """The budget line for a measurand in ``unit`` that this effect changes by ``size``."""
        if self.stated is None:
            return BudgetLine(self.source, self.type, abs(size), unit, dof=self.dof)
        term, nominal, own_unit = self.stated
        std = term.standard_uncertainty(nominal, own_unit)
        return term.line(self.source, nominal, own_unit, size / std if std else 0.0)


def stated_effect(source: str, term: TypeB, nominal: float, unit: str, slope: Array) -> Effect:
    """A Type B input, to which each frame has the sensitivity ``slope`` ``(frame,)``."""
    sizes = slope[:, None] * term.line(source, nominal, unit, 1.0).standard_uncertainty
    return Effect(source, "shared", sizes, common=True, stated=(term, nominal, unit))


@dataclass(frozen=True)
class Series:
    """One quantity of one region in one slice, over the ``frames`` that hold the region, in SI.

    The first of the ``effects`` is the receiver's noise, and ``fit_noise`` ``(frame,)`` is the part
    of it that comes through the background fit. ``details`` holds each frame's further JSON keys,
    and ``draws`` its Monte Carlo deviations or None. ``omitted`` is what no effect covers.
    ``missed_share`` is the flow that a mask drawn inside the wall leaves out. ``has_whole_voxels``
    says that a wall was found, and shows no partial volume or ringing beyond the other errors.
    """

    quantity: str
    slice: int
    label: int
    component: int
    frames: Array
    values: Array
    effects: list[Effect]
    correlation: Correlation
    fit_noise: Array
    omitted: tuple[str, ...]
    details: list[dict[str, Any]] = field(default_factory=list)
    draws: list[Array | None] = field(default_factory=list)
    missed_share: float = 0.0
    has_whole_voxels: bool = False

    @property
    def noise(self) -> Array:
        return self.effects[0].sizes[:, 0]

    def sizes_of_sum(self, weights: Array) -> list[tuple[Effect, float]]:
        return [(effect, effect.of_sum(weights, self.correlation)) for effect in self.effects]

    def in_frame(self, index: int, settings: MriSettings) -> Measurand:
        """The measurand of the ``index``-th of the frames."""
        sizes = self.sizes_of_sum(1.0 * (np.arange(len(self.frames)) == index))
        unit, draws = UNITS[self.quantity], self.draws[index]
        return combined(
            self.values[index], unit, sizes, settings, self.omitted, self.details[index], draws
        )

    def mean(self, weights: Array, settings: MriSettings) -> Measurand:
        """The mean over the frames, with ``weights`` w ``(frame,)`` of sum 1.

        Noise of the stds s gives it the variance (w s)ᵀ R (w s), with the frames' correlation R. A
        shared error gives Σ w s, and so does not shrink. With ``--steady`` the scatter between the
        frames takes the place of the propagated noise.
        """
        unit, count = UNITS[self.quantity], len(self.frames)
        value, sizes = float(weights @ self.values), self.sizes_of_sum(weights)
        details = {"noise_std": sizes[0][1], "frames": count}
        warnings: tuple[str, ...] = ()
        first = None
        if settings.steady and count > 1:
            one_frame = math.sqrt(np.mean(self.noise**2))
            if too_alike(self.values, one_frame):
                warnings = (_NOT_INDEPENDENT,)
                sizes[0] = (sizes[0][0], one_frame)
            else:
                source = "Scatter between frames"
                value, first = evaluate_readings(self.values, unit, settings.type_a, source=source)
        total = combined(value, unit, sizes, settings, self.omitted, details, first=first)
        return replace(total, warnings=total.warnings + warnings)


_NOT_INDEPENDENT = (
    "The frames scatter less than their noise allows, so they are not independent. Their mean is "
    "given the uncertainty of one frame."
)


def combined(
    value: float,
    unit: str,
    sizes: Sequence[tuple[Effect, float]],
    settings: MriSettings,
    omitted: Sequence[str],
    details: dict[str, Any] | None = None,
    draws: Array | None = None,
    first: BudgetLine | None = None,
) -> Measurand:
    """A measurand from each effect's size on it. The first is noise, and ``first`` replaces it.

    A known offset b counts in the std as b², like any line, which makes that the RMS error. The
    interval is the narrowest one about the value that holds the truth with the coverage
    probability, given b and the other errors. Where b dominates, its factor k falls towards 1.
    """
    details = {"noise_std": abs(sizes[0][1])} | (details or {})
    sizes = [sizes[0], *(each for each in sizes[1:] if each[1] or each[0].stated)]
    lines = [(effect.kind, effect.line(size, unit)) for effect, size in sizes]
    lines[0] = ("noise", first or lines[0][1])
    random = [line for kind, line in lines if kind != "offset"]
    total = evaluate(
        value,
        unit,
        random,
        settings.coverage,
        deviations=draws,
        seed=settings.seed,
        not_covered=omitted,
        details=details,
    )
    budget = _merged(line for _, line in lines)
    offsets = [size for effect, size in sizes if effect.kind == "offset"]
    if not any(offsets):
        return replace(total, budget=budget)
    std, offset = math.hypot(total.std, *offsets), sum(offsets)
    half = max(_half_width(total, offset), min(total.coverage_factor, 1) * std)
    details = total.details | {"known_offset": offset}
    if sampled := details.get("monte_carlo"):
        ends = {key: [end - offset for end in sampled[key]] for key in ("symmetric", "shortest")}
        details["monte_carlo"] = sampled | ends
    interval = (total.value - half, total.value + half)
    return replace(
        total,
        std=std,
        interval=interval,
        coverage_factor=half / std,
        budget=budget,
        details=details,
    )


def _half_width(random: Measurand, offset: float) -> float:
    """h such that |offset + error| ≤ h with the coverage probability, by bisection. The error has
    the Student distribution of ``random``."""
    plain = random.coverage_factor * random.std
    if not 0 < plain < math.inf:
        return plain + abs(offset)
    scale = plain / coverage_factor(random.coverage, random.dof)
    low, high = 0.0, plain + abs(offset)
    for _ in range(40):
        half = (low + high) / 2
        below, above = stdtr(random.dof, (np.array([-half, half]) - offset) / scale)
        low, high = (half, high) if above - below < random.coverage else (low, half)
    return high


def _merged(lines: Iterable[BudgetLine]) -> tuple[BudgetLine, ...]:
    """One line for each source, in the order of their first appearance."""
    by_source = defaultdict(list)
    for line in lines:
        by_source[line.source].append(line)
    return tuple(
        replace(own[0], standard_uncertainty=math.hypot(*(e.standard_uncertainty for e in own)))
        for own in by_source.values()
    )
