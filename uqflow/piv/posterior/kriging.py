"""Conditioning the prior on one frame's vectors (eqs. 8 and 9)."""

from functools import cached_property

import numpy as np
from scipy import linalg

from uqflow.core.errors import InputError
from uqflow.piv.numerics.grid import Flags, Floats, Grid, Indices
from uqflow.piv.posterior.covariance_functions import Kernel
from uqflow.piv.posterior.preconditioner import Preconditioner
from uqflow.piv.posterior.stationary import StationaryCovariance
from uqflow.piv.vectors.noise import Noise

_ALWAYS_DENSE = 1500  # up to this many measured values, Cholesky is faster than iterating
_MOST_DENSE = 6000
# Cholesky also pays while there are at most this many values per posterior draw. The key is the
# grid's dimension; 1 serves the paper's worked example.
_DENSE_PER_DRAW = {1: 10, 2: 10, 3: 40}
_MOST_STEPS = 3000
# Iterations end when the estimate has moved by less than this share of the noise in three steps.
_MEAN_TOLERANCE, _SAMPLE_TOLERANCE = 1e-3, 3e-2
# Or, for a draw, when the residual is this share of its error. That adds under 1% to the std.
_SHARE = 0.2
_SURE = 4.0  # a vector with this many times the median std is very noisy
_SINGLE_PRECISION_RANGE = 100.0  # float32 serves while prior std / noise std is below this
_VALUES_AT_ONCE = 2**17
# No vector counts as surer than these shares of the prior's std and of the median std, which keeps
# R + HPHᵀ invertible.
_LEAST_NOISE, _LEAST_SHARE = 1e-5, 0.1


class Prior:
    """A kernel on the measured grid and on the mesh that is ``refine`` times as fine."""

    def __init__(self, kernel: Kernel, grid: Grid, refine: int = 1) -> None:
        self.measured = StationaryCovariance(kernel, grid)
        self.mesh = self.measured
        if refine > 1:
            self.mesh = StationaryCovariance(kernel, grid.refined(refine))
        self.nodes = self.mesh.grid.every(refine)
        self.std = kernel.variance**0.5


