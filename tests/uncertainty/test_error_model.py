"""Sources, their stored forms and the propagator, against closed forms."""

import numpy as np
import pytest

from uqflow.core.result import Label, Result
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.excess import excess_variance, shrunk
from uqflow.uncertainty.field_error import Batch, FieldError, Part
from uqflow.uncertainty.forms import Noise, Stored
from uqflow.uncertainty.propagation import Propagation, field_variance, uncertain_frame
from uqflow.uncertainty.random_field import measured_correlation
from uqflow.uncertainty.source import Source, decaying
from uqflow.uncertainty.uncertain import Uncertain

NOISE = Source.noise("noise", "Noise")


def fields(frames=4, shape=(12, 16)):
    result = Result("test")
    for name in "uv":
        result.put(name, Label(("frame", "y", "x"), "m s-1", name), np.full((frames, *shape), 2.0))
    result.put("std", Label(("y", "x"), "m s-1", "std"), np.full(shape, 0.1))
    return result


def propagated(function, result, *errors, samples=1000):
    return Propagation(function, result, list(result), errors, samples)()


@pytest.mark.parametrize("over_frames", ["new", "shared", decaying(2.0), (0.6, 0.3)])
def test_a_sum_over_frames_has_the_variance_of_the_autocorrelation(over_frames):
    source = Source("drift", "Drift", over_frames=over_frames)
    lags = np.subtract.outer(np.arange(6), np.arange(6))
    exact = 0.01 * source.autocorrelation(lags).sum()
    error = FieldError(source, Noise({"u": "std"}))
    drawn = propagated(lambda f: f["u"].sum(axis=0), fields(6), error, samples=100)
    assert np.mean(drawn.std**2) == pytest.approx(exact, rel=0.04)
    assert source.variance_of_sum(np.full(6, 0.1)) == pytest.approx(exact)
    series = Uncertain(np.zeros(6), (Effect.over_frames(source, np.full((1, 6), 0.1)),))
    assert series.apply(lambda each: each.sum(axis=1)).std ** 2 == pytest.approx(exact)


def test_a_difference_sees_the_correlation_in_space_and_between_components():
    form = Noise({"u": "std", "v": 0.2}, [[1, 0.5], [0.5, 1]], length=2.0)
    step = propagated(lambda f: np.diff(f["u"]), fields(), FieldError(NOISE, form), samples=60)
    assert np.mean(step.std**2) == pytest.approx(0.02 * (1 - np.exp(-1 / 8)), rel=0.06)
    both = propagated(lambda f: f["u"] - f["v"], fields(), FieldError(NOISE, form), samples=100)
    assert np.mean(both.std**2) == pytest.approx(0.01 + 0.04 - 0.02, rel=0.06)


def test_a_measured_correlation_between_shifted_components_is_drawn_again():
    white = np.random.default_rng(0).standard_normal((200, 12, 17))
    unit = np.stack([white[..., 1:], white[..., :-1]], axis=1)  # u(x) = v(x + 1)
    correlation = measured_correlation(unit, np.ones((12, 16), bool), 2)
    error = FieldError(NOISE, Noise({"u": 1.0, "v": 1.0}, in_space=correlation.tolist()))
    same = propagated(lambda f: f["u"][..., :-1] - f["v"][..., 1:], fields(1), error, samples=20)
    other = propagated(lambda f: f["u"][..., 1:] - f["v"][..., :-1], fields(1), error, samples=50)
    assert np.mean(same.std**2) < 0.06
    assert np.mean(other.std**2) == pytest.approx(2, rel=0.08)


def test_a_stated_scale_gives_its_signed_sensitivity():
    clock = Source("dt", "Clock", input_std=1e-5, input_unit="s")
    error = FieldError(clock, Stored.proportional({"u": -0.01}))
    (line,) = propagated(lambda f: f["u"].mean() ** 2, fields(), error).budget("m2 s-2")
    assert (line.key, line.unit, line.standard_uncertainty) == ("dt", "s", 1e-5)
    assert line.sensitivity == pytest.approx(-0.08 / 1e-5, rel=1e-3)


def test_stored_realisations_are_exact_if_shared_and_mixed_anew_if_not():
    result = fields()
    result.put("modes", Label(("mode", "x"), "m s-1", ""), np.outer([3.0, 4.0], np.ones(16)))
    form = Stored({"u": "modes"}, {"u": "std"})
    shared = propagated(lambda f: f["u"].mean(), result, FieldError(Source("s", "S"), form))
    new = propagated(lambda f: f["u"].mean(), result, FieldError(NOISE, form))
    assert shared.std == pytest.approx(0.1 * 12.5**0.5)
    assert new.std == pytest.approx(shared.std / 2, rel=0.07)
    variance = field_variance(result, [FieldError(NOISE, form)], "u", Part(1, (slice(3),)))
    assert variance == pytest.approx(np.full((12, 3), 0.125))


def test_a_realisation_does_not_depend_on_its_batch_or_on_the_fields_asked_for():
    result, form = fields(), Noise({"u": "std", "v": "std"}, length=1.0)
    whole = uncertain_frame(result, [FieldError(NOISE, form)], "uv", Part(2), samples=5)
    alone = form.realise(result, ["v"], Batch(NOISE, range(3, 4), Part(2)))
    assert np.allclose(whole.effects[0].realisations[3, 1], alone["v"][0], atol=1e-7)


def test_a_square_takes_the_bias_of_noise_as_error():
    squared = propagated(
        lambda f: (f["u"] - 2) ** 2, fields(), FieldError(NOISE, Noise({"u": 1.0})), samples=100
    )
    assert np.mean(squared.std**2) == pytest.approx(3, rel=0.05)


def test_a_covariance_is_kept_exactly_whatever_the_units():
    scale = np.array([1e-9, 1.0, 1e6])
    covariance = np.outer(scale, scale) * (0.5 + 0.5 * np.eye(3))
    errors = Effect.of_covariance(NOISE, covariance).realisations
    assert np.allclose(errors.T @ errors / 3, covariance, rtol=1e-9, atol=0)


def test_parts_with_one_key_make_one_line_with_their_pooled_degrees_of_freedom():
    parts = [
        Effect.of(Source("wall", "Wall", dof=dof), [size]) for size, dof in ((3, 9), (4, np.inf))
    ]
    (line,) = Uncertain(np.array(0.0), tuple(parts)).budget("m")
    assert (line.contribution, line.dof) == pytest.approx((5, 625 / 9))


def test_the_excess_over_noise_is_the_errors_variance_and_shrinking_leaves_what_it_states():
    error, noise = np.random.default_rng(1).normal(0, [[2.0], [1.0]], (2, 20_000))
    assert excess_variance(error + noise, 1.0, np.mean) == pytest.approx(4, rel=0.04)
    assert excess_variance(noise, 1.0, np.mean) < 0.03
    correction, left = shrunk(error + noise, 1.0, np.mean)
    assert np.mean((correction - error) ** 2) == pytest.approx(left, rel=0.04)
