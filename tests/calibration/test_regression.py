from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval
from pytest import approx
from scipy import stats

from tests.calibration.peers import PEARSON, direct_fit, odrpack_fit
from uqflow.calibration import linearised
from uqflow.calibration.analysis import calibrate
from uqflow.calibration.curve import coefficient_unit
from uqflow.calibration.points import Points, SharedError, Side
from uqflow.calibration.propagation import SECOND_ORDER
from uqflow.core.errors import InputError

TRUE = [1.0, 2.0, -0.08, 0.004]


def points(x, ux, y, uy, **reference):
    return Points(Side(x, ux + 0 * x), Side(y, uy + 0 * y, **reference))


def measured(degree, count=15, seed=0):
    rng, true = np.random.default_rng(seed), np.linspace(1, 10, count)
    ux, uy = rng.uniform(0.02, 0.08, (2, count))
    y = rng.normal(polyval(true, TRUE[: degree + 1]), uy)
    return {"x": rng.normal(true, ux), "ux": ux, "y": y, "uy": uy}


def outcome(fit):
    values = [each.value for each in fit.curve.power_coefficients(0.95)]
    return np.array(values), fit.curve.power_covariance(), fit.test.chi_squared


def assert_same(ours, theirs, rel=1e-6):
    for one, other in zip(ours, theirs, strict=True):
        assert one == approx(other, rel=rel)


def test_pearsons_data_with_yorks_weights():
    values, covariance, statistic = outcome(calibrate(points(**PEARSON)))
    assert values == approx([5.4799, -0.48053], abs=2e-5)
    assert np.sqrt(np.diag(covariance)) == approx([0.29497, 0.057985], rel=1e-4)
    assert statistic == approx(11.8664, rel=1e-5)


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_agrees_with_odrpack_and_a_direct_minimisation(degree, monkeypatch):
    monkeypatch.setattr(linearised, "_BLOCK_POINTS", 4)
    data, degree = measured(degree) if degree else PEARSON, degree or 1
    ours = outcome(calibrate(points(**data), degree))
    assert_same(ours, odrpack_fit(**data, degree=degree, sstol=1e-15, partol=1e-15), 1e-5)
    x, ux, y, uy = data.values()
    assert_same(ours, direct_fit(x, np.diag(ux**2), y, np.diag(uy**2), degree))


def test_full_covariances_on_both_sides_agree_with_a_direct_minimisation():
    x, ux, y, uy = measured(2).values()
    correlation = 0.7 ** np.abs(np.subtract.outer(*[np.arange(len(x))] * 2))
    vx, vy = correlation * np.outer(ux, ux), correlation * np.outer(uy, uy)
    fit = calibrate(Points(Side(x, ux, covariance=vx), Side(y, uy, covariance=vy)), 2)
    assert_same(outcome(fit), direct_fit(x, vx, y, vy, 2))


def test_shared_errors_of_any_pattern_equal_their_covariance():
    x, ux, y, uy = measured(2).values()
    hx, hy = np.random.default_rng(1).normal(0, 0.1, (2, len(x)))
    sides = Side(x, ux, shared=(SharedError("a", hx),)), Side(y, uy, shared=(SharedError("b", hy),))
    vx, vy = np.diag(ux**2) + np.outer(hx, hx), np.diag(uy**2) + np.outer(hy, hy)
    assert_same(outcome(calibrate(Points(*sides), 2)), direct_fit(x, vx, y, vy, 2))


def test_common_terms_leave_the_line_alone_and_add_in_closed_form():
    """Weights made from the measured values would lower this line by several percent."""
    x, ux, y, uy = measured(1, 3000).values()
    (a, b), alone, statistic = outcome(calibrate(points(x, ux, y, uy)))
    terms = [(SharedError(f"{n} 1", offset=0.3), SharedError(f"{n} 2", scale=0.1)) for n in "xy"]
    fit = calibrate(Points(Side(x, ux, shared=terms[0]), Side(y, uy, shared=terms[1])))
    effects = np.array([[0.3 * b, 0], [0, 0.1 * b], [0.3, 0], [0.1 * a, 0.1 * b]])
    assert_same(outcome(fit), ([a, b], alone + effects.T @ effects, statistic))


def test_an_error_that_may_be_shared_adds_its_effect_and_changes_no_weight():
    data = measured(1) | {"ux": 0.0}
    shift = 0.5 * data["uy"]
    values, alone, _ = outcome(calibrate(points(**data)))
    effect = outcome(calibrate(points(**data | {"y": data["y"] + shift})))[0] - values
    fit = calibrate(points(**data, shared=(SharedError("own", shift, certain=False),)))
    assert_same(outcome(fit)[:2], (values, alone + np.outer(effect, effect)))


def test_either_side_may_be_exact():
    x, ux, y, uy = measured(1).values()
    slope, intercept = np.polyfit(x, y, 1, w=1 / uy)
    assert outcome(calibrate(points(x, 0, y, uy)))[0] == approx([intercept, slope])
    slope, intercept = np.polyfit(y, x, 1, w=1 / ux)
    assert outcome(calibrate(points(x, ux, y, 0)))[0] == approx([-intercept / slope, 1 / slope])


@pytest.mark.parametrize(("scale", "origin"), [(1e-9, 0), (1, 1e6)])
def test_the_indications_unit_and_origin_do_not_matter(scale, origin):
    data = measured(3, 30)
    moved = data | {"x": data["x"] * scale + origin, "ux": data["ux"] * scale}
    expected = calibrate(points(**data), 6).curve.apply(4, 0.01, 0.95)
    found = calibrate(points(**moved), 6).curve.apply(4 * scale + origin, 0.01 * scale, 0.95)
    assert (found.value, found.std) == approx((expected.value, expected.std), rel=1e-6)