class Kriging:
    """The posterior's linear algebra, which depends on where the data are but not on their values.

    The prior mean is the data's own, so a constant with the noise's variance is added to the prior
    for that mean's error. Fields are ``(batch, component, node)``.
    """

    def __init__(self, prior: Prior, noise: Noise, observed: Flags) -> None:
        self.prior, self._observed = prior, observed
        typical = np.median(noise.std[:, observed], axis=1, keepdims=True)
        typical = np.maximum(typical, _LEAST_NOISE * prior.std)
        std = np.maximum(noise.std, np.maximum(_LEAST_SHARE * typical, _LEAST_NOISE * prior.std))
        self.noise = Noise(std * observed, noise.correlation)
        self._sure = observed & np.all(std < _SURE * typical, axis=0)
        self._variance = typical[:, 0] ** 2
        self._level = float(self._variance.mean())
        self._count = len(std) * int(observed.sum())

    def mean(self, velocity: Floats) -> Floats:
        """The posterior mean μ + PHᵀ(R + HPHᵀ)⁻¹(y − Hμ) of eq. 8.

        ``velocity`` is y, ``(component, measured node)`` in m/s, and μ is its mean over the
        observed nodes. Returns ``(component, mesh node)``.
        """
        level = velocity[:, self._observed].mean(axis=1, keepdims=True)
        data = (velocity - level)[None] * self._observed
        if self._count <= _ALWAYS_DENSE:
            return level + self._estimate_directly(data)[0]
        return level + self._estimate_iteratively(data, _MEAN_TOLERANCE, np.float64)[0]

    def draw_errors(self, rng: np.random.Generator, noise: Floats, planned: int) -> Floats:
        """Draw from the posterior less its mean, ``(draw, component, mesh node)`` in m/s.

        A field is drawn from the prior and "measured" by adding one draw of ``noise``, ``(draw,
        component, measured node)``. The field less its estimate by eq. 8 has the covariance of eq.
        9. ``planned`` is the number of draws in the whole run, which decides whether factorising
        pays.
        """
        count = len(noise)
        fields = self.prior.mesh.draw(rng, count)
        fields += self._level**0.5 * rng.standard_normal((*fields.shape[:2], 1), np.float32)
        data = (fields[:, :, self.prior.nodes] + noise.astype(float)) * self._observed
        worthwhile = min(_MOST_DENSE, _DENSE_PER_DRAW[self.prior.mesh.grid.ndim] * planned)
        if self._count <= max(_ALWAYS_DENSE, worthwhile):
            return (fields - self._estimate_directly(data)).astype(np.float32)
        single = self.prior.std < _SINGLE_PRECISION_RANGE * self._variance.min() ** 0.5
        at_once = max(1, _VALUES_AT_ONCE // data[0].size)
        for start in range(0, count, at_once):
            part = slice(start, start + at_once)
            precision = np.float32 if single else np.float64
            fields[part] -= self._estimate_iteratively(
                data[part], _SAMPLE_TOLERANCE, precision, fields[part]
            )
        return fields

    @cached_property
    def covariance(self) -> Floats:
        """Eq. 9 on the mesh as a dense matrix; the component varies slowest."""
        everywhere = np.arange(self.prior.mesh.grid.size)
        towards = self._dense_prior(everywhere, self.prior.nodes[self._observed]).T
        explained = linalg.solve_triangular(self._factor, towards, lower=True, overwrite_b=True)
        covariance = self._dense_prior(everywhere, everywhere)
        covariance -= explained.T @ explained
        return covariance

    def covariance_with_noise(self, nodes: Indices) -> Floats:
        """Between the posterior's errors and the noise at some nodes, ``(c × mesh, c × nodes)``."""
        components, size = self.noise.std.shape
        units = np.zeros((components * len(nodes), components * size))
        units[np.arange(len(units)), np.add.outer(size * np.arange(components), nodes).ravel()] = 1
        noise = self.noise.apply(units.reshape(-1, components, size))
        return -self._estimate_directly(noise).reshape(len(units), -1).T

    def _dense_prior(self, rows: Indices, columns: Indices) -> Floats:
        matrix = self.prior.mesh.dense(rows, columns)
        components = len(self._variance)
        blocks = matrix.reshape(components, len(rows), components, len(columns))
        for component in range(components):
            blocks[component, :, component] += self._level
        return matrix

    @cached_property
    def _factor(self) -> Floats:
        nodes = self.prior.nodes[self._observed]
        matrix = self._dense_prior(nodes, nodes)
        matrix += self.noise.dense(np.flatnonzero(self._observed))
        return linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        prior, correlation = self.prior.measured, self.noise.correlation
        return Preconditioner(prior, self._level, correlation, self._variance, self._observed)

    def _apply_prior(self, covariance: StationaryCovariance, weights: Floats) -> Floats:
        return covariance.apply(weights) + self._level * weights.sum(axis=2, keepdims=True)

    def _on_mesh(self, weights: Floats) -> Floats:
        """PHᵀ times the weights."""
        spread = np.zeros((*weights.shape[:2], self.prior.mesh.grid.size))
        spread[:, :, self.prior.nodes] = weights
        return self._apply_prior(self.prior.mesh, spread)

    def _estimate_directly(self, data: Floats) -> Floats:
        values = data[:, :, self._observed]
        flat = values.reshape(len(data), -1).T
        solved = linalg.cho_solve((self._factor, True), flat, check_finite=False)
        weights = np.zeros_like(data)
        weights[:, :, self._observed] = solved.T.reshape(values.shape)
        return self._on_mesh(weights)

    def _estimate_iteratively(
        self, data: Floats, tolerance: float, precision: type, truth: Floats | None = None
    ) -> Floats:
        """Solve (R + HPHᵀ)w = y by preconditioned conjugate gradients, and return PHᵀw.

        On the measured grid that estimate is also y − Rw. This form needs a third of the steps,
        since R does not magnify the error of w as P does. ``tolerance`` is a share of the noise's
        std. For a draw, whose ``truth`` is known, it is enough to be accurate to a share of the
        estimate's own error.
        """
        residual, refined = data.astype(precision), self.prior.mesh is not self.prior.measured
        weights, direction = np.zeros_like(residual), np.zeros_like(residual)
        estimate = 0 * residual if refined else self._correction(residual)
        previous: Floats = np.ones((len(data), 1, 1), precision)
        moves = []
        for _ in range(_MOST_STEPS):
            preconditioned = self._preconditioner(residual)
            size = _dot(residual, preconditioned)
            direction = preconditioned + _ratio(size, previous) * direction
            smooth = self._apply_prior(self.prior.measured, direction)
            image = (smooth + self.noise.apply(direction)) * self._observed
            step = _ratio(size, _dot(direction, image))
            move = step * (smooth if refined else smooth - self._correction(image))
            if refined:
                weights += step * direction
            estimate += move
            residual -= step * image
            previous = size
            moves.append(np.sqrt(_dot(move, move).max() / move[0].size / self._level))
            done = sum(moves[-3:]) < tolerance and size.max() < tolerance**2 * self._count
            if truth is not None and not (done or refined):
                done = self._is_close(truth - estimate, move, size / self._count)
            if done:
                return self._on_mesh(weights) if refined else estimate
        raise InputError(
            "the posterior did not converge, as happens when the stated std is near zero or spans "
            "orders of magnitude; check it, give a shorter --prior-length, or use --prior none."
        )

    def _correction(self, residual: Floats) -> Floats:
        """y − Rw less PHᵀw. Where a vector is very noisy, R would magnify w's error instead."""
        return self._preconditioner.continued(residual * self._sure)

    def _is_close(self, errors: Floats, move: Floats, residual: Floats) -> bool:
        """Whether further steps would change the draws' ``errors`` by only a small share.

        ``residual`` is its mean square over the noise's variance. It says nothing of gaps and of
        very noisy vectors, so there the last ``move`` is judged.
        """
        inside, gaps = errors * self._sure, ~self._sure
        # A posterior is no wider than the noise; larger errors are those of the iteration.
        variance = np.minimum(_dot(inside, inside) / self._count, self._level)
        if np.any(residual * self._level > _SHARE**2 * variance):
            return False
        return bool(np.sum(move[..., gaps] ** 2) <= _SHARE**2 / 4 * np.sum(errors[..., gaps] ** 2))


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("bcn,bcn->b", first, second)[:, None, None]


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Zero for a system that is solved already."""
    return numerator / np.where(denominator > 0, denominator, np.inf)
