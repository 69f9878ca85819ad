"""Over thousands of simulated calibrations, 95% intervals hold the truth in 94 to 96%."""

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval

from uqflow.calibration.analysis import calibrate
from uqflow.calibration.points import Points, SharedError, Side

RUNS = 2000
TRUE_INDICATIONS = np.linspace(5, 60, 12)
LINE, BENT = [0.3, 0.98], [0.3, 0.98, 4e-4]
NEW, NEW_STD = 42.0, 0.05
X_STD, Y_STD = 0.05 + 0.004 * TRUE_INDICATIONS, 0.05 + 0.002 * TRUE_INDICATIONS


def independent(rng, curve=LINE, scatter=0.0):
    y = polyval(TRUE_INDICATIONS, curve) + rng.normal(0, scatter, 12)
    return Side(rng.normal(TRUE_INDICATIONS, X_STD), X_STD), Side(rng.normal(y, Y_STD), Y_STD)


def with_common_terms(rng, curve=LINE, draws=None):
    """The references share a wrong gain, and the indications a wrong zero."""
    gain, zero = rng.normal(size=2) if draws is None else draws
    x = rng.normal(TRUE_INDICATIONS + 0.2 * zero, X_STD)
    y = rng.normal(polyval(TRUE_INDICATIONS, curve) * (1 + 0.01 * gain), Y_STD)
    return (
        Side(x, X_STD, shared=(SharedError("zero", offset=0.2),)),
        Side(y, Y_STD, shared=(SharedError("gain", scale=0.01),)),
    )


def with_covariances(rng):
    """Each side drifts, so that neighbouring points' errors correlate."""
    correlation, sides = 0.8 ** np.abs(np.subtract.outer(range(12), range(12))), []
    for true, std in ((TRUE_INDICATIONS, X_STD), (polyval(TRUE_INDICATIONS, LINE), Y_STD)):
        covariance = correlation * np.outer(std, std)
        sides.append(Side(rng.multivariate_normal(true, covariance), std, covariance=covariance))
    return sides


def from_few_readings(rng, count, scatter):
    readings = rng.normal(polyval(TRUE_INDICATIONS, LINE), scatter, (count, 12))
    std = readings.std(axis=0, ddof=1) / count**0.5
    return Side(TRUE_INDICATIONS, np.zeros(12)), Side(readings.mean(axis=0), std, dof=count - 1.0)


def recalibrated(rng):
    """Twice against the same standard, whose error therefore does not average out."""
    draws = rng.normal(size=2)
    earlier = calibrate(Points(*with_common_terms(rng, draws=draws)))
    return calibrate(Points(*with_common_terms(rng, draws=draws)), prior=earlier.curve)


def rates(fit_one, curve=LINE, scatter=0.0, runs=RUNS):
    """How often the slope's and a predicted value's intervals hold, and the χ² test passes."""
    rng, hits = np.random.default_rng(0), []
    for _ in range(runs):
        fit = fit_one(rng)
        slope = fit.curve.power_coefficients(0.95)[1].interval
        value = fit.curve.apply(rng.normal(NEW, NEW_STD), NEW_STD, 0.95).interval
        true = polyval(NEW, curve) + rng.normal(0, scatter)
        passed = fit.verdict == "consistent"
        hits.append((slope[0] <= curve[1] <= slope[1], value[0] <= true <= value[1], passed))
    found = np.mean(hits, axis=0)
    print("slope {:.2%}, predicted value {:.2%}, consistent {:.2%}".format(*found))
    return found


CASES = {
    "independent": (lambda rng: calibrate(Points(*independent(rng))), LINE),
    "common terms": (lambda rng: calibrate(Points(*with_common_terms(rng))), LINE),
    "covariances": (lambda rng: calibrate(Points(*with_covariances(rng))), LINE),
    "quadratic": (lambda rng: calibrate(Points(*with_common_terms(rng, BENT)), 2), BENT),
    "prior": (recalibrated, LINE),
}


@pytest.mark.parametrize("case", CASES)
def test_intervals_and_verdict_hold_their_probability(case):
    assert rates(*CASES[case]) == pytest.approx([0.95] * 3, abs=0.01)


