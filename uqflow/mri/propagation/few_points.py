"""A large scan's variance maps, from a few sigma points that are pooled over space."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from uqflow.core.arrays import Array
from uqflow.mri.operators.arrays import moved, power
from uqflow.mri.propagation.points import Points
from uqflow.mri.propagation.pooling import (
    UNIFORM_PHASE,
    level_of,
    magnitude_mixing,
    passes_for,
    pooling_precision,
    smoothed,
    unit_variance,
)
from uqflow.mri.propagation.response import until_still

_TOLERANCE = 0.15
"""Converged: three iterations change a point by less than this share, and its size by under 1%."""


@dataclass(frozen=True)
class PooledMaps:
    """The maps of `Spread`, with their ``precision`` and the ``iterations`` that each point got."""

    phase: Array
    magnitude: Array
    image: Array
    examples: Array | None
    precision: float
    iterations: int
    converged: bool


def pooled_maps(points: Points, limit: int, examples: int) -> PooledMaps:
    """Reconstruct the ``points``, at most ``limit`` iterations each, and pool their variances.

    Only differences between points are used, so that whatever all of them do alike cancels, such
    as the drift of a solver that has not converged exactly.
    """
    device = points.device
    response = moved(points.response, device, points.response.dtype)
    xp, readout = device.xp, response.readout
    shape = response.solver.encoding.sampled.shape[1:]
    draw = points.drawer(0, points.count, 0)
    iterates = response.iterates(draw(0, 2))
    bright = xp.clip(readout.level, max=5.0)
    pair, iterations, converged = until_still(
        iterates, lambda two: (two[:1, ...] - two[1:, ...]) * bright, 3, _TOLERANCE, limit
    )
    batch = 1 if device.is_cpu else device.batch_size(points.point_memory, points.count)
    later = (
        next(
            islice(
                response.iterates(draw(start, min(start + batch, points.count))),
                iterations - 1,
                None,
            )
        )
        for start in range(2, points.count, batch)
    )
    across, along = readout.mixing, moved(magnitude_mixing(readout), device, response.dtype)
    level, halves, radial, total, kept = level_of(readout), [0.0, 0.0], 0.0, 0.0, []
    for number, change in enumerate(_contrasts(pair, later, response.alpha)):
        relative = change * readout.turn / level
        phase = across @ xp.imag(relative)
        halves[number % 2] = halves[number % 2] + phase**2
        radial, total = radial + (along @ xp.real(relative)) ** 2, total + power(change)
        kept += [xp.clip(phase, -math.pi, math.pi)] * (number < examples)
    fields = points.count - 1
    passes, unit = passes_for(fields, shape), unit_variance(readout, across)
    counts = ((fields + 1) // 2, fields // 2)
    first, second = (half / (unit * n) for half, n in zip(halves, counts, strict=True))
    radial_unit = unit_variance(readout, along)
    maps = (
        xp.clip(
            unit * smoothed((halves[0] + halves[1]) / (unit * fields), shape, passes),
            max=UNIFORM_PHASE,
        ),
        radial_unit
        * smoothed(radial / (radial_unit * fields), shape, passes)
        * readout.magnitude**2,
        smoothed(total / fields, shape, passes),
    )
    phase, magnitude, image = map(device.get, maps)
    return PooledMaps(
        phase,
        magnitude,
        image,
        examples=device.get(xp.stack(kept)) if kept else None,
        precision=pooling_precision((first, second), readout, shape, passes),
        iterations=iterations,
        converged=converged,
    )


def _contrasts(first: Any, later: Iterator[Any], alpha: float) -> Iterator[Any]:
    """From batches of n points in all, n − 1 uncorrelated fields with one point's variance.

    Each is a point's distance from the mean of those before it (Helmert's contrasts).
    """
    count, total = 0, 0.0
    for batch in chain([first], later):
        for index in range(batch.shape[0]):
            point = batch[index, ...]
            if count:
                yield (point - total / count) * (math.sqrt(count / (count + 1)) / alpha)
            count, total = count + 1, total + point
