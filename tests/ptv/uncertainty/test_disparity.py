"""Each step against a closed form or the scatter of repeated draws."""

import numpy as np
import pytest

from uqflow.ptv.uncertainty.disparity import gaussian_width, kept_variance, tail_dof


def test_area_rule_takes_the_gaussian_fit_only_for_a_gaussian_histogram():
    rng = np.random.default_rng(0)
    core = rng.normal(0, 0.1, 20_000)
    few_outliers = np.where(rng.random(len(core)) < 0.02, 0.4 * np.sign(core), core)
    long_tails = np.where(rng.random(len(core)) < 0.3, 5 * core, core)
    widths = gaussian_width(np.column_stack([core, few_outliers, long_tails]))
    assert widths == pytest.approx([0.1, 0.1, long_tails.std()], rel=0.03)
    assert few_outliers.std() > 0.11


def test_cut_off_tail_is_allowed_for():
    points = np.random.default_rng(0).normal(0, 0.5, (200_000, 2))
    kept = points[np.linalg.norm(points, axis=1) < 0.8]
    assert kept_variance(np.array(0.25), 0.8) == pytest.approx(kept.var() / 0.25, rel=0.01)


def test_tail_of_the_errors_is_recognised():
    rng, dof = np.random.default_rng(0), np.full(20_000, 5)
    normal = rng.chisquare(dof)
    assert tail_dof(normal, dof) >= 80
    assert tail_dof(normal * 6 / rng.chisquare(8, len(dof)), dof) == 8
