"""Checks axes and signs by the divergence: an incompressible flow that is read wrongly
has ∇·u ≠ 0.
"""

import numpy as np

from uqflow.core.arrays import Array
from uqflow.formats.importers.piv.field import COMPONENTS, COORDINATES

_FEWEST_NODES = 16
CLEARLY_SMALLER = 0.7
"""One reading of a file is preferred if its divergence is below this share of the other's."""


def relative_divergence(axes: dict[str, Array], values: dict[str, Array]) -> float:
    """Σ|∂u/∂x + ∂v/∂y + …| / Σ(|∂u/∂x| + |∂v/∂y| + …) over the nodes: 0 without divergence, 1 if
    the terms never cancel.

    ``axes`` holds the 1-D coordinates and ``values`` the components ``([z,] y, x)``, by name. NaN
    if the field is uniform or has too few valid nodes.
    """
    terms = []
    for number, (x, u) in enumerate(zip(COORDINATES, COMPONENTS, strict=True)):
        if len(axes.get(x, ())) > 2 and u in values:
            with np.errstate(all="ignore"):
                terms.append(np.gradient(values[u], axes[x][1] - axes[x][0], axis=-1 - number))
    if len(terms) < 2:
        return np.nan
    known = np.array(terms)[:, np.isfinite(terms).all(axis=0)]
    total = np.abs(known).sum()
    if known.shape[1] < _FEWEST_NODES or not 0 < total < np.inf:
        return np.nan
    return float(np.abs(known.sum(axis=0)).sum() / total)


def v_seems_flipped(axes: dict[str, Array], values: dict[str, Array]) -> bool:
    """Whether negating v lowers the relative divergence by 40% or more."""
    flipped = relative_divergence(axes, values | {"v": -values["v"]})
    return flipped < 0.6 * relative_divergence(axes, values)
