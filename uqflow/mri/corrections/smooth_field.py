"""Smooth fields over an image, and what noisy patches of one say about the rest of it.

A field is a cubic spline through a coarse lattice of nodes. It is observed as its means over
blocks of pixels. Beyond a polynomial, it is modelled as a Gaussian process whose length, size and
roughness are unknown, and the prediction is averaged over them by their likelihood. That
likelihood measures how well each block is predicted from the others, so the uncertainty in a
vessel is that of static tissue held out over the same distance.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np
from scipy.special import logsumexp

from uqflow.core.arrays import Array
from uqflow.mri.flow.smooth_phase import polynomial_terms

_MOST_NODES = {2: 16, 3: 7}
"""Nodes, and blocks, along one axis of an image with that many axes."""
_SMOOTH_LENGTHS = (0.08, 0.12, 0.17, 0.24, 0.34, 0.5, 0.8, 1.5)
_ROUGH_LENGTHS = (0.2, 0.5, 1.2)
"""Correlation lengths, as shares of the field of view, of Gaussian and of Matérn 5/2 kernels."""
_VARIANCES = np.append(0.0, np.logspace(-7, 3, 31))
"""Of the remainder, in rad². Zero is a pure polynomial."""
_NOISE_FACTORS = 1.25 ** np.arange(22)
"""How much more the blocks may scatter than their stated noise, in variance."""
_USUAL_VARIANCE = 0.03**2
"""In rad², for 1% of venc: the size of background that scanners commonly leave."""
_OUTLIER = 4.0
_NEGLIGIBLE = 1e-3
_DOUBT = 0.01


def _log_prior() -> Array:
    """Over ``(variance, noise factor)``. The noise is as stated with the probability 0.5, and the
    background a pure polynomial with 0.2.

    Up to the usual size the prior is flat in the remainder's std, and beyond it in the logarithm.
    Tissue that is too noisy to show a usual background then leaves that doubt in the result.
    """
    variances = np.minimum(np.sqrt(_VARIANCES[1:] / _USUAL_VARIANCE), 1)
    factors = np.ones(len(_NOISE_FACTORS) - 1)
    variances = np.append(0.2, 0.8 * variances / variances.sum())
    return np.log(np.outer(variances, np.append(0.5, 0.5 * factors / factors.sum())))


def _spline_matrix(size: int, nodes: int) -> Array:
    """``(pixel, node)``: the not-a-knot cubic spline through evenly spaced nodes' values."""
    if nodes == size:
        return np.eye(size)

    def powers(x: Array) -> Array:
        knots = np.linspace(0, 1, nodes)[2:-2]
        return np.hstack([x[:, None] ** np.arange(4), np.maximum(x[:, None] - knots, 0) ** 3])

    return powers(np.linspace(0, 1, size)) @ np.linalg.inv(powers(np.linspace(0, 1, nodes)))


def _along_axes(values: Array, matrices: list[Array]) -> Array:
    """``values`` with each of its last three axes multiplied by a matrix ``(old, new)``."""
    for matrix in matrices:
        values = np.tensordot(values, matrix, ([-3], [0]))
    return values


