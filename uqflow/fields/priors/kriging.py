"""Conditioning the prior on one frame's vectors (eqs. 8 and 9)."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy import linalg, sparse

from uqflow.compute.conjugate_gradients import Step, inner_product, iterates
from uqflow.compute.device import Device
from uqflow.core.errors import InputError
from uqflow.fields.grid import Flags, Floats, Grid, Indices
from uqflow.fields.priors.covariance_functions import Kernel
from uqflow.fields.priors.preconditioner import Preconditioner
from uqflow.fields.priors.stationary import StationaryCovariance
from uqflow.fields.resident import Resident
from uqflow.fields.vectors.noise import NoiseCovariance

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
_TRIAL_DRAWS = 4
# No vector counts as surer than these shares of the prior's std and of the median std, which keeps
# R + HPHᵀ invertible.
_LEAST_NOISE, _LEAST_SHARE = 1e-5, 0.1


class Prior:
    """A kernel's covariance P on the measured grid, and on the mesh ``refine`` times as fine.

    ``nodes`` are the mesh's nodes that were measured: they define H of eq. 8. ``std`` is τ
    in m/s. Products with P, and draws from it, are made on ``device``.
    """

    def __init__(self, kernel: Kernel, grid: Grid, refine: int = 1, device: Device | None = None):
        self.device, self.is_refined = device or Device(), refine > 1
        self.mesh = self.measured = StationaryCovariance(kernel, grid, device)
        if self.is_refined:
            self.mesh = StationaryCovariance(kernel, grid.refined(refine), device)
        self.nodes = self.mesh.grid.every(refine)
        self.std = kernel.variance**0.5
        picking = sparse.eye_array(self.mesh.grid.size, format="csr")[self.nodes]
        self._h, self._h_transposed = (Resident(h, self.device) for h in (picking, picking.T))

    def at_measured(self, fields: Any) -> Any:
        """H times ``(batch, component, mesh node)``."""
        return self._times(self._h, fields)

    def onto_mesh(self, fields: Any) -> Any:
        """Hᵀ times ``(batch, component, measured node)``."""
        return self._times(self._h_transposed, fields)

    def _times(self, matrix: Resident, fields: Any) -> Any:
        if not self.is_refined:
            return fields
        xp = self.device.xp
        product = matrix.like(fields) @ xp.reshape(fields, (-1, fields.shape[2])).T
        return xp.reshape(product.T, (*fields.shape[:2], -1))


class Kriging:
    """The posterior's linear algebra, which depends on where the data are but not on their values.

    The prior mean is the data's own, so a constant with the noise's variance is added to the prior
    for that mean's error. ``observed`` flags the nodes with a vector. Batches are ``(batch,
    component, node)`` on the prior's device; the dense covariances need that to be the CPU.
    """

    def __init__(self, prior: Prior, noise: NoiseCovariance, observed: Flags) -> None:
        self.prior, self._observed, self._xp = prior, observed, prior.device.xp
        typical = np.median(noise.std[:, observed], axis=1, keepdims=True)
        typical = np.maximum(typical, _LEAST_NOISE * prior.std)
        std = np.maximum(noise.std, np.maximum(_LEAST_SHARE * typical, _LEAST_NOISE * prior.std))
        self.noise = NoiseCovariance(std * observed, noise.correlation)
        sure = observed & np.all(std < _SURE * typical, axis=0)
        self._seen, self._sure = Resident(observed, prior.device), Resident(sure, prior.device)
        self._all_sure = bool(sure.all())
        self._variance = typical[:, 0] ** 2
        self._level = float(self._variance.mean())
        self._count = len(std) * int(observed.sum())
        single = prior.std < _SINGLE_PRECISION_RANGE * self._variance.min() ** 0.5
        self._precision = self._xp.float32 if single else self._xp.float64

    def mean(self, velocity: Floats) -> Floats:
        """The posterior mean μ + PHᵀ(R + HPHᵀ)⁻¹(y − Hμ) of eq. 8.

        ``velocity`` is y, ``(component, measured node)`` in m/s, and μ is its mean over the
        observed nodes. Returns ``(component, mesh node)``. Both are NumPy arrays.
        """
        device, level = self.prior.device, velocity[:, self._observed].mean(axis=1, keepdims=True)
        data = device.put((velocity - level)[None] * self._observed)
        if self._count <= _ALWAYS_DENSE:
            return level + device.get(self._estimate_directly(data))[0]
        return level + device.get(self._estimate(self._converge(data, _MEAN_TOLERANCE)[1]))[0]

    def draw_errors(self, rng: Any, noise: Any, planned: int) -> Any:
        """Draw from the posterior less its mean, ``(draw, component, mesh node)`` in m/s.

        A field is drawn from the prior and "measured" by adding one draw of ``noise``, ``(draw,
        component, measured node)``. The field less its estimate by eq. 8 has the covariance of eq.
        9. ``planned`` is the number of draws in the whole run, which decides whether factorising
        pays.
        """
        xp, device, count = self._xp, self.prior.device, noise.shape[0]
        worthwhile = min(_MOST_DENSE, _DENSE_PER_DRAW[self.prior.mesh.grid.ndim] * planned)
        if self._count <= max(_ALWAYS_DENSE, worthwhile * device.is_cpu):
            fields, data = self._made_up(rng, xp.astype(noise, xp.float64))
            return xp.astype(fields - self._estimate_directly(data), xp.float32)
        fields, data = self._made_up(rng, xp.astype(noise, self._precision, copy=False))
        at_once = self._at_once
        if not device.is_cpu:  # the padded series has up to 2³ modes per node, in a few copies
            at_once = device.batch_size(8 * 40 * len(self._variance) * fields.shape[2], count)
        for start in range(0, count, at_once):
            part = slice(start, min(start + at_once, count))
            last = next(islice(self._iterate(data[part, ...]), self._steps_per_draw - 1, None))
            fields[part, ...] -= xp.astype(self._estimate(last), xp.float32, copy=False)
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
    def _inverse_root(self) -> Resident:
        """The inverse of `_factor`, with columns of zeros for the gaps."""
        root = np.zeros((self._count, self.noise.std.size))
        inverse = linalg.solve_triangular(self._factor, np.eye(self._count), lower=True)
        root[:, np.tile(self._observed, len(self._variance))] = inverse
        return Resident(root, self.prior.device)

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        prior, correlation = self.prior.measured, self.noise.correlation
        return Preconditioner(prior, self._level, correlation, self._variance, self._observed)

    @property
    def _at_once(self) -> int:
        return max(1, _VALUES_AT_ONCE // self.noise.std.size)

    @cached_property
    def _steps_per_draw(self) -> int:
        """The steps that a few fixed draws need. All others take as many, and so never wait."""
        rng = self.prior.device.rng(0, 7)
        noise = self.noise.draw(rng, min(self._at_once, _TRIAL_DRAWS))
        fields, data = self._made_up(rng, self._xp.astype(noise, self._precision))
        return self._converge(data, _SAMPLE_TOLERANCE, None if self.prior.is_refined else fields)[0]

    def _made_up(self, rng: Any, noise: Any) -> tuple[Any, Any]:
        """Fields from the prior, and what measuring them with this ``noise`` would give."""
        fields = self.prior.mesh.draw(rng, noise.shape[0])
        fields += self._level**0.5 * rng.standard_normal((*fields.shape[:2], 1), self._xp.float32)
        return fields, (self.prior.at_measured(fields) + noise) * self._seen.like(noise)

    def _apply_prior(self, covariance: StationaryCovariance, weights: Any) -> Any:
        product = covariance.apply(weights)
        product += self._level * self._xp.sum(weights, axis=2, keepdims=True)
        return product

    def _on_mesh(self, weights: Any) -> Any:
        """PHᵀ times the weights."""
        return self._apply_prior(self.prior.mesh, self.prior.onto_mesh(weights))

    def _estimate(self, step: Step) -> Any:
        return self._on_mesh(step.solution) if self.prior.is_refined else step.solution

    def _estimate_directly(self, data: Any) -> Any:
        """PHᵀ(R + HPHᵀ)⁻¹ times ``data``, by Cholesky's factor."""
        if not self.prior.device.is_cpu:
            xp, root = self._xp, self._inverse_root.of("float64")
            weights = xp.reshape(data, (data.shape[0], -1)) @ root.T @ root
            return self._on_mesh(xp.reshape(weights, data.shape))
        values = data[:, :, self._observed]
        flat = values.reshape(len(data), -1).T
        solved = linalg.cho_solve((self._factor, True), flat, check_finite=False)
        weights = np.zeros_like(data)
        weights[:, :, self._observed] = solved.T.reshape(values.shape)
        return self._on_mesh(weights)

    def _iterate(self, data: Any) -> Iterator[Step]:
        """Solve (R + HPHᵀ)w = ``data`` by preconditioned conjugate gradients, step by step.

        On the measured grid the estimate PHᵀw is also y − Rw. This form needs a third of the steps,
        since R does not magnify the error of w as P does. The steps hold that estimate, or for a
        refined mesh the weights w.
        """
        refined = self.prior.is_refined

        def multiply(direction: Any) -> tuple[Any, Any]:
            smooth = self._apply_prior(self.prior.measured, direction)
            image = smooth + self.noise.apply(direction)
            image *= self._seen.like(image)
            return image, direction if refined else smooth - self._correction(image)

        start = 0.0 if refined else self._correction(data)
        for step in iterates(multiply, data, self._preconditioner, batch_axis=0, xp=self._xp):
            yield step._replace(solution=start + step.solution)

    def _converge(self, data: Any, tolerance: float, truth: Any = None) -> tuple[int, Step]:
        """Iterate until the estimate settles; returns the number of steps, and the last.

        ``tolerance`` is a share of the noise's std. For a draw, whose ``truth`` is known, it is
        enough to be accurate to a share of the estimate's own error.
        """
        xp, moves = self._xp, []
        for count, step in enumerate(islice(self._iterate(data), _MOST_STEPS), start=1):
            move = step.move
            if self.prior.is_refined:
                move = self._apply_prior(self.prior.measured, move)
            square = float(xp.max(self._dot(move, move))) / self.noise.std.size
            moves.append((square / self._level) ** 0.5)
            small = float(xp.max(step.size)) < tolerance**2 * self._count
            if small and sum(moves[-3:]) < tolerance:
                return count, step
            if truth is not None and self._is_close(truth - step.solution, step):
                return count, step
        raise InputError(
            "the posterior did not converge, as happens when the stated std is near zero or spans "
            "orders of magnitude; check it, give a shorter --prior-length, or use --prior none."
        )

    def _correction(self, residual: Any) -> Any:
        """y − Rw less PHᵀw. Where a vector is very noisy, R would magnify w's error instead."""
        if self._all_sure:
            return residual
        return self._preconditioner.continued(residual * self._sure.like(residual))

    def _is_close(self, errors: Any, step: Step) -> bool:
        """Whether further steps would change the draws' ``errors`` by only a small share.

        The residual says nothing of gaps and of very noisy vectors, so there the last move is
        judged.
        """
        xp, sure = self._xp, self._sure.like(errors)
        inside = errors * sure
        # A posterior is no wider than the noise; larger errors are those of the iteration.
        variance = self._dot(inside, inside) / self._count
        variance = xp.minimum(variance, xp.full_like(variance, self._level))
        if bool(xp.any(step.size / self._count * self._level > _SHARE**2 * variance)):
            return False
        moved, wrong = (xp.sum(((1 - sure) * each) ** 2) for each in (step.move, errors))
        return bool(moved <= _SHARE**2 / 4 * wrong)

    def _dot(self, first: Any, second: Any) -> Any:
        """One product for each of the batch, ``(batch, 1, 1)``."""
        return inner_product(first, second, 0, self._xp)
