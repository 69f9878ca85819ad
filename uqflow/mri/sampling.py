"""Variable-density undersampling patterns."""

import numpy as np

from uqflow.core.arrays import Array

_HALF_DENSITY_RADIUS = 0.15
_CENTRE_SHARE = 0.15
_WIDEST_CENTRE = 24


def variable_density(
    shape: tuple[int, ...], share: float, lines: bool, rng: np.random.Generator
) -> Array:
    """A centred pattern ``(kz, ky, kx)`` with a full centre, denser at low frequencies.

    With ``lines``, whole readouts are kept or dropped. Patterns from equal generators are nested.
    """
    drawn = (*shape[:2], 1) if lines else shape
    offsets = np.ix_(*(np.arange(n) - n // 2 for n in drawn))
    radius = np.sqrt(sum((offset / n) ** 2 for offset, n in zip(offsets, drawn, strict=True)))
    order = rng.exponential(size=drawn) * (1 + (radius / _HALF_DENSITY_RADIUS) ** 2)
    count = max(1, round(share * order.size))
    axes = sum(n > 1 for n in drawn)
    width = min(_WIDEST_CENTRE, ((0.5 if lines else _CENTRE_SHARE) * count) ** (1 / axes))
    order[np.max(np.abs(np.broadcast_arrays(*offsets)), axis=0) <= width / 2] = 0
    pattern = np.zeros(drawn, bool)
    pattern.flat[np.argsort(order, axis=None, kind="stable")[:count]] = True
    return np.broadcast_to(pattern, shape)
