"""Checks axes and signs by the divergence: an incompressible flow that is read wrongly
has ∇·u ≠ 0.
"""

from collections.abc import Iterable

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


def sign_of_v(axes: dict[str, Array], frames: Iterable[dict[str, Array]]) -> int:
    """+1 if continuity confirms the sign of v, -1 if it calls for the opposite, and 0 if the data
    cannot tell.

    ``axes`` holds the 1-D coordinates, and each frame the components ``([z,] y, x)``, by name.
    The test is the correlation of ∂v/∂y with the divergence's other terms. It is -1 in a plane
    flow and -½ in a slice of isotropic turbulence. Noise pulls it toward 0 but cannot change its
    sign, whereas a wrong sign of v does.
    """
    sums = dict.fromkeys(_SMOOTHING, np.zeros(()))
    for values in frames:
        terms = _terms(axes, values)
        known = np.asarray(np.isfinite(list(terms.values())).all(axis=0))
        if "v" not in terms or len(terms) < 2 or known.sum() < _FEWEST_NODES:
            continue
        pair = terms.pop("v"), np.sum([np.where(known, t, 0) for t in terms.values()], axis=0)
        for width in _SMOOTHING:
            a, b = (_smoothed(term, known, width) for term in pair)
            sums[width] = sums[width] + np.array([a * b, a * a, b * b])
    signs = {_verdict(products, width) for width, products in sums.items() if products.ndim}
    return sum(signs)  # scales that disagree cancel


def _smoothed(term: Array, known: Array, width: float) -> Array:
    """The term, smoothed and 0 where unknown. It is capped at its 90th percentile, so that a few
    spurious vectors do not decide.
    """
    term = np.where(known, term, 0.0).astype(float)
    if width:
        term = ndimage.gaussian_filter(term, width, mode="constant") * known
    size = np.abs(term[term != 0])
    cap = np.percentile(size, 90) if size.size else 1.0
    return np.asarray(np.clip(term / cap, -1, 1))


def _verdict(products: Array, width: float) -> int:
    """The sign that one scale calls for, from ab, a² and b² summed over frames, ``(3, [z,] y, x)``.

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
