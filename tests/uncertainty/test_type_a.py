import numpy as np
import pytest
from pytest import approx
from scipy import stats
from statsmodels.robust.scale import qn_scale as their_qn

from uqflow.uncertainty.measurand import coverage_factor, evaluate
from uqflow.uncertainty.type_a import evaluate_readings, qn_scale


@pytest.mark.parametrize("count", [2, 3, 4, 5, 10, 11, 100, 5001])
def test_qn_agrees_with_statsmodels(count):
    readings = 1e3 + np.random.default_rng(count).standard_t(3, count)
    assert qn_scale(readings) == approx(their_qn(readings), rel=1e-9)
    assert qn_scale(readings.round()) == approx(their_qn(readings.round()), rel=1e-9)


def test_supplement_form_is_the_standard_deviation_of_the_same_t_distribution():
    readings = [9.8, 10.4, 10.1, 9.6, 10.3, 10.0]
    posterior = stats.t(5, np.mean(readings), stats.sem(readings))
    for form, std in (("gum", stats.sem(readings)), ("supplement-1", posterior.std())):
        value, line = evaluate_readings(readings, "1", form)
        result = evaluate(value, "1", [line], 0.95)
        assert result.std == approx(std)
        assert result.interval == approx(posterior.interval(0.95))
        assert not result.warnings


def test_an_outlier_hardly_moves_the_robust_form():
    readings = np.random.default_rng(0).normal(size=30)
    clean = evaluate_readings(readings, "1", "qn")
    spoilt = evaluate_readings([*readings, 1e6], "1", "qn")
    assert spoilt[0] == approx(clean[0], abs=0.1)
    assert spoilt[1].contribution == approx(clean[1].contribution, rel=0.2)


@pytest.mark.parametrize(("count", "most"), [(5, 0.98), (6, 0.99), (20, 0.975)])
def test_robust_intervals_cover(count, most):
    experiments = np.random.default_rng(count).normal(size=(800, count))
    estimates = [evaluate_readings(readings, "1", "qn") for readings in experiments]
    hits = [abs(x) <= coverage_factor(0.95, line.dof) * line.contribution for x, line in estimates]
    assert 0.935 <= np.mean(hits) <= most


@pytest.mark.parametrize(
    ("readings", "form"), [([1, 2, 4], "supplement-1"), ([1, 2], "qn"), ([1, 1, 1, 1, 2], "qn")]
)
def test_a_form_that_does_not_apply_falls_back_and_says_so(readings, form):
    value, line = evaluate_readings(readings, "1", form)
    assert (value, line.contribution) == approx((np.mean(readings), stats.sem(readings)))
    assert "GUM form" in line.source
