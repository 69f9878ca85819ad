"""The sampling error of a mean, against the scatter of many simulated recordings."""

import numpy as np
import pytest
from scipy.signal import lfilter

from uqflow.uncertainty.time_average import in_groups, mean_of_groups, sampling_error


def recordings(frames, memory, count=2000):
    white = np.random.default_rng(frames).standard_normal((frames + 400, count))
    return lfilter([1.0], [1.0, -np.exp(-1 / memory)], white, axis=0)[400:]


def averaged(series):
    groups = in_groups(range(len(series)))
    sums = np.array([series[group].sum(axis=0) for group in groups])
    mean, changes = mean_of_groups(sums, np.array([[len(group)] for group in groups]))
    return mean, sampling_error(changes)


@pytest.mark.parametrize(
    ("frames", "memory"), [(5, 0.01), (150, 0.01), (150, 4), (400, 20), (30, 2)]
)
def test_the_interval_of_a_mean_holds_however_long_the_flow_remembers(frames, memory):
    mean, sampling = averaged(recordings(frames, memory))
    assert np.mean(np.abs(mean) < 1.96 * sampling.widened(0.95).std) == pytest.approx(
        0.95, abs=0.03
    )
    assert np.mean(sampling.effect.variance) == pytest.approx(np.mean(mean**2), rel=0.2)


def test_whole_periods_cancel_in_a_mean():
    rng = np.random.default_rng(0)
    shedding = np.sin(np.arange(200)[:, None] / 3.3 + rng.uniform(0, 7, 100))
    mean, sampling = averaged(shedding + rng.normal(0, 0.1, shedding.shape))
    # Counted as independent, the groups would give five times the error.
    assert 1 < np.sqrt(np.mean(sampling.effect.variance) / np.mean(mean**2)) < 2.5


def test_a_recording_shorter_than_the_flows_memory_is_flagged():
    assert averaged(recordings(30, 30))[1].too_short
    assert not averaged(recordings(400, 3))[1].too_short


def test_snapshots_that_are_alike_by_chance_count_as_independent_and_a_series_does_not():
    def durations(memory):
        series = recordings(32, memory, 300)
        changes = mean_of_groups(series, np.ones((32, 1)))[1]
        return np.array([sampling_error(each, snapshots=True).duration for each in changes.T])

    assert np.mean(durations(0.01) > 1) < 0.01
    assert np.mean(durations(5) > 1) > 0.5


def test_groups_without_samples_do_not_count():
    counts = np.array([[1, 2], [0, 0], [1, 0], [1, 0]])
    mean, changes = mean_of_groups(np.array([[1.0, 4], [0, 0], [2, 0], [6, 0]]), counts)
    sampling = sampling_error(changes[[0, 3, 2, 1]])
    assert mean.tolist() == [3, 2]
    assert sampling.effect.variance[0] == pytest.approx(np.var([1, 2, 6], ddof=1) / 3)
    assert np.isnan(sampling.effect.variance[1])
