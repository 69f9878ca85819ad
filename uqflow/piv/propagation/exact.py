"""The pressure's mean and covariance in closed form (eqs. 14 to 17)."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from uqflow.compute.device import Device
from uqflow.fields.grid import Floats
from uqflow.piv.posterior.velocity import Blocks
from uqflow.piv.pressure.momentum import Momentum
from uqflow.piv.pressure.poisson import Poisson
from uqflow.piv.propagation.selected_inversion import solution_variance

_DENSE_SHARE = 0.1  # of nonzero entries, above which dense arithmetic is faster


@dataclass(frozen=True)
class Product:
    """Node by node, component ``plain`` times ``operator`` applied to component ``operated``."""

    plain: int
    operator: sparse.csr_array
    operated: int


@dataclass(frozen=True)
class Term:
    """``weights`` times a sum of products."""

    weights: sparse.csr_array
    products: Sequence[Product]


@dataclass(frozen=True)
class QuadraticSource:
    """f = Σ ``terms`` of this frame + Σ ``linear[offset][a]`` times that frame's component a."""

    terms: Sequence[Term]
    linear: dict[int, dict[int, sparse.csr_array]]


def quadratic_source(momentum: Momentum, components: int) -> QuadraticSource:
    """The source f of the Poisson equation, written as products of velocities and linear terms.

    The convective term −ρ∇·(u·∇u) and the Bernoulli sides' −ρ|u|²/2 are sums of products. The time
    derivative and the friction are linear. `source_moments` gives the mean and covariance of that
    form in closed form. ``components`` is 2 or 3; the acceleration must be Eulerian.
    """
    poisson, first = momentum.geometry.poisson, momentum.geometry.first
    terms, linear = [], {offset: dict[int, Any]() for offset in momentum.offsets}
    for a, divergence in enumerate(momentum.geometry.divergence):
        weights = -momentum.density * divergence
        products = [Product(b, along, a) for b, along in enumerate(first)]
        if momentum.geometry.axisymmetric and a == 1 and components == 3:
            products.append(Product(2, -momentum.geometry.over_radius, 2))
        terms.append(Term(weights, products))
        for offset, weight in momentum.time.weights.items():
            linear[offset][a] = weights @ sparse.diags_array(weight / momentum.dt)
        if momentum.viscosity:
            viscous = -momentum.viscosity * (weights @ momentum.geometry.laplacian[a])
            linear[0][a] = linear[0][a] + viscous if a in linear[0] else viscous
    if poisson.boundaries.bernoulli.any():
        on_sides = sparse.csr_array(sparse.diags_array(poisson.boundaries.bernoulli))
        squares = [Product(a, on_sides, a) for a in range(components)]
        terms.append(Term(-momentum.density / 2 * poisson.lift, squares))
    return QuadraticSource(terms, linear)


def source_moments(
    source: QuadraticSource, mean: Floats, covariances: dict[int, Blocks]
) -> tuple[Floats, Any]:
    """The mean and covariance of the source f, which is quadratic in the velocity (eqs. 16, 17).

    ``mean`` is this frame's posterior mean, ``(component, node)`` in m/s. ``covariances`` holds the
    posterior covariance of each frame, by its offset from this one; frames are independent. Returns
    E(f) − f(E(u)) as ``(node,)`` in Pa, and Σ(f) as ``(node, node)`` in Pa², sparse if the inputs
    are.
    """
    covariances = {offset: _densified(blocks) for offset, blocks in covariances.items()}
    own = covariances[0]
    shift = np.zeros(mean.shape[1])
    jacobian = dict(source.linear.get(0, {}))
    for term in source.terms:
        for product in term.products:
            plain, operator, operated = product.plain, product.operator, product.operated
            by_plain = sparse.diags_array(operator @ mean[operated])
            by_operated = sparse.diags_array(mean[plain]) @ operator
            jacobian[plain] = _plus(jacobian.get(plain), term.weights @ by_plain)
            jacobian[operated] = _plus(jacobian.get(operated), term.weights @ by_operated)
            if (plain, operated) in own:  # eq. 16
                shift += term.weights @ (operator * own[plain, operated]).sum(axis=1)
    # The first four terms of eq. 17 are those of linear propagation.
    covariance = None
    for offset, matrices in (source.linear | {0: jacobian}).items():
        for (a, b), block in covariances[offset].items():
            if a in matrices and b in matrices:
                covariance = _plus(covariance, matrices[a] @ block @ matrices[b].T)
    for first, second in itertools.combinations_with_replacement(source.terms, 2):
        if (products := _product_covariance(first, second, own)) is not None:
            part = first.weights @ products @ second.weights.T
            covariance = _plus(covariance, part if first is second else part + part.T)
    return shift, covariance


def pressure_variance(poisson: Poisson, covariance: Any) -> Floats:
    """The pressure's variance at each node, in Pa²: the diagonal of A⁻¹Σ(f)A⁻ᵀ (eq. 15).

    ``covariance`` is Σ(f), sparse or dense. Where a mean or a tap sets the level, the variance is
    that of the pressure relative to it.
    """
    if not sparse.issparse(covariance):
        return np.maximum(poisson.pressure(poisson.pressure(covariance).T).diagonal(), 0)
    unpinned = np.ones(poisson.grid.size)
    unpinned[poisson.pins] = 0
    without_pins = sparse.diags_array(unpinned, format="csr")
    pinned = without_pins @ covariance @ without_pins
    variance = solution_variance(poisson.matrix, pinned, poisson.grid.shape)
    floating, reference = poisson.boundaries.floating, poisson.boundaries.reference
    solver = poisson.solver(Device())
    for part, pin in enumerate(poisson.pins):
        # With q the pressure relative to the pin and r its reference, p = q − r.
        weights = reference[[part]].toarray().T
        weights[pin] -= 1
        shared = solver.solve(covariance @ solver.solve(weights))[:, 0]
        shared -= shared[pin]
        variance += floating[:, [part]].toarray()[:, 0] * (weights[:, 0] @ shared - 2 * shared)
    return np.maximum(variance, 0)


def _product_covariance(first: Term, second: Term, blocks: Blocks) -> Any:
    """The last two terms of eq. 17, σ(a, c)σ(b, d) + σ(a, d)σ(b, c), summed over the products."""
    total = None
    for p, q in itertools.product(first.products, second.products):
        if (p.plain, q.plain) in blocks and (p.operated, q.operated) in blocks:
            both = p.operator @ blocks[p.operated, q.operated] @ q.operator.T
            total = _plus(total, blocks[p.plain, q.plain] * both)
        if (p.plain, q.operated) in blocks and (p.operated, q.plain) in blocks:
            right = (q.operator @ blocks[q.operated, p.plain]).T
            total = _plus(total, (p.operator @ blocks[p.operated, q.plain]) * right)
    return total


def _plus(total: Any, part: Any) -> Any:
    return part if total is None else total + part


def _densified(blocks: Blocks) -> Blocks:
    def is_full(block: Any) -> bool:
        return sparse.issparse(block) and block.nnz > _DENSE_SHARE * block.shape[0] ** 2

    if any(is_full(block) for block in blocks.values()):
        return {pair: block.toarray() for pair, block in blocks.items()}
    return blocks
