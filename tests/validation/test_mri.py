"""How often the flow rate's interval holds the truth, over many simulated pipes."""

import numpy as np
import pytest

from uqflow.mri import MriSettings, analyse
from uqflow.simulate.mri import PipeScan

SIZE = (48, 48)


def long_run(count, settings, **case):
    """Each experiment has its own noise and its own sampling pattern."""
    errors, halves, noise_halves = [], [], []
    for seed in range(count):
        scan, truth = PipeScan(seed=seed, pattern_seed=seed, **case).simulate()
        flow = analyse(scan, MriSettings(seed=seed, **settings)).measurands["flow_rate"]
        errors.append(abs(flow.value - truth["flow_rate"][0]))
        halves.append(flow.interval[1] - flow.value)
        noise_halves.append(flow.coverage_factor * flow.details["noise_std"])
    coverage = np.mean(np.array(errors) <= halves)
    width = np.mean(halves) / np.quantile(errors, 0.95)
    alone = np.mean(np.array(errors) <= noise_halves)
    print(f"coverage {coverage:.1%} (noise alone {alone:.1%}), width over the need {width:.2f}")
    return coverage, width


def test_coverage_with_two_repetitions():
    coverage, _ = long_run(1000, {}, shape=(24, 24), repetitions=2, noise="none")
    assert 0.93 <= coverage <= 0.97


@pytest.mark.parametrize(
    ("count", "case"),
    [
        (200, {"sampling": 0.6}),
        (100, {"sampling": 0.15}),
        (100, {"sampling": 0.3, "pattern": "lines", "static_ring": True}),
        (60, {"sampling": 0.6, "coils": 8, "snr": 100, "shape": (56, 56)}),
    ],
    ids=str,
)
def test_coverage_with_the_undersampling_line(count, case):
    coverage, width = long_run(count, {"samples": 32}, **{"shape": SIZE} | case)
    assert coverage >= 0.9
    assert width <= 3
