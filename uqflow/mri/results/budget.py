"""Mean velocity and flow rate of each region (eq. 36), with their budgets."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.type_b import unset
from uqflow.mri.flow.nominal import Nominal
from uqflow.mri.propagation.own_error import OwnError
from uqflow.mri.propagation.spread import Spread, noise_dof
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.measurand import BudgetLine, Measurand, evaluate
from uqflow.uncertainty.moments import Moments
from uqflow.uncertainty.type_a import evaluate_readings, too_alike

UNITS = {"flow_rate": "m3 s-1", "mean_velocity": "m s-1"}
_HISTOGRAM_BINS = 40
_TYPE_B = {"venc": "Velocity encoding", "pixel_size": "Pixel size", "mask_edge": "Mask edge"}


@dataclass(frozen=True)
class Reading:
    """One quantity of one region in one image, in SI, before the Type B terms.

    ``own_error`` is the reconstruction's. ``inputs`` holds, for each Type B input that matters,
    its nominal value, its unit and the quantity's sensitivity to it.
    """

    quantity: str
    frame: int
    slice: int
    component: int
    label: int
    value: float
    noise: BudgetLine
    own_error: BudgetLine | None
    inputs: dict[str, tuple[float, str, float]]
    omitted: tuple[str, ...]
    details: dict[str, Any]
    draws: Array | None = None
    warnings: tuple[str, ...] = ()


def readings(
    nominal: Nominal, spread: Spread, own_error: OwnError | None, venc: Array, settings: MriSettings
) -> Iterator[Reading]:
    index = nominal.by_region(np.arange(nominal.readout.scalar_count))
    source = f"Receiver noise ({nominal.scan.noise.source})"
    source += "" if nominal.phases.fit is None else ", with the background fit"
    dof, stated = noise_dof(nominal, spread), math.isinf(nominal.scan.noise.count)
    cause = "Regularisation" if nominal.scan.encoding.is_full else "Undersampling"
    cause += " (the reconstruction's own error)"
    for (component, number), scalar in np.ndenumerate(index):
        region, own_venc = nominal.regions[number], float(venc[component])
        per_radian = own_venc / math.pi
        velocity = nominal.phases.phase[component].ravel()[region.pixels] * per_radian
        mean, along_rim = float(velocity.mean()), float(region.rim @ velocity)
        # Per quantity: its ratio to the mean velocity, and its change as the outline moves out.
        quantities = {
            "mean_velocity": (1.0, (along_rim - mean * float(region.rim.sum())) / region.area)
        }
        if component + 1 == settings.flow_component and math.isfinite(region.area):
            quantities = {"flow_rate": (region.area, along_rim), **quantities}
        for quantity, (ratio, per_shift) in quantities.items():
            value, gain = mean * ratio, per_radian * ratio
            inputs = {"venc": (own_venc, "m s-1", value / own_venc)}
            if quantity == "flow_rate":
                inputs["pixel_size"] = (region.pixel_edge, "m", 2 * value / region.pixel_edge)
            if math.isfinite(per_shift):
                inputs["mask_edge"] = (0.0, "m", per_shift)
            std = gain * math.sqrt(spread.covariance[scalar, scalar])
            details: dict[str, Any] = {"noise_std": std, "std_precision": spread.scalar_precision}
            draws = None
            if spread.cloud is not None:
                draws = gain * spread.cloud.scalars[:, scalar]
                details["sigma_point_mean"] = value + gain * spread.cloud.scalar_mean[scalar]
                details |= _distribution(value, draws, settings)
            yield Reading(
                quantity=quantity,
                frame=nominal.frame,
                slice=nominal.slice,
                component=component,
                label=region.label,
                value=value,
                noise=BudgetLine(source, "B" if stated else "A", std, UNITS[quantity], dof=dof),
                own_error=None
                if own_error is None
                else own_error.line(cause, scalar, gain, UNITS[quantity]),
                inputs=inputs,
                omitted=tuple(_omitted(nominal, own_error)),
                details=details,
                draws=draws if settings.method == "mc" else None,
            )


def _omitted(nominal: Nominal, own_error: OwnError | None) -> Iterator[str]:
    encoding = nominal.scan.encoding
    if not encoding.is_full:
        if own_error is None:
            yield "undersampling bias"
        elif own_error.rough:
            yield "part of the undersampling bias"
        if encoding.coils > 1:
            yield "part of the error of the coil sensitivities"
    if nominal.phases.fit is None:
        yield "background phase from eddy currents"
    yield "partial volume, ringing, aliasing, and motion or turbulence during the scan"


def _distribution(value: float, draws: Array, settings: MriSettings) -> dict[str, Any]:
    """Only Monte Carlo's histogram is a probability density, so the others are named otherwise."""
    moments = Moments.of(draws, order=4)
    counts, edges = np.histogram(draws, _HISTOGRAM_BINS)
    kind = "Monte Carlo distribution" if settings.method == "mc" else "sigma-point distribution"
    return {
        "skewness": float(moments.skewness),
        "kurtosis": float(moments.kurtosis),
        "minimum": value + float(draws.min()),
        "maximum": value + float(draws.max()),
        "histogram": {"kind": kind, "edges": (value + edges).tolist(), "counts": counts.tolist()},
    }


def measurand(reading: Reading, settings: MriSettings) -> Measurand:
    budget = [reading.noise, *filter(None, [reading.own_error])]
    missing = []
    for name, (nominal, unit, sensitivity) in reading.inputs.items():
        if (term := getattr(settings.type_b, name)) is None:
            missing.append(unset(_TYPE_B[name], name))
        else:
            budget.append(term.line(_TYPE_B[name], nominal, unit, sensitivity))
    total = evaluate(
        reading.value,
        UNITS[reading.quantity],
        budget,
        settings.coverage,
        deviations=reading.draws,
        seed=settings.seed,
        not_covered=[*missing, *reading.omitted],
        details=reading.details,
    )
    return replace(total, warnings=total.warnings + reading.warnings)


def over_frames(series: list[Reading], settings: MriSettings) -> Reading:
    """The mean of one quantity. Noise averages out; the reconstruction's error need not."""
    first, count = series[0], len(series)
    values = np.array([reading.value for reading in series])
    std = math.hypot(*(reading.noise.standard_uncertainty for reading in series)) / count
    dof = min(reading.noise.dof for reading in series)
    value, noise = float(values.mean()), replace(first.noise, standard_uncertainty=std, dof=dof)
    warnings: tuple[str, ...] = ()
    if settings.steady and too_alike(values, std * math.sqrt(count)):
        warnings = (
            "The frames scatter less than their noise allows, so they are not independent. Their "
            "mean is given the uncertainty of one frame.",
        )
        noise = replace(noise, standard_uncertainty=std * math.sqrt(count))
    elif settings.steady:
        unit, source = UNITS[first.quantity], "Scatter between frames"
        value, noise = evaluate_readings(values, unit, settings.type_a, source=source)
    errors = [reading.own_error for reading in series if reading.own_error]
    own_error = sum(line.standard_uncertainty for line in errors) / count
    inputs = {
        name: (nominal, unit, float(np.mean([reading.inputs[name][2] for reading in series])))
        for name, (nominal, unit, _) in first.inputs.items()
    }
    return replace(
        first,
        value=value,
        noise=noise,
        own_error=replace(errors[0], standard_uncertainty=own_error) if errors else None,
        inputs=inputs,
        omitted=tuple(dict.fromkeys(item for reading in series for item in reading.omitted)),
        details={"noise_std": std, "frames": count},
        draws=None,
        warnings=warnings,
    )
