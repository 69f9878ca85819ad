"""Checks axes and signs by the divergence: an incompressible flow that is read wrongly
has ∇·u ≠ 0.
"""

from collections.abc import Sequence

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
    axes: dict[str, Array], frames: Sequence[dict[str, Array]]
) -> list[str | None]:
    """Which component may run against the others, the likeliest first. None stands for none.

    ``axes`` holds the 1-D coordinates, and each frame the components ``([z,] y, x)``, by name.
    There are four readings of a volume: as it is, or with u, v or w reversed. A plane has two, as
    reversing u does the same as reversing v. The likeliest has the least divergence, and each of
    the others differs from it in one sign. They stay in the list unless that sign is confirmed.
    """
    fields = []
    for values in frames:
        terms = _terms(axes, values)
        known = np.asarray(np.isfinite(list(terms.values())).all(axis=0))
        if len(terms) > 1 and known.sum() >= _FEWEST_NODES:
            fields.append((np.where(known, list(terms.values()), 0.0).astype(float), known))
    if not fields:
        return [None, "v", "w"]
    names = list(terms)
    signs: dict[str | None, Array] = {None: np.ones(len(names))}
    signs |= {u: np.where(np.array(names) == u, -1, 1) for u in names[len(names) == 2 :]}
    scales = {
        width: [_smoothed(terms, known, width) for terms, known in fields] for width in _SMOOTHING
    }
    products = sum(_products(terms) for scale in scales.values() for terms in scale)
    best = min(signs, key=lambda name: signs[name] @ products @ signs[name])
    possible = [best]
    for name in [name for name in signs if name != best]:
        changed = signs[name] != signs[best]
        parts = np.array([changed, ~changed]) * signs[best]
        verdicts = {_verdict(scale, parts, width) for width, scale in scales.items()}
        if sum(verdicts) <= 0:  # scales that disagree cancel
            possible.append(name)
    return possible


def _smoothed(terms: Array, known: Array, width: float) -> Array:
    """The ``terms`` ``(component, [z,] y, x)``, smoothed over ``width`` nodes; 0 if unknown."""
    widths = (0, *[width] * known.ndim)
    return np.asarray(ndimage.gaussian_filter(terms, widths, mode="constant") * known)


def _capped(terms: Array) -> Array:
    """The ``terms`` over the 90th percentile of their joint size, and shrunk together where they
    exceed it, so that a few spurious vectors do not decide.
    """
    size = np.sqrt(np.sum(terms**2, axis=0))
    cap = np.percentile(size[size > 0], 90) if size.any() else 1.0
    return np.asarray(terms / np.maximum(size, cap))


def _products(terms: Array) -> Array:
    """G ``(component, component)``, such that sᵀGs is the squared divergence with signs s."""
    rows = _capped(terms).reshape(len(terms), -1)
    return np.asarray(rows @ rows.T)


def _verdict(frames: list[Array], parts: Array, width: float) -> int:
    """+1 if two parts of the divergence cancel, -1 if they add up, and 0 if the data cannot tell.

    ``frames`` hold the terms at one scale, and ``parts`` ``(2, component)`` sums them to a and b.
    Their correlation is -1 in a plane flow and -½ in a slice of isotropic turbulence. Noise pulls
    it toward 0 but cannot change its sign, whereas a reversed component does.

    The standard error comes from sums over blocks wider than the smoothing and the interrogation
    windows, which are nearly independent. Frames are not assumed to be.
    """
    pairs = ([_capped(part[None])[0] for part in np.tensordot(parts, own, 1)] for own in frames)
    ab, aa, bb = np.sum([[a * b, a * a, b * b] for a, b in pairs], axis=0)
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
