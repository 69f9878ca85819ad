import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from uqflow.uncertainty.moments import Moments
from uqflow.uncertainty.sigma_points import SigmaPoints


@given(st.integers(1, 40), st.booleans())
def test_a_complete_set_has_zero_mean_and_unit_covariance(dimension, spread):
    chosen = SigmaPoints.draw(dimension, None, spread, np.random.default_rng(0))
    parts = np.ascontiguousarray(chosen.points(0, 4 * dimension, np.complex128)).view(float)
    np.testing.assert_allclose(parts.mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(parts.T @ parts / len(parts), np.eye(2 * dimension), atol=1e-12)


@pytest.mark.parametrize("count", [30, 250, 500])
def test_a_subset_has_the_precision_that_it_states(count):
    rng = np.random.default_rng(0)
    direction = rng.normal(size=(200, 2)) @ [1, 1j]
    direction /= np.linalg.norm(direction)
    subsets = [SigmaPoints.draw(200, count, True, rng) for _ in range(200)]
    stds = [(s.points(0, count, np.complex128) @ direction).real.std(ddof=1) for s in subsets]
    assert np.mean(stds) == pytest.approx(1, abs=0.02)
    assert np.std(stds) == pytest.approx(subsets[0].precision(), rel=0.2)


@given(st.integers(1, 49))
def test_merged_moments_are_those_of_the_whole(cut):
    values = np.random.default_rng(1).gamma(2.0, size=(50, 3))
    merged = Moments.of(values[:cut], order=4).merge(Moments.of(values[cut:], order=4))
    np.testing.assert_allclose(merged.std(), values.std(axis=0, ddof=1))
    np.testing.assert_allclose(merged.skewness, scipy.stats.skew(values))
    np.testing.assert_allclose(merged.kurtosis, scipy.stats.kurtosis(values, fisher=False))
    np.testing.assert_array_equal(merged.maximum, values.max(axis=0))
