"""A large scan's variance maps, from a few sigma points that are pooled over space."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from uqflow.core.arrays import Array
from uqflow.mri.flow.velocity import RELIABLE_SNR
from uqflow.mri.operators.arrays import moved, power
from uqflow.mri.propagation.points import Points
from uqflow.mri.propagation.pooling import (
    UNIFORM_PHASE,
    Pooling,
    level_of,
    magnitude_mixing,
    unit_variance,
)
from uqflow.mri.propagation.response import Response, until_still

_TOLERANCE = 0.15
"""Converged: three iterations change a point by less than this share, and its size by under 1%."""


@dataclass(frozen=True)
class PooledMaps:
    """The maps of `NoiseMoments`, and the ``scalars``' errors ``(point, scalar)``."""

    phase: Array
    magnitude: Array
    image: Array
    realisations: Array | None
    scalars: Array
    precision: float
    iterations: int
    converged: bool


def pooled_maps(points: Points, limit: int, realisations: int) -> PooledMaps:
    """Reconstruct the ``points``, and pool their squared errors into variance maps.

    Each point gets at most ``limit`` iterations, and ``realisations`` phase errors are kept.
    Only differences between points are used, so that whatever all of them do alike cancels, such
    as the drift of a solver that has not converged exactly. Phases are taken to first order.
    """
    device, xp = points.device, points.device.xp
    response = moved(points.response, device, points.response.dtype)
    outputs, shape = response.outputs, response.solver.encoding.sampled.shape[1:]
    batches, iterations, converged = _reconstructed(points, response, limit)

    across, along = outputs.mixing, moved(magnitude_mixing(outputs), device, response.dtype)
    level, sums, radial, total, kept = level_of(outputs), [0.0, 0.0], 0.0, 0.0, []
    scalars = []
    for number, change in enumerate(_contrasts(batches, response.alpha)):
        relative = change * outputs.turn / level
        phase = across @ xp.imag(relative)
        sums[number % 2] = sums[number % 2] + phase**2
        radial, total = radial + (along @ xp.real(relative)) ** 2, total + power(change)
        scalars.append(outputs.scalars(change[None, ...], phase[None, ...]))
        if number < realisations:
            kept.append(xp.maximum(xp.minimum(phase, math.pi), -math.pi))

    fields = points.count - 1
    unit, radial_unit = unit_variance(outputs, across), unit_variance(outputs, along)
    halves = sums[0] / (unit * ((fields + 1) // 2)), sums[1] / (unit * (fields // 2))
    pool = Pooling.of(halves, fields, outputs, shape)
    phase = xp.minimum(unit * pool((sums[0] + sums[1]) / (unit * fields)), UNIFORM_PHASE)
    magnitude = radial_unit * pool(radial / (radial_unit * fields))
    magnitude *= outputs.magnitude[: along.shape[0], :] ** 2
    return PooledMaps(
        phase=device.get(phase),
        magnitude=device.get(magnitude),
        image=device.get(pool(total / fields)),
        realisations=device.get(xp.stack(kept)) if kept else None,
        scalars=device.get(xp.concat(scalars)).astype(float),
        precision=pool.precision,
        iterations=iterations,
        converged=converged,
    )


def _reconstructed(
    points: Points, response: Response, limit: int
) -> tuple[Iterator[Any], int, bool]:
    """The points' images in batches ``(point, encoding, pixel)``, their iterations, and whether
    those sufficed. The first two points run until their difference is still, and set the count
    for the rest."""
    device, count = points.device, points.count
    draw, bright = (
        points.drawer(0, count, 0),
        device.xp.minimum(response.outputs.level, RELIABLE_SNR),
    )
    if response.iterations > 1:  # the solver has a fixed count
        return (response.change(draw(n, n + 1)) for n in range(count)), response.iterations, True
    pair, iterations, converged = until_still(
        response.iterates(draw(0, 2)),
        lambda two: (two[:1, ...] - two[1:, ...]) * bright,
        3,
        _TOLERANCE,
        limit,
    )
    fixed = replace(response, iterations=iterations)
    batch = 1 if device.is_cpu else device.batch_size(points.point_memory, count)
    later = (fixed.change(draw(n, min(n + batch, count))) for n in range(2, count, batch))
    return chain([pair], later), iterations, converged


def _contrasts(batches: Iterator[Any], alpha: float) -> Iterator[Any]:
    """From batches of n points in all, n − 1 uncorrelated fields with one point's variance.

    Each is a point's distance from the mean of those before it (Helmert's contrasts).
    """
    count, total = 0, 0.0
    for batch in batches:
        for index in range(batch.shape[0]):
            point = batch[index, ...]
            if count:
                yield (point - total / count) * (math.sqrt(count / (count + 1)) / alpha)
            count, total = count + 1, total + point