@dataclass(frozen=True)
class Lattice:
    """The nodes and blocks of an image.

    ``splines`` holds a matrix ``(pixel, node)`` for each of z, y, x. ``edges`` is a voxel's size
    along them, in any unit. Nodes and blocks are counted alike, and numbered in C order.
    """

    splines: tuple[Array, ...]
    edges: Array

    @classmethod
    def of(cls, volume: tuple[int, ...], edges: Array) -> Self:
        most = _MOST_NODES[2 if volume[0] == 1 else 3]
        counts = [min(size, most, max(4, size // 4)) for size in volume]
        return cls(tuple(map(_spline_matrix, volume, counts)), edges)

    @property
    def volume(self) -> tuple[int, ...]:
        return tuple(len(spline) for spline in self.splines)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(spline.shape[1] for spline in self.splines)

    @property
    def nodes(self) -> Array:
        """Their positions ``(node, 3)`` in pixels."""
        axes = [np.linspace(0, len(spline) - 1, spline.shape[1]) for spline in self.splines]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)

    @property
    def _block_of(self) -> list[Array]:
        return [np.arange(len(s)) * s.shape[1] // len(s) for s in self.splines]

    @property
    def blocks(self) -> Array:
        """Each pixel's block, ``(z, y, x)``."""
        return np.ravel_multi_index(np.ix_(*self._block_of), self.shape)

    def polynomials(self, order: int) -> Array:
        """The monomials' values ``(node, term)``; the splines reproduce them up to order 3."""
        return polynomial_terms(self.nodes, order, self.volume)

    def field(self, values: Array) -> Array:
        """From the nodes' values ``(…, node)`` to the pixels' ``(…, z, y, x)``."""
        grid = values.reshape(*values.shape[:-1], *self.shape)
        return _along_axes(grid, [spline.T for spline in self.splines])

    def at(self, pixels: Array) -> Array:
        """``(pixel, node)``: the field's value at flat indices, from the nodes' values."""
        places = np.unravel_index(pixels, self.volume)
        rows = [spline[place] for spline, place in zip(self.splines, places, strict=True)]
        return np.einsum("pa,pb,pc->pabc", *rows).reshape(len(pixels), -1)

    def adjoint(self, weights: Array) -> Array:
        """The adjoint of `field`: ``(node,)`` from ``(z, y, x)``."""
        return _along_axes(weights, list(self.splines)).ravel()

    def variance(self, covariance: Array) -> Array:
        """The field's variance ``(z, y, x)``, from the nodes' covariance ``(node, node)``."""
        paired = covariance.reshape(self.shape * 2).transpose(0, 3, 1, 4, 2, 5)
        squares = [np.einsum("pa,pb->abp", s, s).reshape(-1, len(s)) for s in self.splines]
        return np.maximum(_along_axes(paired.reshape([n * n for n in self.shape]), squares), 0)

    def block_sums(self, weights: Array) -> Array:
        """``(block, node)``: each block's sum of ``weights`` ``(z, y, x)`` times the field."""
        matrices = [
            np.einsum("pb,pn->pbn", np.eye(s.shape[1])[block], s).reshape(len(s), -1)
            for s, block in zip(self.splines, self._block_of, strict=True)
        ]
        sums = _along_axes(weights, matrices).reshape([n for n in self.shape for _ in range(2)])
        return sums.transpose(0, 2, 4, 1, 3, 5).reshape(np.prod(self.shape), -1)

    def kernels(self) -> Iterator[Array]:
        """The candidate correlation matrices ``(node, node)``."""
        places = self.nodes * self.edges / np.max(np.array(self.volume) * self.edges)
        squares = reduce(np.add, ((axis[:, None] - axis) ** 2 for axis in places.T))
        for length in _SMOOTH_LENGTHS:
            yield np.exp(-squares / (2 * length**2))
        for length in _ROUGH_LENGTHS:
            reach = np.sqrt(5 * squares) / length
            yield (1 + reach + reach**2 / 3) * np.exp(-reach)


@dataclass(frozen=True)
class Prediction:
    """One component's field at the nodes, in radians.

    Attributes
    ----------
    polynomial : ``(node,)``, the least-squares polynomial.
    remainder, covariance : the mean ``(node,)`` and covariance of what that polynomial misses.
    noise_factor : the blocks' variance over their stated one.
    is_rough : whether that factor is above 1 beyond doubt.
    evidence : the log of the odds that there is a remainder at all.
    """

    polynomial: Array
    remainder: Array
    covariance: Array
    noise_factor: float
    is_rough: bool
    evidence: float


class Regression:
    """Observations ``design @ nodes`` with unit noise, of a polynomial plus a smooth remainder.

    ``design`` is ``(block, node)`` and ``terms`` is ``(node, term)``. The polynomial's fit uses up
    some directions of the data. Only the others, the residuals, tell about the remainder.
    """

    def __init__(self, lattice: Lattice, design: Array, terms: Array) -> None:
        self.design, self.terms = design, terms
        self.estimator = np.linalg.pinv(design @ terms)
        self.residuals = np.linalg.qr(design @ terms, mode="complete")[0][:, terms.shape[1] :]
        self.seen = self.residuals.T @ design
        self.kernels = list(lattice.kernels())
        spectra = [np.linalg.eigh(self.seen @ kernel @ self.seen.T) for kernel in self.kernels]
        self.spectra = [(np.maximum(values, 0), vectors) for values, vectors in spectra]

    def _log_weights(self, data: Array) -> Array:
        """The unnormalised log posterior over ``(kernel, variance, noise factor)``."""
        likelihoods = []
        for values, vectors in self.spectra:
            total = _VARIANCES[:, None, None] * values + _NOISE_FACTORS[:, None]
            squares = (data @ self.residuals @ vectors) ** 2
            likelihoods.append(-0.5 * (np.log(total) + squares / total).sum(axis=-1))
        return np.array(likelihoods) + _log_prior()

    def predict(self, data: Array) -> Prediction:
        """The field that the observations ``data`` ``(block,)``, in noise stds, imply.

        Let r be the residuals of the polynomial, S the matrix that gives them from the nodes, and M
        the part of a field that the polynomial misses. For a kernel K, a variance v and a noise
        factor f, the remainder has the Gaussian posterior

            mean = v M K Sᵀ C⁻¹ r,   where C = v S K Sᵀ + f I,
            covariance = v M K Mᵀ − v² M K Sᵀ C⁻¹ S K Mᵀ.

        The result is the mean and covariance of the mixture of these, weighted by their posterior
        probabilities. C is diagonal in the eigenvectors of S K Sᵀ, so no system is solved.
        """
        logs = self._log_weights(data)
        weights = np.exp(logs - logsumexp(logs))
        missed = np.eye(len(self.terms)) - self.terms @ self.estimator @ self.design
        mean, moment = np.zeros(len(missed)), np.zeros(missed.shape)
        for of_kernel, kernel, (values, vectors) in zip(
            weights, self.kernels, self.spectra, strict=True
        ):
            variance, factor = np.nonzero(of_kernel[1:] > _NEGLIGIBLE / of_kernel.size)
            if (shares := of_kernel[1:][variance, factor]).sum() < _NEGLIGIBLE:
                continue
            size = _VARIANCES[1:][variance, None]
            gains = size / (size * values + _NOISE_FACTORS[factor, None])
            prior = missed @ kernel
            response = prior @ self.seen.T @ vectors
            means = (gains * (data @ self.residuals @ vectors)) @ response.T
            mean += shares @ means
            moment += (means.T * shares) @ means + shares @ size * prior @ missed.T
            moment -= (response * (shares @ (size * gains))) @ response.T
        return Prediction(
            polynomial=self.terms @ self.estimator @ data,
            remainder=mean,
            covariance=moment - np.outer(mean, mean),
            noise_factor=float(weights.sum(axis=(0, 1)) @ _NOISE_FACTORS),
            is_rough=bool(weights[:, :, 0].sum() < _DOUBT),
            evidence=float(logsumexp(logs[:, 1:]) - logsumexp(logs[:, 0])),
        )

    def agreeing(self, design: Array, data: Array, kept: Array) -> Array:
        """Which of all blocks agree with the field of the others, starting from those ``kept``.

        ``design`` and ``data`` ``(block, component)`` are of all blocks, and this regression is of
        the kept ones. A smooth bump is thus taken back in, and a patch behind a step is not.
        """
        covariances, polynomial = [], np.linalg.qr(design @ self.terms)[0]
        for component in data[kept].T:
            logs = self._log_weights(component)
            kernel, variance, factor = np.unravel_index(logs.argmax(), logs.shape)
            smooth = _VARIANCES[variance] * design @ self.kernels[kernel] @ design.T
            noise = _NOISE_FACTORS[factor] * np.eye(len(design))
            covariances.append(
                smooth + noise + (1e4 + component @ component) * polynomial @ polynomial.T
            )
        for _ in range(8):
            scores = [_scores(*each, kept) for each in zip(covariances, data.T, strict=True)]
            worst = np.abs(scores).max(axis=0)
            # An outlier spoils its neighbours' scores, so only the worst leave in one round.
            agree = worst < np.where(kept, max(_OUTLIER, worst[kept].max() / 2), _OUTLIER)
            if (agree == kept).all():
                break
            kept = agree
        return kept


def _scores(covariance: Array, data: Array, kept: Array) -> Array:
    """Each datum's distance, in stds, from its prediction by the other ``kept`` ones."""
    precision = np.linalg.inv(covariance[np.ix_(kept, kept)])
    solved, cross = precision @ data[kept], covariance[np.ix_(~kept, kept)]
    left = covariance.diagonal()[~kept] - np.sum(cross @ precision * cross, axis=1)
    scores = np.empty(len(data))
    scores[kept] = solved / np.sqrt(np.abs(precision.diagonal()))
    scores[~kept] = (data[~kept] - cross @ solved) / np.sqrt(np.maximum(left, 1))
    return scores
