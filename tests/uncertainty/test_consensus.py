import numpy as np
import pytest
from pytest import approx
from statsmodels.stats.meta_analysis import combine_effects

from uqflow.uncertainty.consensus import consensus, consistency, degrees_of_equivalence
from uqflow.uncertainty.measurand import BudgetLine, evaluate

METHODS = ["weighted-mean", "birge", "mandel-paule", "dersimonian-laird"]


def results(values, stds):
    return {
        str(index): evaluate(value, "1", [BudgetLine("", "B", std, "1")], 0.95)
        for index, (value, std) in enumerate(zip(values, stds, strict=True))
    }


def discrepant(count):
    rng = np.random.default_rng(count)
    return 10 + 4 * rng.permutation(np.linspace(-1, 1, count)), rng.uniform(0.2, 2, count)


def outcome(values, stds, method):
    found = consensus(results(values, stds), method, 0.95)
    return found.measurand.value, found.measurand.std, found.tau


@pytest.mark.parametrize("count", [2, 3, 7, 40])
def test_all_methods_agree_with_statsmodels(count):
    values, stds = discrepant(count)
    for method, options in (
        ("mandel-paule", {"method_re": "pm", "atol": 1e-7}),
        ("dersimonian-laird", {"method_re": "dl"}),
    ):
        theirs = combine_effects(values, stds**2, **options)
        expected = theirs.mean_effect_re, theirs.sd_eff_w_re, np.sqrt(theirs.tau2)
        assert outcome(values, stds, method) == approx(expected, rel=1e-6)
    fixed = theirs.mean_effect_fe
    assert outcome(values, stds, "weighted-mean") == approx((fixed, theirs.sd_eff_w_fe, 0))
    assert outcome(values, stds, "birge") == approx((fixed, theirs.sd_eff_w_fe_hksj, 0))
    test, their_test = consistency(results(values, stds)), theirs.test_homogeneity()
    assert (test.chi_squared, test.p_value) == approx((their_test.statistic, their_test.pvalue))


@pytest.mark.parametrize("method", METHODS)
def test_close_agreement_never_shrinks_the_uncertainty(method):
    assert outcome([1.0, 1.01, 0.99, 1.0], [1, 1, 1, 1], method) == approx((1, 0.5, 0))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e9, 0), (1, 1e9)])
def test_the_unit_and_the_origin_do_not_matter(method, scale, offset):
    values, stds = discrepant(5)
    value, std, tau = outcome(values * scale + offset, stds * scale, method)
    moved_back = np.array([value - offset, std, tau]) / scale
    assert moved_back == approx(outcome(values, stds, method), rel=1e-6)


def test_one_dominant_result_loses_no_digits():
    """For two results, both random-effects methods give 2τ² = d² − u₁² − u₂²."""
    for method in METHODS[2:]:
        assert outcome([0, 3], [1e-10, 1], method)[2] == approx(2)
    pair = results([0, 3], [1e-10, 1])
    differences = degrees_of_equivalence(pair, consensus(pair, "weighted-mean", 0.95))
    assert differences["0"].value / differences["0"].std == approx(-3)


@pytest.mark.parametrize("method", METHODS)
def test_degrees_of_equivalence_allow_for_being_part_of_the_consensus(method):
    values, stds = discrepant(5)
    given = results(values, stds)
    found = consensus(given, method, 0.95)
    adjusted = stds * consistency(given).birge_ratio if method == "birge" else stds
    differences = degrees_of_equivalence(given, found).values()
    assert [each.value for each in differences] == approx(values - found.measurand.value)
    expected = adjusted**2 + found.tau**2 - found.measurand.std**2
    assert [each.std**2 for each in differences] == approx(expected)


def test_random_effects_intervals_cover_where_the_weighted_means_do_not():
    rng, stds = np.random.default_rng(0), np.linspace(0.5, 1.5, 6)
    hits = dict.fromkeys(METHODS, 0)
    for values in rng.normal(0, np.hypot(stds, 2), (500, 6)):
        given = results(values, stds)
        for method in METHODS:
            low, high = consensus(given, method, 0.95).measurand.interval
            hits[method] += (low <= 0 <= high) / 500
    assert hits["weighted-mean"] < 0.6
    assert hits["mandel-paule"] > 0.9 and hits["dersimonian-laird"] > 0.9
