import numpy as np
import pytest

from tests.mri.phantoms import body_scan, pattern, wrapped_scan
from uqflow.mri import MriSettings, analyse
from uqflow.mri.acquisition import receiver
from uqflow.mri.propagation import effort
from uqflow.simulate.mri import PipeScan

QUICK = MriSettings(samples=16)


def reconstruction_line(flow):
    (line,) = (line for line in flow.budget if line.key == "reconstruction")
    return line


def test_the_line_has_the_size_of_the_true_bias():
    scan, truth = PipeScan(shape=(48, 48), sampling=0.25, snr=300, noise="stated").simulate()
    flow = analyse(scan, QUICK).measurands["flow_rate"]
    error = abs(flow.value - truth["flow_rate"][0])
    assert error > 2 * flow.details["noise_std"]
    assert 1 / 3 < reconstruction_line(flow).contribution / error < 3


def test_few_whole_lines_are_covered_by_the_turned_patterns():
    """Shifted patterns alone give this scan a seventh of its error."""
    case = PipeScan(shape=(48, 48), sampling=0.3, pattern="lines", static_ring=True, pattern_seed=2)
    scan, truth = case.simulate()
    flow = analyse(scan, QUICK).measurands["flow_rate"]
    assert (
        0.5 < reconstruction_line(flow).contribution / abs(flow.value - truth["flow_rate"][0]) < 2
    )
    assert not any("Background" in line.source for line in flow.budget)  # streaks are none


@pytest.mark.parametrize(
    ("coils", "sampling"),
    [
        (1, pattern((40, 48), 0.25, "points")),
        (4, pattern((40, 48), 1 / 3, "regular")),
        (1, pattern((40, 48), 1, "lines") & (np.arange(40) >= 13)[:, None]),
        (1, pattern((40, 48), 1, "lines") & (abs(np.arange(40) - 20) <= 7)[:, None]),
        (4, pattern((40, 48), 0.3, "points", centre=3)),
    ],
    ids=["random", "regular", "partial Fourier", "cut off", "narrow centre"],
)
def test_the_maps_hold_the_whole_error(coils, sampling):
    scan, velocity, lumen = body_scan((40, 48), coils, sampling, snr=100)
    result = analyse(scan, QUICK)
    error = (result["velocity"][0] - velocity[0, 0, 0])[lumen[0]]
    std, noise = (result[name][0][lumen[0]] for name in ("velocity_std", "velocity_noise_std"))
    assert np.linalg.norm(noise) < 0.75 * np.linalg.norm(error)
    assert 0.75 < np.linalg.norm(std) / np.linalg.norm(error) < 1.7
    assert np.mean(abs(error) < 1.96 * std) > 0.88


def test_a_body_wider_than_the_field_of_view_shows_in_the_residuals_and_the_maps():
    scan, velocity, lumen = wrapped_scan(2, snr=200)
    result = analyse(scan, QUICK)
    error = (result["velocity"][0] - velocity[0, 0, 0])[lumen[0]]
    assert result.findings["residual_over_noise"] > 2
    assert any("wider than the field of view" in warning for warning in result.warnings)
    assert 0.8 < np.linalg.norm(result["velocity_std"][0][lumen[0]]) / np.linalg.norm(error) < 1.5


def test_a_volume_that_misses_a_strong_line_is_covered_by_the_turned_patterns(monkeypatch):
    """Shifted patterns alone give this scan a tenth of its error."""
    monkeypatch.setattr(receiver, "_LARGE", 1)
    monkeypatch.setattr(effort, "_POOLED_WORK", 1)
    monkeypatch.setattr(effort, "AMPLE_PATTERNS", 2)
    lines = {"sampling": 0.25, "pattern": "lines", "centre": 7, "pattern_seed": 1}
    pipe = {"diameter": 0.43, "profile": "blunt", "static_ring": True}
    scan, truth = PipeScan(shape=(16, 32, 32), coils=4, snr=80, **lines, **pipe).simulate()
    flow = analyse(scan).measurands["flow_rate"]
    assert (
        0.5 < reconstruction_line(flow).contribution / abs(flow.value - truth["flow_rate"][0]) < 3
    )
