import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from uqflow.core.result import Result
from uqflow.core.summary import restore, summarise
from uqflow.uncertainty.conformity import conformance_probability
from uqflow.uncertainty.measurand import BudgetLine, evaluate


def line(std, distribution="normal", dof=math.inf):
    return BudgetLine("source", "B", std, "1", distribution=distribution, dof=dof)


@pytest.mark.parametrize(
    ("distribution", "end"),
    [
        ("rectangular", 0.95 * math.sqrt(3)),
        ("triangular", (1 - math.sqrt(0.05)) * math.sqrt(6)),
        ("arcsine", math.sin(0.95 * math.pi / 2) * math.sqrt(2)),
    ],
)
def test_bounded_distributions_have_their_closed_form_intervals(distribution, end):
    sampled = evaluate(10, "1", [line(1, distribution)], 0.95).details["monte_carlo"]
    assert sampled["symmetric"] == approx([10 - end, 10 + end], abs=0.015)


def test_normal_lines_need_no_sampling():
    result = evaluate(1, "1", [line(3), line(4), line(0, "rectangular")], 0.95)
    assert (result.std, result.details) == (5, {})


@pytest.mark.parametrize("count", [40, 200, 5000])
def test_gaussian_draws_do_not_warn_by_chance(count):
    rng = np.random.default_rng(count)
    samples = rng.normal(size=(300, count))
    results = [evaluate(0, "1", [line(x.std(ddof=1))], 0.95, deviations=x) for x in samples]
    assert sum(bool(result.warnings) for result in results) <= 1


def test_skewed_draws_warn_unless_a_normal_term_swamps_them():
    skewed = np.random.default_rng(0).exponential(size=5000) - 1
    assert evaluate(0, "1", [line(1), line(0.2)], 0.95, deviations=skewed).warnings
    assert not evaluate(0, "1", [line(1), line(5)], 0.95, deviations=skewed).warnings


def test_draws_at_an_estimated_noise_level_become_students():
    draws = np.random.default_rng(0).normal(size=50_000)
    result = evaluate(0, "1", [line(1, dof=4)], 0.95, deviations=draws)
    assert result.details["monte_carlo"]["symmetric"] == approx([-2.776, 2.776], rel=0.02)
    assert not result.warnings


def test_too_few_draws_give_no_interval():
    assert evaluate(0, "1", [line(1)], 0.95, deviations=np.arange(20.0)).details == {}


@pytest.mark.parametrize("std", [0.0, math.nan])
def test_a_budget_of_nothing_is_no_crash(std):
    result = evaluate(1, "1", [line(std, "rectangular")], 0.95, deviations=np.zeros(100))
    assert result.std == approx(std, nan_ok=True) and not result.warnings


def test_a_measurand_survives_its_summary():
    measurand = evaluate(1, "m", [line(1, "rectangular"), line(0.1, dof=3)], 0.9, not_covered=["x"])
    summary = summarise(Result("mri-ut", measurands={"q": measurand}))
    assert restore(summary).measurands["q"] == measurand
    assert [row["share"] for row in summary["measurands"]["q"]["budget"]] == approx(
        [100 / 101, 1 / 101]
    )


def test_conformity_follows_the_distribution():
    def within(budget, lower, upper):
        return conformance_probability(evaluate(0, "1", [budget], 0.95), lower, upper)

    assert within(line(1, dof=3), -1, 2) == approx(stats.t.cdf(2, 3) - stats.t.cdf(-1, 3))
    assert within(line(1, "rectangular"), 0, 1.8) == approx(0.5, abs=0.002)
    assert within(line(1), 10, math.inf) == approx(stats.norm.sf(10), rel=1e-6, abs=0)
