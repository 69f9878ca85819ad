"""The pressure paper's example in one dimension (eq. 4), from the engine's own parts.

p″ = 2uu′ on (0, 1), with u = sin 2πx measured at six points, p(0) = 0 and p(1) = π.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from uqflow.fields.grid import Grid
from uqflow.fields.priors.covariance_functions import Kernel
from uqflow.fields.priors.kriging import Kriging, Prior
from uqflow.fields.priors.tuning import choose, three_sigma_misfit
from uqflow.fields.stencils import Scheme
from uqflow.fields.vectors.noise import NoiseCorrelation, NoiseCovariance
from uqflow.piv.pressure.boundaries import Boundaries
from uqflow.piv.pressure.momentum import Geometry
from uqflow.piv.pressure.poisson import Poisson
from uqflow.piv.propagation.exact import (
    Product,
    QuadraticSource,
    Term,
    pressure_variance,
    source_moments,
)

MEASURED = Grid((6,), (0.2,), (0.0,))
STD, LENGTH, VARIANCE = 5e-3, 2.0, 0.48


def true_velocity(x):
    return np.sin(2 * np.pi * x)


def true_pressure(x):
    return np.pi * x - np.sin(4 * np.pi * x) / (8 * np.pi)


def measure(x, std=STD, seed=0):
    return true_velocity(x) + std * np.random.default_rng(seed).standard_normal(len(x))


class Example:
    """The posterior and the pressure on a mesh ``refine`` times as fine as the six points."""

    def __init__(self, refine=8, std=STD, length=LENGTH, variance=VARIANCE):
        self.mesh = MEASURED.refined(refine)
        self.x = self.mesh.axis(0)
        self.measured = measure(MEASURED.axis(0), std)
        noise = NoiseCovariance(np.full((1, 6), std), NoiseCorrelation((6,), 0.0))
        prior = Prior(Kernel((length,), variance), MEASURED, refine)
        self.kriging = Kriging(prior, noise, np.ones(6, bool))
        self.mean = self.kriging.mean(self.measured[None])[0]

    @cached_property
    def poisson(self):
        left, right = np.eye(self.mesh.size)[[0, -1]]
        none = sparse.csr_array((self.mesh.size, 0))
        everywhere = np.ones(self.mesh.size, bool)
        shares = {"x_min": left, "x_max": right}
        sides = Boundaries(
            shares, 0 * left, np.pi * right, 1 * everywhere, none, none.T, ~everywhere
        )
        return Poisson(self.mesh, everywhere, sides)

    @cached_property
    def term(self):
        """A is −h² times the Laplacian."""
        weights = sparse.diags_array(-2 * self.mesh.spacing[0] ** 2 * self.poisson.free).tocsr()
        return Term(weights, [Product(0, Geometry(self.poisson, Scheme(2)).first[0], 0)])

    def pressure(self, velocity):
        """For ``(node, sample)``."""
        source = self.term.weights @ (velocity * (self.term.products[0].operator @ velocity))
        given = self.poisson.lift @ self.poisson.boundaries.given
        return self.poisson.pressure(source + given[:, None])

    def end_effects(self, end_stds):
        shares = np.array(list(self.poisson.boundaries.shares.values())).T
        return self.poisson.pressure(self.poisson.lift @ shares) * end_stds

    def exact_std(self, end_stds=(0, 0)):
        blocks = {0: {(0, 0): self.kriging.covariance}}
        _, covariance = source_moments(QuadraticSource([self.term], {}), self.mean[None], blocks)
        ends = np.sum(self.end_effects(end_stds) ** 2, axis=1)
        return np.sqrt(pressure_variance(self.poisson, covariance) + ends)

    def sampled_std(self, samples, end_stds=(0, 0)):
        rng = np.random.default_rng(samples)
        errors = self.kriging.draw_errors(rng, self.kriging.noise.draw(rng, samples), samples)
        ends = self.end_effects(end_stds) @ rng.standard_normal((2, samples))
        return np.std(self.pressure(self.mean[:, None] + errors[:, 0].T) + ends, axis=1, ddof=1)

    def mean_error(self, draws=200):
        """The pressure's RMS error, over many draws of the six measurements."""
        std = self.kriging.noise.std[0, 0]
        means = [
            self.kriging.mean(measure(MEASURED.axis(0), std, seed)[None])[0]
            for seed in range(draws)
        ]
        return self.rms_error(np.transpose(means))

    def rms_error(self, velocity):
        pressure = self.pressure(velocity.reshape(len(self.x), -1))
        return np.sqrt(np.mean((pressure.T - true_pressure(self.x)) ** 2))


def tuning_maps(lengths, stds):
    """J, G and the chosen index, with the five midpoints held out (eqs. 18 and 19)."""
    held_out = measure(MEASURED.axis(0)[1:] - 0.1, seed=1)
    misfit, error = np.zeros((2, len(lengths), len(stds)))
    for i, j in np.ndindex(misfit.shape):
        example = Example(2, length=lengths[i], variance=stds[j] ** 2)
        miss = held_out - example.mean[1::2]
        z = np.abs(miss) / np.sqrt(example.kriging.covariance.diagonal()[1::2] + STD**2)
        misfit[i, j] = three_sigma_misfit(np.mean(z[:, None] < [1, 2, 3], axis=0))
        error[i, j] = np.sqrt(np.mean(miss**2))
    return misfit, error, choose(misfit, error, 0.0)
