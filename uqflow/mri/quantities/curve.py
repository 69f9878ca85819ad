"""A region's flow rate or mean velocity over the frames, and the measurands that are made of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # loads optimize on first use
from scipy.special import stdtr

from uqflow.core.arrays import Array
from uqflow.core.type_b import unset
from uqflow.mri.quantities.sources import PLAIN_SUM, TYPE_B_LABELS, KnownOffset
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.measurand import Measurand, coverage_factor
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.type_a import evaluate_readings, too_alike
from uqflow.uncertainty.uncertain import Uncertain

UNITS = {"flow_rate": "m3 s-1", "mean_velocity": "m s-1"}
_NOT_INDEPENDENT = (
    "The frames scatter less than their noise allows, so they are not independent. Their mean is "
    "given the uncertainty of one frame."
)


@dataclass(frozen=True)
class RegionCurve:
    """One quantity of one region in one slice, over the ``frames`` that hold the region, in SI.

    Attributes
    ----------
    values : ``(frame,)``, with the effect of every source. The first is the receiver's noise.
    fit_noise : ``(frame,)``, the std of the part of that noise which the background fit passes on.
    omitted : what no source covers: in words, under the key that such a source would have.
    details, deviations : each frame's further JSON keys, and its Monte Carlo errors or None.
    missed_share : the flow that a mask drawn inside the wall leaves out.
    has_whole_voxels : a wall was found, and shows no partial volume beyond the other errors.
    plain_sum : ``(frame,)``, the sum over the mask, if the values reach to the wall instead.
    """

    quantity: str
    slice: int
    label: int
    component: int
    frames: Array
    values: Uncertain
    fit_noise: Array
    omitted: dict[str, str]
    details: list[dict[str, Any]]
    deviations: list[Array | None]
    missed_share: float = 0.0
    has_whole_voxels: bool = False
    plain_sum: Array | None = None

    @property
    def uncorrected(self) -> "RegionCurve | None":
        """The plain sum's curve, in which the correction that it lacks is a known offset."""
        if self.plain_sum is None:
            return None
        offset = Effect.of(PLAIN_SUM, [self.plain_sum - self.values.value])
        values = Uncertain(self.plain_sum, (*self.values.effects, offset))
        return replace(self, values=values, plain_sum=None)

    def summed(self, weights: Array) -> Uncertain:
        """Σ weight · value over the frames. Noise averages out in it; shared errors do not."""
        effects = tuple(effect.mapped(lambda e: e @ weights) for effect in self.values.effects)
        return Uncertain(self.values.value @ weights, effects)

    def in_frame(self, index: int, settings: MriSettings) -> Measurand:
        """The measurand of the ``index``-th of the frames."""
        more = [*self.omitted.values()], self.details[index], self.deviations[index]
        return measurand_of(self.values[index], UNITS[self.quantity], settings, *more)

    def mean(self, weights: Array, settings: MriSettings) -> Measurand:
        """The mean over the frames, with ``weights`` ``(frame,)`` of sum 1.

        With ``--steady`` the scatter between the frames takes the place of the propagated noise.
        """
        unit, mean, readings = UNITS[self.quantity], self.summed(weights), self.values.value
        details = {"noise_std": float(mean.noise_std), "frames": len(readings)}
        value, (noise, *others) = mean.value, mean.effects
        warnings: tuple[str, ...] = ()
        if settings.steady and len(readings) > 1:
            one_frame = np.mean(self.values.noise_std**2)
            if too_alike(readings, math.sqrt(one_frame)):
                noise, warnings = Effect(noise.source, one_frame), (_NOT_INDEPENDENT,)
            else:
                found = evaluate_readings(readings, unit, settings.type_a, "Scatter between frames")
                value, line = np.array(found[0]), found[1]
                source = Source("sampling", line.source, "A", line.dof)
                source = replace(source, distribution=line.distribution)
                # Scatter cannot show the noise that the frames share. Of the mean's variance m it
                # shows (one frame's − m) / (N − 1), which is all of it for independent frames.
                unseen = noise.variance - (one_frame - noise.variance) / (len(readings) - 1)
                if noise.source.over_frames != "new" and unseen > 0:
                    others.insert(0, Effect(noise.source, unseen))
                noise = Effect.of(source, [line.standard_uncertainty])
        mean = Uncertain(value, (noise, *others))
        total = measurand_of(mean, unit, settings, [*self.omitted.values()], details)
        return replace(total, warnings=total.warnings + warnings)


def stated_effects(
    sensitivities: dict[str, tuple[Source | None, Any]],
) -> tuple[list[Effect], dict[str, str]]:
    """The effects of the config's Type B terms, and the ``omitted`` entries of those not given.

    ``sensitivities`` has, by key, each term's source or None, and ∂quantity/∂input.
    """
    effects, omitted = [], {}
    for key, (source, slope) in sensitivities.items():
        if source is None:
            omitted[key] = unset(TYPE_B_LABELS[key], key)
        else:
            effects.append(Effect.of(source, [slope * source.input_std]))
    return effects, omitted


def measurand_of(
    quantity: Uncertain,
    unit: str,
    settings: MriSettings,
    omitted: Sequence[str],
    details: dict[str, Any] | None = None,
    deviations: Array | None = None,
) -> Measurand:
    """`Uncertain.measurand` of a single number, without empty lines and with known offsets.

    A known offset b counts in the std as b², like any line, which makes that the RMS error. The
    interval is the narrowest one about the value that holds the truth with the coverage
    probability, given b and the other errors. Where b dominates, its factor k falls towards 1.
    """
    first, *others = quantity.effects
    effects = (first, *(e for e in others if e.variance or e.source.input_std is not None))
    offsets = [float(e.errors[0]) for e in effects if isinstance(e.source, KnownOffset)]
    random = tuple(e for e in effects if not isinstance(e.source, KnownOffset))
    total = Uncertain(quantity.value, random).measurand(
        unit,
        settings.coverage,
        seed=settings.seed,
        not_covered=omitted,
        details=details,
        deviations=deviations,
    )
    if not offsets:
        return total
    std, offset = math.hypot(total.std, *offsets), sum(offsets)
    half = max(_half_width(total, offset), min(total.coverage_factor, 1) * std)
    details = total.details | {"known_offset": offset}
    if sampled := details.get("monte_carlo"):
        ends = {key: [end - offset for end in sampled[key]] for key in ("symmetric", "shortest")}
        details["monte_carlo"] = sampled | ends
    return replace(
        total,
        std=std,
        interval=(total.value - half, total.value + half),
        coverage_factor=half / std,
        budget=tuple(Uncertain(quantity.value, effects).budget(unit)),
        details=details,
    )


def _half_width(random: Measurand, offset: float) -> float:
    """h with P(|offset + error| ≤ h) = coverage, for the Student distribution of ``random``."""
    plain = random.coverage_factor * random.std
    if not (0 < plain < math.inf and math.isfinite(offset)):
        return plain + abs(offset)
    factor = coverage_factor(random.coverage, random.dof)
    shift = abs(offset) * factor / plain

    def excess(half: float) -> float:
        return stdtr(random.dof, half - shift) - stdtr(random.dof, -half - shift) - random.coverage

    return float(scipy.optimize.brentq(excess, 0, 2 * factor + shift)) * plain / factor
