import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.ndimage import gaussian_filter
from statsmodels.stats.proportion import proportion_confint

from uqflow.uncertainty.coverage import coverage_interval, effective_count, grid_of_points
from uqflow.uncertainty.tally import ONE_SIGMA, Tally, standard_scores


@pytest.mark.parametrize("hits", [0, 1, 380, 400])
def test_clopper_pearson_agrees_with_statsmodels(hits):
    assert coverage_interval(hits, 400) == approx(proportion_confint(hits, 400, method="beta"))


@pytest.mark.parametrize("length", [0, 1.5, 4, 12])
def test_the_confidence_interval_holds_for_correlated_fields(length):
    rng, disc = np.random.default_rng(0), np.hypot(*np.mgrid[-24:24, -24:24]) < 18
    fields = gaussian_filter(rng.normal(size=(200, 48, 48)), (0, length, length), mode="wrap")
    held, held_if_independent = [], []
    for field in np.where(disc, fields / fields.std(), np.nan):
        tally = Tally("1", independent=effective_count(field))
        tally.add(field, np.ones_like(field), field)
        levels = tally.coverage(ONE_SIGMA), tally.coverage(0.95)
        held.append([not (level.too_low or level.too_high) for level in levels])
        low, high = coverage_interval(levels[0].achieved * tally.count, tally.count)
        held_if_independent.append(low <= ONE_SIGMA <= high)
    assert np.mean(held, axis=0).min() >= 0.92
    assert (np.mean(held_if_independent) > 0.9) == (length == 0)


def test_white_errors_count_fully_and_a_common_one_once():
    white = np.random.default_rng(0).normal(size=(4, 50, 50))
    assert effective_count(white) == approx(10_000, rel=0.1)
    assert effective_count(np.ones((50, 50))) == approx(1)
    assert effective_count(np.tile(white[0], (8, 1, 1))) <= 2500


def test_scattered_points_show_their_correlation_on_a_grid():
    rng = np.random.default_rng(0)
    frame, position = np.repeat([3, 4], 2000), rng.uniform(size=(4000, 3))
    white, smooth = rng.normal(size=4000), np.sin(6 * position[:, 0])
    assert 3000 < effective_count(grid_of_points(frame, position, white)) <= 4000
    assert effective_count(grid_of_points(frame, position, smooth)) < 10


def test_scores_allow_for_degrees_of_freedom_and_for_exact_points():
    assert standard_scores(np.array(-stats.t.ppf(0.975, 3)), np.array(1.0), 3) == approx(
        -1.96, 1e-4
    )
    exact, wrong = standard_scores(np.array([0.0, 1.0]), np.zeros(2))
    assert np.isnan(exact) and np.isinf(wrong)


@pytest.mark.parametrize(("std", "expected"), [(1.0, 1.0), (2.0, 1.68), (0.5, 1.90)])
def test_the_interval_score_is_least_for_the_right_bar(std, expected):
    error, tally = np.random.default_rng(0).standard_normal(200_000), Tally("m")
    tally.add(error, np.full_like(error, std), error / std)
    assert tally.relative_interval_score == pytest.approx(expected, rel=0.02)
