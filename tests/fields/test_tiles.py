"""The parts of the fit to scattered values: bases, spectra, tiles and their joining."""

import numpy as np
import pytest

from uqflow.fields.tracks.basis import TERMS, Basis
from uqflow.fields.tracks.blending import TileBlend
from uqflow.fields.tracks.fit import Samples, TileFit
from uqflow.fields.tracks.spectrum import Spectrum, Waves
from uqflow.fields.tracks.tiles import SPAN, Tiling
from uqflow.fields.tracks.tuning import tune_prior

EDGES = np.array([2.0, 1.5, 1.0])
NODES = np.indices((SPAN + 1,) * 3).reshape(3, -1).T * 2 / SPAN - 1


def slopes(field, unit):
    """``(axis, n, …)``: the derivatives of ``field(unit)`` per metre."""
    steps = 1e-5 * np.eye(3)
    return np.array(
        [(field(unit + h) - field(unit - h)) / 1e-5 / (h @ EDGES / 1e-5) for h in steps]
    )


@pytest.mark.parametrize("kind", ["solenoidal", "gradient"])
def test_a_basis_has_no_divergence_or_no_curl(kind):
    basis, rng = Basis(EDGES, kind), np.random.default_rng(0)
    coefficients = basis.span @ rng.normal(size=basis.span.shape[-1])
    jacobian = slopes(lambda x: basis.at(x) @ coefficients.T, rng.uniform(-1, 1, (20, 3)))
    left = np.einsum("ana->n", jacobian) if kind == "solenoidal" else jacobian - jacobian.T
    assert abs(left).max() < 1e-6 * abs(jacobian).max()


def test_a_waves_coefficients_give_the_wave_and_its_potential():
    basis, k = Basis(EDGES, "gradient"), np.array([1.2, -0.9, 1.5])
    coefficients, phase = basis.of_waves(k[None])[0], NODES * EDGES / 2 @ k
    assert basis.at(NODES) @ coefficients == pytest.approx(np.exp(1j * phase), abs=0.01)
    error = basis.potential_at_nodes @ np.outer(k, coefficients.real).ravel() - np.sin(phase)
    assert np.ptp(error) < 0.02


def test_random_waves_have_the_spectrums_variance_and_are_their_potentials_gradient():
    rng = np.random.default_rng(0)
    waves = Waves.draw(Spectrum(4.0, 1.0, 8.0), Basis(EDGES, "gradient"), np.zeros(3), 400, rng)
    points = rng.uniform(-3, 3, (50, 3))
    assert np.mean(waves.at(points) ** 2) == pytest.approx(4, rel=0.08)
    step = np.array([0.01, 0, 0])
    rise = waves.potential_at(points + step) - waves.potential_at(points - step)
    assert rise / 0.02 == pytest.approx(waves.at(points)[:, 0], abs=0.02)


def test_tiles_that_each_lack_a_constant_join_into_the_potential():
    tiling, rng = Tiling(np.zeros(3), EDGES, (3, 2, 1)), np.random.default_rng(0)
    true, blend = np.sin(tiling.points @ [3, 2, 1]), TileBlend(tiling.grid.size, 1)
    for tile in tiling.tiles(rng.uniform(0, EDGES, (200, 3))):
        blend.add(tile, true[tile.nodes, None] + rng.normal())
    assert np.ptp(blend.potential()[:, 0] - true) < 1e-4


@pytest.fixture(scope="module")
def fitted():
    """A smooth field with noise of 0.05, and ten values that are far off."""
    rng, tiling = np.random.default_rng(0), Tiling(np.zeros(3), EDGES, (1, 1, 1))
    position = rng.uniform(0, EDGES, (300, 3))
    true = np.sin(2 * np.roll(position, 1, axis=1))
    value = true + rng.normal(0, 0.05, true.shape)
    value[:10] += 0.6
    samples = Samples(position, value, np.tile(0.05**2 * np.eye(3), (300, 1, 1)), np.ones(300))
    prior, (tile,) = tune_prior(samples, tiling, "solenoidal"), tiling.tiles(position)
    return TileFit(prior, tile, samples, prior.noise_roots(samples)), true


def test_the_fit_averages_noise_and_rejects_outliers(fitted):
    fit, true = fitted
    assert np.std(fit.at_particles(fit.field)[..., 0] - true) < 0.025
    assert fit.trust[:10].max() < 0.05
    assert fit.trust[10:].mean() > 0.98


def test_the_smoother_is_its_own_adjoint_under_the_weights(fitted):
    fit = fitted[0]
    a, b = np.random.default_rng(1).normal(size=(2, 300, 3, 1))
    assert fit.smooth(a).shape == (3, TERMS, 1)
    weight = fit.trust[:, None, None]
    assert np.vdot(weight * a, fit.at_particles(fit.smooth(b))) == pytest.approx(
        np.vdot(fit.at_particles(fit.smooth(a)), weight * b), rel=1e-3
    )
