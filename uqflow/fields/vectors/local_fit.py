"""A vector as its neighbours predict it: a weighted quadratic fit over five nodes per axis."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from uqflow.fields.grid import Flags, Floats, Grid, Indices

_WIDTH = 1.2  # of the Gaussian weights, in nodes
_MOST_AMPLIFICATION = 25.0  # a fit that raises the noise's variance more is an extrapolation
_AT_ONCE = 4096


@dataclass(frozen=True)
class LocalFit:
    """One entry per target node.

    Attributes
    ----------
    weights : ``(target, node)``; times a field, they give the prediction.
    amplification : the sum of their squares.
    scatter : ``(component, target)``, the variance of the neighbours about the fit.
    reliable : whether the neighbours determine the fit.
    """

    weights: sparse.csr_array
    amplification: Floats
    scatter: Floats
    reliable: Flags


def fit_locally(grid: Grid, velocity: Floats, usable: Flags, targets: Indices) -> LocalFit:
    """Predict the vectors at the nodes ``targets`` from the ``usable`` nodes round them.

    A quadratic is fitted by least squares to five nodes per axis, with Gaussian weights.
    ``velocity`` is ``(component, node)`` in m/s; there must be at least one target.
    """
    starts = range(0, len(targets), _AT_ONCE)
    parts = [_fit(grid, velocity, usable, targets[start : start + _AT_ONCE]) for start in starts]
    return LocalFit(
        sparse.vstack([part.weights for part in parts], format="csr"),
        np.concatenate([part.amplification for part in parts]),
        np.concatenate([part.scatter for part in parts], axis=1),
        np.concatenate([part.reliable for part in parts]),
    )


def _fit(grid: Grid, velocity: Floats, usable: Flags, targets: Indices) -> LocalFit:
    offsets = np.indices((5,) * grid.ndim).reshape(grid.ndim, -1) - 2
    products = itertools.combinations_with_replacement([np.ones(5**grid.ndim), *offsets], 2)
    terms = np.array([first * second for first, second in products])
    neighbours, inside = grid.around(targets, offsets)
    # Many targets have the same pattern of usable neighbours, which is solved for once.
    used = inside & usable[neighbours]
    packed = np.ascontiguousarray(np.packbits(used, axis=1))
    codes = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, pattern = np.unique(codes, return_index=True, return_inverse=True)
    weight = np.exp(-np.sum(offsets**2, axis=0) / (2 * _WIDTH**2)) * used[first]
    weighted = terms * weight[:, None]
    # The ridge only keeps an undetermined fit finite; such a fit is then called unreliable.
    inverse = np.linalg.inv(weighted @ terms.T + 1e-9 * np.eye(len(terms)))
    solution = inverse @ weighted
    freedom = np.sum(weight * (1 - np.einsum("kn,tkn->tn", terms, solution)), axis=1)
    amplification = np.sum(solution[:, 0] ** 2, axis=1)
    reliable = (inverse[:, 0, 0] < 1e6) & (amplification < _MOST_AMPLIFICATION) & (freedom > 1e-2)
    weight, solution, freedom, amplification, reliable = (
        each[pattern] for each in (weight, solution, freedom, amplification, reliable)
    )
    values = velocity[:, neighbours]
    residual = values - np.einsum("tkn,ctn->ctk", solution, values) @ terms
    starts = np.append(0, np.cumsum(used.sum(axis=1)))
    weights = sparse.csr_array(
        (solution[:, 0][used], neighbours[used], starts), (len(targets), grid.size)
    )
    weights.eliminate_zeros()
    scatter = np.sum(weight * residual**2, axis=2) / np.maximum(freedom, 1e-2)
    return LocalFit(weights, amplification, scatter, reliable)
