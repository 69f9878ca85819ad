"""Each step against a closed form or the scatter of repeated draws."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.ptv.targets import inside
from uqflow.ptv.reconstruction.intersection import solve
from uqflow.ptv.reconstruction.matching import Matches, Search, candidates, exclusive
from uqflow.ptv.reconstruction.observations import Observations


def test_matching_finds_every_particle_of_exact_spots(cameras):
    points = inside(cameras, 300)
    points = points[cameras.on_sensor(cameras.project(points) * 1.04 - 2).all(axis=1)]
    spots = [
        np.column_stack([own, np.ones(len(own))]) for own in cameras.project(points).swapaxes(0, 1)
    ]
    found = candidates(
        cameras,
        1.05 * cameras.volume,
        spots,
        np.ones((4, 96, 96), bool),
        Search((0, 1, 2, 3), 0.5, 4),
        np.ones((4, 2)),
    )
    found = found[exclusive(found)]
    assert len(found) == len(points)
    assert found.position == pytest.approx(
        points[found.members[:, 0]], abs=0.01 * cameras.pixel_size
    )


@given(st.integers(0, 10_000))
def test_exclusive_choice_is_the_greedy_one(seed):
    rng = np.random.default_rng(seed)
    matches = Matches(np.zeros((30, 3)), rng.integers(-2, 12, (30, 3)), rng.random(30))
    used, expected = set(), []
    for row in np.argsort(matches.cost):
        wanted = {(camera, spot) for camera, spot in enumerate(matches.members[row]) if spot >= 0}
        if not wanted & used:
            used |= wanted
            expected.append(row)
    assert exclusive(matches).tolist() == sorted(expected)


def test_triangulation_covariance_and_leverage_match_the_scatter(cameras):
    points, rng = inside(cameras, 4000), np.random.default_rng(2)
    sigma = np.array([0.05, 0.1, 0.2, 0.1])[:, None]
    pixel = cameras.project(points) + sigma * rng.normal(size=(len(points), 4, 2))
    image = np.broadcast_to(sigma[..., None] ** 2 * np.eye(2), (len(points), 4, 2, 2))
    observed = Observations(points, np.ones((len(points), 4), bool), pixel, image, *[None] * 6)
    solution = solve(cameras, observed, image)
    scatter = np.cov((solution.position - points).T)
    assert solution.covariance.mean(axis=0) == pytest.approx(scatter, abs=0.06 * scatter.max())
    assert solution.disparity_variance(image).mean(axis=0) == pytest.approx(
        solution.disparity.var(axis=0), rel=0.07
    )
    assert solution.chi_squared.mean() == pytest.approx(2 * 4 - 3, rel=0.03)
