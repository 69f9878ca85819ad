"""Checks axes and signs by the divergence: an incompressible flow that is read wrongly
has ∇·u ≠ 0.
"""

from collections.abc import Iterable
from itertools import combinations

import numpy as np
from scipy import ndimage

from uqflow.core.arrays import Array
from uqflow.formats.importers.piv.field import COMPONENTS, COORDINATES

_FEWEST_NODES = 16
CLEARLY_SMALLER = 0.7
"""One reading of a file is preferred if its divergence is below this share of the other's."""
_SMOOTHING = (0.0, 1.5, 3.0)
"""Gaussian widths in nodes. Noise hides continuity at small scales, and flow through the plane at
large ones, so each is tried."""
_SIGNIFICANT, _WEAKEST, _PLAIN = 2.5, 0.1, 0.8
"""A correlation counts if it is `_WEAKEST` or more and this many standard errors from 0, or if it
is `_PLAIN` without smoothing, which serves fields too small for a standard error."""


def relative_divergence(axes: dict[str, Array], values: dict[str, Array]) -> float:
    """Σ|∂u/∂x + ∂v/∂y + …| / Σ(|∂u/∂x| + |∂v/∂y| + …) over the nodes: 0 without divergence, 1 if
    the terms never cancel.

    ``axes`` holds the 1-D coordinates and ``values`` the components ``([z,] y, x)``, by name. NaN
    if the field is uniform or has too few valid nodes.
    """
    terms = list(_terms(axes, values).values())
    if len(terms) < 2:
        return np.nan
    known = np.array(terms)[:, np.isfinite(terms).all(axis=0)]
    total = np.abs(known).sum()
    if known.shape[1] < _FEWEST_NODES or not 0 < total < np.inf:
        return np.nan
    return float(np.abs(known.sum(axis=0)).sum() / total)


def _terms(axes: dict[str, Array], values: dict[str, Array]) -> dict[str, Array]:
    """∂u/∂x, ∂v/∂y and, in a volume, ∂w/∂z, by component."""
    with np.errstate(all="ignore"):
        return {
            u: np.gradient(values[u], axes[x][1] - axes[x][0], axis=-1 - number)
            for number, (x, u) in enumerate(zip(COORDINATES, COMPONENTS, strict=True))
            if len(axes.get(x, ())) > 2 and u in values
        }


def reversed_component(
    axes: dict[str, Array], frames: Iterable[dict[str, Array]]
) -> list[str | None]:
    """Which component may run against the others, the likeliest first. None stands for none.

    ``axes`` holds the 1-D coordinates, and each frame the components ``([z,] y, x)``, by name.
    There are four readings of a volume: as it is, or with u, v or w reversed. A plane has two, as
    reversing u does the same as reversing v. The likeliest has the least divergence, and each of
    the others differs from it in one sign. They stay in the list unless that sign is confirmed.
    """
    squares: dict[str | None, float] = {}
    products: dict[tuple[str | None, str | None, float], Array] = {}
    for values in frames:
        named = _terms(axes, values)
        known = np.asarray(np.isfinite(list(named.values())).all(axis=0))
        if len(named) < 2 or known.sum() < _FEWEST_NODES:
            continue
        readings = [None, *list(named)[len(named) == 2 :]]
        signs = {name: np.array([-1 if u == name else 1 for u in named]) for name in readings}
        for width in _SMOOTHING:
            terms = _smoothed(np.where(known, list(named.values()), 0.0), known, width)
            for name, sign in signs.items():
                divergence = np.tensordot(sign, _capped(terms), 1)
                squares[name] = squares.get(name, 0) + np.sum(divergence**2)
            for one, other in combinations(signs, 2):
                # Read one way the divergence is a + b, and the other way a - b.
                a, b = (
                    _capped(np.tensordot([signs[one] + side * signs[other]], terms, 1))[0]
                    for side in (1, -1)
                )
                key = one, other, width
                products[key] = products.get(key, 0) + np.array([a * b, a * a, b * b])
    if not squares:
        return [None, "v", "w"]
    best = min(squares, key=squares.__getitem__)
    verdicts: dict[str | None, set[int]] = {name: set() for name in squares}
    for (one, other, width), sums in products.items():
        if best in (one, other):
            rival, side = (other, 1) if one == best else (one, -1)
            verdicts[rival].add(side * _verdict(sums, width))
    # Scales that disagree cancel.
    return [best, *(name for name in squares if name != best and sum(verdicts[name]) <= 0)]


def _smoothed(terms: Array, known: Array, width: float) -> Array:
    """The ``terms`` ``(component, [z,] y, x)``, smoothed over ``width`` nodes; 0 if unknown."""
    widths = (0, *[width] * known.ndim)
    return np.asarray(ndimage.gaussian_filter(terms.astype(float), widths, mode="constant") * known)


def _capped(terms: Array) -> Array:
    """The ``terms`` over the 90th percentile of their joint size, and shrunk together where they
    exceed it, so that a few spurious vectors do not decide.
    """
    size = np.sqrt(np.sum(terms**2, axis=0))
    cap = np.percentile(size[size > 0], 90) if size.any() else 1.0
    return np.asarray(terms / np.maximum(size, cap))


def _verdict(products: Array, width: float) -> int:
    """+1 if two parts of the divergence cancel, -1 if they add up, and 0 if the data cannot tell.

    ``products`` ``(3, [z,] y, x)`` are ab, a² and b² of the parts at one scale, summed over frames.
    Their correlation is -1 in a plane flow and -½ in a slice of isotropic turbulence. Noise pulls
    it toward 0 but cannot change its sign, whereas a reversed component does.

    The standard error comes from sums over blocks wider than the smoothing and the interrogation
    windows, which are nearly independent. Frames are not assumed to be.
    """
    ab, aa, bb = products
    if not ab.any():
        return 0
    correlation = ab.sum() / np.sqrt(aa.sum() * bb.sum())
    blocks = ab
    for axis, size in enumerate(ab.shape):
        blocks = np.add.reduceat(blocks, np.arange(0, size, max(4, round(4 * width))), axis)
    is_significant = abs(blocks.sum()) > _SIGNIFICANT * np.linalg.norm(blocks)
    if abs(correlation) > (_WEAKEST if is_significant else np.inf if width else _PLAIN):
        return -int(np.sign(correlation))
    return 0
