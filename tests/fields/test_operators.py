"""The linear algebra, against dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from tests.strict_device import StrictDevice
from uqflow.compute.device import Device
from uqflow.fields.grid import Grid
from uqflow.fields.priors.covariance_functions import Kernel
from uqflow.fields.priors.preconditioner import Preconditioner
from uqflow.fields.priors.stationary import StationaryCovariance
from uqflow.fields.stencils import Scheme, differentiable, space_operator, time_stencil
from uqflow.fields.vectors.noise import NoiseCorrelation
from uqflow.piv import PivSettings
from uqflow.piv.posterior.sharp_features import spreading
from uqflow.piv.pressure.boundaries import set_boundaries
from uqflow.piv.pressure.momentum import Geometry
from uqflow.piv.pressure.poisson import Poisson, Solver
from uqflow.piv.pressure.trajectories import interpolate
from uqflow.piv.propagation.exact import pressure_variance
from uqflow.simulate.piv import window_noise

shapes = st.lists(st.integers(4, 7), min_size=2, max_size=3).map(tuple)
seeds = st.integers(0, 1000)
orders = st.sampled_from([2, 4, 6])
schemes = st.builds(Scheme, orders, st.booleans())


def grid_of(shape):
    return Grid(shape, (0.5, 0.8, 0.6)[: len(shape)], (0.0,) * len(shape))


def random_poisson(shape, seed):
    """Boxes, holes and disconnected parts, with any mixture of sides."""
    grid, rng = grid_of(shape), np.random.default_rng(seed)
    fluid = rng.random(grid.size) >= rng.choice([0, 0.1, 0.4])
    names = [f"{axis}_{end}" for axis in "xyz"[: len(shape)] for end in ("min", "max")]
    share = rng.choice([0, 0.4])
    settings = PivSettings(sides={name: "bernoulli" for name in names if rng.random() < share})
    sides = set_boundaries(grid, fluid, np.zeros_like(fluid), settings)
    variance = rng.uniform(0.2, 5, grid.size) if rng.random() < 0.3 else None
    return Poisson(grid, fluid, sides, variance), rng


@given(shapes, st.floats(1, 9), st.booleans())
def test_fourier_series_is_the_kernel_s_matrix(shape, length, solenoidal):
    grid = grid_of(shape)
    covariance = StationaryCovariance(Kernel((length,) * len(shape), 2.0, 3, solenoidal), grid)
    points = grid.positions() * np.reshape(grid.spacing, (-1, 1))
    blocks = covariance.kernel(list(points[:, :, None] - points[:, None]))
    fields = np.random.default_rng(0).standard_normal((2, 3, grid.size))
    assert np.allclose(covariance.apply(fields), np.einsum("abij,sbj->sai", blocks, fields))


@pytest.mark.parametrize("shape", [(5, 4), (4, 4, 4)])
def test_draws_have_the_covariance_even_when_it_is_longer_than_the_grid(shape):
    grid, nodes = grid_of(shape), np.arange(np.prod(shape))
    covariance = StationaryCovariance(Kernel((3.5,) * len(shape), 1.0, len(shape), True), grid)
    draws = covariance.draw(np.random.default_rng(0), 3000).reshape(3000, -1)
    assert (
        np.abs(draws.T @ draws / 3000 - covariance.dense(nodes, nodes)).max()
        < 5 * (2 / 3000) ** 0.5
    )


@pytest.mark.parametrize("ndim", [2, 3])
def test_solenoidal_kernel_has_no_divergence(ndim):
    kernel, point = Kernel((2.0,) * ndim, 1.0, ndim, True), np.array([0.3, -0.5, 0.2])[:ndim]
    steps = 1e-5 * np.eye(ndim)
    slopes = [
        (kernel(list(point + h)) - kernel(list(point - h)))[a] / 2e-5 for a, h in enumerate(steps)
    ]
    assert np.abs(sum(slopes)).max() < 1e-7 < np.abs(slopes).max()
    assert np.allclose(kernel(list(0 * point)), np.eye(ndim))


@pytest.mark.parametrize("overlap", [0.5, 2 / 3, 0.75, 0.6])
def test_noise_correlation_is_close_to_that_of_overlapping_windows(overlap):
    noise = window_noise(np.random.default_rng(0), (300, 300), overlap)
    lags = np.array([[0, 1, 2, 3, 1], [0, 0, 0, 0, 1]])
    seen = [np.mean(noise * np.roll(noise, lag, (0, 1))) for lag in lags.T]
    assert NoiseCorrelation((300, 300), overlap).between(lags) == pytest.approx(seen, abs=0.1)


@pytest.mark.parametrize("shape", [(9, 8), (5, 6, 4)])
def test_preconditioner_is_its_own_adjoint(shape):
    grid, rng = grid_of(shape), np.random.default_rng(0)
    prior = StationaryCovariance(Kernel((6.0,) * len(shape), 100.0, len(shape), True), grid)
    observed = rng.random(grid.size) > 0.2
    inverse = Preconditioner(
        prior, 1.0, NoiseCorrelation(shape, 0.5), np.ones(len(shape)), observed
    )
    a, b = rng.standard_normal((2, 1, len(shape), grid.size)) * observed
    assert np.vdot(a, inverse(b)) == pytest.approx(np.vdot(inverse(a), b))
    assert np.vdot(a, inverse(a)) > 0


@given(shapes, seeds, orders)
def test_integration_recovers_a_quadratic_and_has_its_adjoint(shape, seed, order):
    poisson, rng = random_poisson(shape, seed)
    grid, sides = poisson.grid, poisson.boundaries
    points = grid.positions() * np.reshape(grid.spacing, (-1, 1))
    curvature = rng.standard_normal((len(shape),) * 2)
    truth = np.einsum("an,ab,bn->n", points, curvature, points) * poisson.fluid
    gradient = (curvature + curvature.T) @ points
    divergence = Geometry(poisson, Scheme(order)).divergence
    source = poisson.lift @ truth + sum(map(lambda d, g: d @ g, divergence, gradient))
    pressure = poisson.pressure(source)
    assert np.allclose(pressure, truth - sides.floating @ (sides.reference @ truth))
    weights = (rng.standard_normal(grid.size) * poisson.fluid)[:, None]
    assert poisson.adjoint(weights)[:, 0] @ source == pytest.approx(weights[:, 0] @ pressure)
    device = StrictDevice()
    iterated = device.get(Solver(poisson, device).pressure(device.put(source[:, None])))
    assert np.allclose(iterated[:, 0], pressure, atol=1e-6)


@given(shapes, seeds)
def test_selected_inversion_gives_the_diagonal_of_the_dense_product(shape, seed):
    poisson, rng = random_poisson(shape, seed)
    spread = NoiseCorrelation(shape, rng.choice([0, 0.4])).sparse()
    divergence = Geometry(poisson, Scheme(4)).divergence
    root = sparse.hstack([part @ spread for part in (*divergence, poisson.lift)]).tocsr()
    expected = np.sum(poisson.pressure(root.toarray()) ** 2, axis=1)
    assert np.allclose(pressure_variance(poisson, root @ root.T), expected)


@given(shapes, seeds, schemes)
def test_derivatives_never_reach_into_a_gap(shape, seed, scheme):
    grid = grid_of(shape)
    fluid = differentiable(grid, np.random.default_rng(seed).random(grid.size) > 0.2)
    for axis in range(len(shape)):
        ramp = np.where(fluid, 3.0 * grid.positions()[axis], np.nan)
        slope = space_operator(grid, fluid, axis, "first", scheme) @ ramp
        assert np.allclose(slope[fluid], 3 / grid.spacing[axis])


@pytest.mark.parametrize("device", [Device(), StrictDevice()], ids=["kernel", "plain"])
@pytest.mark.parametrize("shape", [(6, 7), (5, 6, 7)])
def test_interpolation_is_exact_for_cubics(shape, device):
    def cubic(p):
        return np.array([p[0] ** 3 - p[-1] * p[1] ** 2, p[-1] ** 3])

    grid, cells = grid_of(shape), np.ones((len(shape), 5), np.int64)
    position = 1 + 3 * np.random.default_rng(0).random((len(shape), 5, 2))
    field = np.repeat(cubic(grid.positions() * 1.0)[:, :, None], 2, axis=2)
    values = interpolate(grid, *map(device.put, (field, cells, position)), device)
    assert np.allclose(device.get(values), cubic(position))


def test_spreading_onto_a_finer_mesh_is_exact_for_cubics():
    grid = grid_of((5, 6))
    (x, y), (fine_x, fine_y) = grid.positions(), grid.refined(3).positions() / 3
    spread = spreading(grid, np.ones(grid.size, bool), 3)
    assert np.allclose(spread @ (x**3 * y), fine_x**3 * fine_y, atol=1e-5)


@pytest.mark.parametrize("order", [2, 4, 6])
def test_central_stencils_have_their_order_and_references_two_more(order):
    grid = Grid((13,), (0.5,), (-3.0,))
    x, fluid = grid.axis(0), np.ones(13, bool)
    for scheme, degree in ((Scheme(order), order), (Scheme(order, reference=True), order + 2)):
        first, second, integral = (
            space_operator(grid, fluid, 0, name, scheme)[[6]].toarray()[0]
            for name in ("first", "second", "integral")
        )
        assert first @ (x + 1) ** degree == pytest.approx(degree)
        assert first @ (x + 1) ** (degree + 1) != pytest.approx(degree + 1)
        assert second @ (x + 1) ** (degree + 1) == pytest.approx((degree + 1) * degree)
        assert integral @ (x + 1) ** (degree - 1) == pytest.approx((1.5**degree - 1) / degree)


def test_a_time_stencil_steps_over_a_missing_frame():
    nodes = np.ones(1, bool)
    stencil = time_stencil(dict.fromkeys((-1, 0, 2), nodes), nodes, Scheme(4))
    assert sum(w[0] * (at + 1) ** 2 for at, w in stencil.weights.items()) == pytest.approx(2)
