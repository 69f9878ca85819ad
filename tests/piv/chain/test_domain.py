"""The operators on a lumen's nodes, and the gauges that read a pressure there."""

import numpy as np
import pytest

from uqflow.core.errors import InputError
from uqflow.fields.grid import Grid
from uqflow.fields.stencils import Scheme, differentiable
from uqflow.piv import PivSettings
from uqflow.piv.chain.domain import Differences, Domain, Integrator
from uqflow.piv.chain.gauges import place_gauges

GRID = Grid((16, 13, 9), (1.0, 1.1, 1.3), (-7.0, -6.6, -5.2))
X, Y, Z = (GRID.positions().T * GRID.spacing + GRID.origin).T


def domain_of(fluid, **settings):
    return Domain.of(GRID, differentiable(GRID, fluid), PivSettings.parse(settings))


@pytest.fixture(scope="module")
def pipe():
    return domain_of(np.hypot(Y - 0.2 * X, Z) < 4.4)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_integral_of_a_gradient_is_its_potential_whatever_the_weights(pipe, weighted):
    x, y, z = pipe.points.T
    weight = np.random.default_rng(0).uniform(0.01, 1, len(x)) if weighted else None
    rises = Differences(pipe, Scheme(4)).rises(np.array([2 * x + y, x, 3 + 0 * z])[..., None])
    true = x**2 + x * y + 3 * z
    assert Integrator(pipe, weight)(rises)[:, 0] == pytest.approx(true - true.mean(), abs=1e-4)


def test_the_divergence_and_the_gradient_are_adjoint_away_from_the_wall():
    box, rng = domain_of(np.ones(GRID.size, bool)), np.random.default_rng(0)
    differences = Differences(box, Scheme(2))
    inner = np.all(abs(box.points - box.points.mean(axis=0)) < [5, 4, 2], axis=1)
    scalar = (rng.normal(size=GRID.size) * inner)[:, None]
    vectors = rng.normal(size=(3, GRID.size, 1))
    gradient = np.array([along @ scalar for along in differences.first])
    assert np.vdot(scalar, differences.divergence(vectors)) == pytest.approx(
        -np.vdot(gradient, vectors)
    )


def test_a_probe_between_nodes_reads_a_curved_pressure_exactly(pipe):
    gauges = place_gauges(pipe, PivSettings.parse({"probe": [(0.4, 0.5, 0.6)]}))
    assert gauges.weights @ np.sum(pipe.points**2, axis=1) == pytest.approx([0.77])


def test_a_plane_is_laid_across_the_flow_and_reads_the_pressure_on_it(pipe):
    axis = np.array([1, 0.2, 0]) / np.hypot(1, 0.2)
    velocity = np.tile(axis[:, None, None], (1, len(pipe.nodes), 1))
    gauges = place_gauges(pipe, PivSettings.parse({"plane": ["2.3,0.5,0"]}), velocity)
    assert gauges.normals[0] == pytest.approx(axis)
    assert gauges.weights @ (pipe.points @ axis) == pytest.approx([axis @ [2.3, 0.5, 0]], abs=1e-3)


def test_a_plane_leaves_out_a_second_vessel_and_no_drop_is_given_between_the_two():
    twins = domain_of(np.hypot(abs(Y) - 4, Z) < 2.7)
    gauges = place_gauges(twins, PivSettings.parse({"plane": ["0,4,0; 1,0,0"]}))
    assert not gauges.weights.toarray()[0, twins.points[:, 1] < 0].any()
    with pytest.raises(InputError, match="no fluid joins"):
        place_gauges(twins, PivSettings.parse({"probe": [(0, 4, 0), (0, -4, 0)]}))


@pytest.mark.parametrize(
    ("gauge", "cause"),
    [
        ({"probe": [(0, 6, 5)]}, "outside the fluid, whose nearest point"),
        ({"probe": [(22, 0, 0)]}, "Bare numbers are metres"),
        ({"probe": [(0, 0)]}, "give X,Y,Z"),
        ({"plane": ["0,0,0"]}, "needs its normal"),
        ({"plane": ["0,0,0; 0,0,0"]}, "normal is zero"),
    ],
)
def test_a_misplaced_gauge_is_refused(pipe, gauge, cause):
    with pytest.raises(InputError, match=cause):
        place_gauges(pipe, PivSettings.parse(gauge))
