from itertools import combinations

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from tests.uncertainty.test_consensus import results
from uqflow.uncertainty import subset
from uqflow.uncertainty.comparison import SUBSET, compare
from uqflow.uncertainty.subset import largest_consistent_subsets


def exhaustive(values, stds):
    for size in range(len(values), 1, -1):
        members = np.array(list(combinations(range(len(values)), size)))
        x, w = values[members], stds[members] ** -2
        mean = np.average(x, axis=1, weights=w, keepdims=True)
        statistic = np.sum(w * (x - mean) ** 2, axis=1)
        if statistic.min() <= stats.chi2.ppf(0.95, size - 1):
            return [members[statistic.argmin()].tolist()]
    return []


@pytest.mark.parametrize("batch", [256, 3])
def test_the_subset_is_that_of_an_exhaustive_search(batch, monkeypatch):
    monkeypatch.setattr(subset, "_TRIALS_AT_ONCE", batch)
    rng, left_out = np.random.default_rng(batch), set()
    for _ in range(200):
        count = rng.integers(2, 13)
        stds = np.exp(rng.normal(0, rng.choice([0, 0.5, 2]), count))
        values = 100 + rng.normal(0, stds) + rng.standard_t(2, count) * rng.choice([0.3, 2, 10])
        expected = exhaustive(values, stds)
        assert largest_consistent_subsets(values, stds, 0.95)[:1] == expected
        left_out.add(count - len(expected[0]) if expected else None)
    assert {None, 0, 1, 2, 5} <= left_out


def test_a_hundred_results_with_thirty_far_off():
    rng = np.random.default_rng(0)
    stds = rng.uniform(0.5, 2, 100)
    values = 0.8 * rng.normal(0, stds)
    values[70:] += rng.choice([-1, 1], 30) * rng.uniform(30, 90, 30)
    assert largest_consistent_subsets(values, stds, 0.95) == [list(range(70))]


def test_an_excluded_result_adds_its_variance_and_an_included_one_subtracts_it():
    found = compare(results([10, 10.5, 9.5, 10, 20], [1, 1, 1, 1, 2]), SUBSET, 0.95)
    assert (found.consensus.value, found.consensus.std) == approx((10, 0.5))
    assert (found.outliers, found.excluded) == (["4"], ["4"])
    assert [each.std**2 for each in found.equivalence.values()] == approx([0.75] * 4 + [4.25])


def test_an_outlier_is_named_even_if_many_good_results_hide_it_from_the_test():
    found = compare(results([0] * 40 + [5], [1] * 41), "weighted-mean", 0.95)
    assert found.consistent and found.outliers == ["40"] and "'40'" in found.warnings()[0]


def test_a_rival_subset_is_mentioned():
    found = compare(results([0, 2, 4.5], [1, 1, 1]), SUBSET, 0.95)
    assert found.excluded == ["2"] and "excluding '0' would do" in found.warnings()[-1]
