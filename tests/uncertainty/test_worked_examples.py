"""The worked examples of JCGM 100 (the GUM), 101 (Supplement 1) and 106, by clause."""

import math

import numpy as np
import pytest
from pytest import approx

from uqflow.core.type_b import TypeB
from uqflow.uncertainty.conformity import conformance_probability
from uqflow.uncertainty.distributions import draw
from uqflow.uncertainty.measurand import BudgetLine, coverage_factor, evaluate
from uqflow.uncertainty.type_a import evaluate_readings


def line(std, distribution="normal", dof=math.inf, sensitivity=1.0):
    return BudgetLine("source", "B", std, "1", sensitivity, distribution, dof)


def test_gum_4_3_certificates_and_limits():
    assert TypeB(expanded="240 µg", k=3).standard_uncertainty(1, "kg") == approx(80e-9)
    assert TypeB(half_width=0.40e-6).standard_uncertainty(1, "1") == approx(0.23e-6, abs=5e-9)
    triangular = TypeB(half_width=4, distribution="triangular")
    assert triangular.standard_uncertainty(100, "K") == approx(1.6, abs=0.05)


def test_gum_4_4_3_twenty_temperatures():
    readings = [96.90, 98.18, 98.25, 98.61, 99.03, 99.49, 99.56, 99.74, 99.89, 100.07]
    readings += [100.33, 100.42, 100.68, 100.95, 101.11, 101.20, 101.57, 101.84, 102.36, 102.72]
    value, scatter = evaluate_readings(readings, "K")
    assert (value, scatter.standard_uncertainty, scatter.dof) == approx(
        (100.145, 0.333, 19), abs=5e-4
    )


@pytest.mark.parametrize(
    ("coverage", "dof", "factor"),
    [(0.95, 1, 12.71), (0.95, 4, 2.78), (0.99, 16, 2.92), (0.9545, math.inf, 2.00)],
)
def test_gum_table_g2_student_factors(coverage, dof, factor):
    assert coverage_factor(coverage, dof) == approx(factor, abs=0.005)


def test_gum_g_4_1_welch_satterthwaite():
    result = evaluate(0, "1", [line(0.25, dof=9), line(0.57, dof=4), line(0.82, dof=14)], 0.95)
    assert (result.std, result.coverage_factor) == approx((1.03, 2.09), abs=0.005)
    assert (result.dof, result.interval[1]) == approx((19.0, 2.2), abs=0.05)


def test_gum_h_1_end_gauge():
    length = 50e6  # nm
    budget = [
        line(25, dof=18),
        line(9.7, dof=25.6),
        TypeB(half_width=1e-6, dof=50).line("expansion", 0, "1", length * 0.1),
        TypeB(half_width=0.05, dof=2).line("temperature", 0, "K", -length * 11.5e-6),
    ]
    result = evaluate(50_000_838, "nm", budget, 0.99)
    assert [each.contribution for each in budget[2:]] == approx([2.9, 16.6], abs=0.05)
    assert (round(result.std), result.dof) == (32, approx(16.7, abs=0.1))
    # The guide prints 93 nm, from u rounded up to 32 nm and ν cut to 16.
    assert result.coverage_factor * result.std == approx(92, abs=0.5)


@pytest.mark.parametrize(
    ("stds", "gaussian", "sampled", "agrees"),
    [((1, 1, 1, 1), 3.92, 3.88, True), ((1, 1, 1, 10), 19.9, 17.0, False)],
)
def test_supplement_9_2_sum_of_rectangular_terms(stds, gaussian, sampled, agrees):
    result = evaluate(0, "1", [line(std, "rectangular") for std in stds], 0.95)
    assert result.interval == approx((-gaussian, gaussian), rel=0.002)
    assert result.details["monte_carlo"]["symmetric"] == approx([-sampled, sampled], rel=0.007)
    assert result.details["monte_carlo"]["agrees"] is agrees
    assert bool(result.warnings) is not agrees


def test_supplement_9_3_mass_calibration():
    rng, count = np.random.default_rng(0), 1_000_000
    mass = rng.normal(100_000, 0.050, count) + rng.normal(1.234, 0.020, count)
    air, weight, standard = rng.uniform([1.1, 7e3, 7950], [1.3, 9e3, 8050], (count, 3)).T
    excess = mass * (1 + (air - 1.2) * (1 / weight - 1 / standard)) - 100_000
    first_order = line(math.hypot(0.050, 0.020))
    result = evaluate(1.234, "mg", [first_order], 0.95, deviations=excess - 1.234)
    assert result.interval == approx((1.1285, 1.3395), abs=1e-4)
    assert result.details["monte_carlo"]["shortest"] == approx([1.0834, 1.3825], abs=0.005)
    assert result.warnings


def test_supplement_9_4_comparison_loss_has_a_one_sided_shortest_interval():
    loss = np.sum(np.random.default_rng(0).normal(0, 0.005, (2, 500_000)) ** 2, axis=0)
    result = evaluate(50e-6, "1", [line(50e-6)], 0.95, deviations=loss - 50e-6)
    sampled = result.details["monte_carlo"]
    assert result.interval == approx((-48e-6, 148e-6), abs=0.5e-6)
    assert sampled["shortest"] == approx([0, 150e-6], abs=1e-6)
    assert sampled["symmetric"] == approx(-50e-6 * np.log([0.975, 0.025]), rel=0.03)
    assert result.warnings


def test_supplement_6_4_3_inexact_limits():
    """A half-width a ± d has the variance a²/3 + d²/9."""
    draws = draw("rectangular", 2, 400_000, np.random.default_rng(0)) / math.sqrt(3)
    assert (draws.var(), draws.max()) == approx((1 / 3 + 0.5**2 / 9, 1.5), rel=0.005)


@pytest.mark.parametrize(
    ("value", "std", "lower", "upper", "probability"),
    [
        (-5.47, 0.05, -math.inf, -5.40, 0.92),
        (509.7, 8.6, 490, math.inf, 0.99),
        (13.6, 1.8, 12.5, 16.3, 0.66),
    ],
)
def test_jcgm_106_clause_7_diode_can_and_oil(value, std, lower, upper, probability):
    result = evaluate(value, "1", [line(std)], 0.95)
    assert conformance_probability(result, lower, upper) == approx(probability, abs=0.005)
