"""Continuity as a witness: a mistaken axis or sign makes a flow diverge."""

import numpy as np

from uqflow.core.arrays import Array
from uqflow.formats.importers.piv.field import COMPONENTS, COORDINATES

_FEWEST_NODES = 16
CLEARLY_SMALLER = 0.7
"""The ratio of two readings' divergences that decides between them."""


def relative_divergence(axes: dict[str, Array], values: dict[str, Array]) -> float:
    """The mean size of ∇·u over that of its terms: 0 if they cancel, 1 if they all add.

    NaN if the field is too small or too plain to tell.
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
    flipped = relative_divergence(axes, values | {"v": -values["v"]})
    return flipped < 0.6 * relative_divergence(axes, values)