@pytest.mark.parametrize("count", [3, 6])
@pytest.mark.parametrize("scatter", [0.5, np.tile([0.3, 0.9], 6)], ids=["even", "uneven"])
def test_stds_from_few_readings(count, scatter):
    found = rates(lambda rng: calibrate(Points(*from_few_readings(rng, count, scatter))), runs=1000)
    assert found[:2] == pytest.approx([0.95] * 2, abs=0.025) and found[2] > 0.9


@pytest.mark.parametrize(("scatter", "most"), [(0.0, 1.0), (0.2, 0.98), (1.0, 0.97)])
def test_an_unknown_excess_scatter(scatter, most):
    def fit(rng):
        return calibrate(Points(*independent(rng, scatter=scatter)), excess="absolute")

    found = rates(fit, scatter=scatter, runs=600)[:2]
    assert min(found) >= 0.93 and max(found) <= most


@pytest.mark.parametrize("bend", [0, 4e-4, 2e-3])
def test_a_predicted_value_after_the_data_chose_the_degree(bend):
    curve = [*LINE, bend]
    found = rates(lambda rng: calibrate(Points(*independent(rng, curve)), "auto"), curve, runs=1000)
    assert 0.92 <= found[1] <= 0.985


def without_stds(rng, curve=LINE):
    y = rng.normal(polyval(TRUE_INDICATIONS, curve), 0.2)
    return Points(Side(TRUE_INDICATIONS, np.zeros(12)), Side(y, np.zeros(12)), has_stds=False)


def test_ordinary_regression():
    rng, hits = np.random.default_rng(0), []
    for _ in range(1000):
        fit, true = calibrate(without_stds(rng)), polyval(NEW, LINE)
        truths = {0.0: true, None: rng.normal(true, 0.2)}  # of the curve, and of one new reading
        ends = [(fit.curve.apply(NEW, std, 0.95).interval, at) for std, at in truths.items()]
        hits.append([*(low <= at <= high for (low, high), at in ends), len(fit.warnings) > 1])
    print("curve {:.1%}, new reading {:.1%}, false alarms {:.1%}".format(*np.mean(hits, axis=0)))
    assert np.mean(hits, axis=0)[:2] == pytest.approx([0.95] * 2, abs=0.02)
    assert np.mean(hits, axis=0)[2] < 0.1


@pytest.mark.parametrize("bend", [0, 4e-4, 2e-3])
def test_ordinary_regression_after_the_data_chose_the_degree(bend):
    curve = [*LINE, bend]
    found = rates(lambda rng: calibrate(without_stds(rng, curve), "auto"), curve, runs=400)
    assert 0.91 <= found[1] <= 0.985


def test_errors_that_correlate_within_each_point():
    def fit(rng):
        first, second = rng.normal(size=(2, 12))
        y = polyval(TRUE_INDICATIONS, LINE) + Y_STD * (0.9 * first + 0.19**0.5 * second)
        sides = Side(TRUE_INDICATIONS + X_STD * first, X_STD), Side(y, Y_STD)
        return calibrate(Points(*sides, correlation=0.9))

    assert rates(fit, runs=1000) == pytest.approx([0.95] * 3, abs=0.02)


def test_an_orifice_whose_lowest_pressure_is_near_zero():
    rng, hits, true = np.random.default_rng(0), [], np.linspace(0.6, 20, 12) ** 2
    for _ in range(1000):
        sides = (
            Side(rng.normal(value, std), np.full(12, std))
            for value, std in ((true, 0.1), (2 * true**0.5, 0.05))
        )
        curve = calibrate(Points(*sides), form="power").curve
        found = [*curve.power_coefficients(0.95), curve.apply(340, 0, 0.95)]
        truths = zip(found, (2, 0.5, 2 * 340**0.5), strict=True)
        hits.append([each.interval[0] <= value <= each.interval[1] for each, value in truths])
    print("factor {:.1%}, exponent {:.1%}, value {:.1%}".format(*np.mean(hits, axis=0)))
    assert np.mean(hits, axis=0) == pytest.approx([0.95] * 3, abs=0.02)
