"""Each step against a closed form or the scatter of repeated draws."""

import numpy as np
import pytest

from uqflow.ptv.tracking.track_fit import fit_parabolas
from uqflow.ptv.tracking.velocity import Correlation, step_variance
from uqflow.ptv.uncertainty.location import Located


@pytest.mark.parametrize(
    ("published", "expected"), [(False, 5 + 10 - 2 * 0.5 * 50**0.5), (True, 1 + 4 + 9 - 0.5 * 6)]
)
def test_variance_of_a_step(published, expected):
    def located(variance):
        parts = {"image": variance * np.eye(3)[None], "bias": np.eye(3)[None]}
        return Located(
            np.zeros((1, 3)),
            parts,
            np.ones((1, 3, 8)),
            *np.zeros((2, 1, 8)),
            np.zeros((1, 3)),
            np.ones(1),
        )

    parts = step_variance(located(4.0), located(9.0), Correlation(0.5), published)
    assert sum(parts.values())[0] == pytest.approx(np.full(3, expected))


def test_parabola_variance_matches_correlated_draws():
    times, sigma = np.arange(-2.0, 4.0), np.array([1.0, 2, 1, 3, 1, 2])
    covariance = 0.6 ** np.abs(times[:, None] - times) * np.outer(sigma, sigma)
    values = np.random.default_rng(0).multivariate_normal(
        1 + 2 * times + 2 * times**2, covariance, 20_000
    )
    gain, variance, chi_squared = fit_parabolas(times, values, covariance)
    assert (values @ gain.T).mean(axis=0) == pytest.approx([1, 2, 4], abs=0.03)
    assert (values @ gain.T).var(axis=0) == pytest.approx(variance, rel=0.04)
    assert chi_squared.mean() == pytest.approx(3, rel=0.03)