def test_a_prior_equals_fitting_both_sets_at_once_with_their_common_error():
    data = measured(2, 20) | {"x": np.linspace(1, 10, 20), "ux": np.zeros(20)}
    gain = (SharedError("zero", offset=0.2),)
    first, second = ({k: v[part] for k, v in data.items()} for part in (slice(12), slice(12, 20)))
    earlier = calibrate(points(**first, shared=gain), 2)
    later = calibrate(points(**second, shared=gain), 2, prior=earlier.curve)
    values, covariance, statistic = outcome(calibrate(points(**data, shared=gain), 2))
    assert_same(outcome(later), (values, covariance, statistic - earlier.test.chi_squared))
    assert later.test.dof == 8 and not later.warnings
    drifted = points(**first | {"y": first["y"] * 1.05})
    assert "contradict" in "".join(calibrate(drifted, 2, prior=earlier.curve).warnings)


def test_a_dominant_excess_scatter_gives_the_textbook_regression():
    x, _, y, _ = measured(1, 8).values()
    line, fit = stats.linregress(x, y), calibrate(points(x, 0, y, 1e-6), excess="absolute")
    slope = fit.curve.power_coefficients(0.95)[1]
    assert (slope.value, slope.std, slope.dof) == approx((line.slope, line.stderr, 6), rel=3e-3)
    s = np.std(y - line.intercept - line.slope * x, ddof=2)
    ends = s * np.sqrt(6 / stats.chi2.ppf([0.975, 0.025], 6))
    assert fit.curve.excess.interval == approx(ends, rel=0.03)
    new = fit.curve.apply(x.mean(), 0, 0.95)
    assert (new.std, new.dof) == approx((s * np.sqrt(1 + 1 / 8), 6), rel=3e-3)


def test_an_inconsistent_fit_is_said_to_be_so_and_not_rescaled():
    data = measured(1)
    honest = calibrate(points(**data))
    fit = calibrate(points(**data | {"ux": data["ux"] / 4, "uy": data["uy"] / 4}))
    assert (honest.verdict, fit.verdict) == ("consistent", "inconsistent")
    assert outcome(fit)[1] == approx(outcome(honest)[1] / 16)
    assert "serious" in fit.curve.doubts.values()


def test_a_score_is_the_misfit_to_the_other_points_over_its_std():
    data = measured(1) | {"ux": np.zeros(15)}
    data["y"][0] += 0.6
    others = calibrate(points(**{key: values[1:] for key, values in data.items()})).curve
    predicted = others.apply(data["x"][0], 0, 0.95)
    expected = (data["y"][0] - predicted.value) / np.hypot(predicted.std, data["uy"][0])
    fit = calibrate(points(**data))
    assert fit.residuals.score[0] == approx(expected) and fit.outliers[0] == 0


@pytest.mark.parametrize("understated", [1, 5])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_degree_is_found_even_if_the_stds_are_too_small(degree, understated):
    data = measured(degree, 200)
    data |= {key: data[key] / understated for key in ("ux", "uy")}
    curve = calibrate(points(**data), "auto").curve
    assert curve.basis.degree == degree
    assert "Choice of degree" in [line.source for line in curve.budget_at(5)]


def test_the_bias_of_many_noisy_indications_on_a_bent_curve_is_in_the_budget():
    rng, true = np.random.default_rng(0), np.linspace(-1, 1, 40_000)
    x, y = rng.normal(true, 0.06), rng.normal(0.3 * true**2, 0.05)
    curve = calibrate(points(x, 0.06, y, 0.05), 2).curve
    linear = replace(curve, components=curve.components[:-1]).apply(0, 0, 0.95)
    assert curve.components[-1].source == SECOND_ORDER
    bias = curve.budget_at(0)[-1].contribution
    assert bias == approx(0.3 * 0.06**2, rel=0.15) and bias > 2 * linear.std
    assert abs(linear.value + bias) < 2.5 * linear.std


def test_indications_that_differ_by_their_noise_alone_give_no_curve():
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match="indications"):
        calibrate(points(rng.normal(5, 0.5, 30), 1, rng.normal(5, 0.5, 30), 1))


@pytest.mark.parametrize(
    ("units", "expected"),
    [
        (("m3 s-1", "m3 s-1"), ["m3 s-1", "1", "m-3 s"]),
        (("A", "Pa"), ["Pa", "Pa A-1", "Pa A-2"]),
        (("pulses/s", "1"), ["1", "(pulses/s)-1", "(pulses/s)-2"]),
    ],
)
def test_the_coefficients_units(units, expected):
    assert [coefficient_unit(*units, power) for power in range(3)] == expected


def test_a_point_whose_three_readings_agreed_by_chance_does_not_take_over():
    x, std = np.arange(8.0), np.array([1, 1.2, 0.7, 0.9, 1.4, 0.1, 1, 0.8])
    fit = calibrate(points(x, 0, x + (x == 5), std, dof=2.0))
    middle = fit.curve.apply(5, 0, 0.95)
    assert middle.value < 5.5 and middle.std > 0.3 and middle.dof < 30


def test_an_outlier_is_named_and_not_met_by_a_high_degree():
    x = np.arange(15.0)
    fit = calibrate(points(x, 0, x + 6 * (x == 7), 1), "auto")
    assert (fit.curve.basis.degree, fit.outliers, fit.verdict) == (1, [7], "inconsistent")
