"""mri-ut against the scatter and the errors of many simulated scans."""

import h5py
import numpy as np
import pytest

from tests.mri.nominal import solve_nominal
from uqflow.mri import MriSettings, analyse
from uqflow.simulate.mri import PipeScan

SIZE = (48, 48)


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis))


@pytest.mark.parametrize("coils", [1, 8])
@pytest.mark.parametrize("sampling", [0.3, 0.6])
def test_l1_std_is_the_scatter_of_independent_scans(sampling, coils):
    def scan(seed):
        return PipeScan(shape=SIZE, sampling=sampling, coils=coils, seed=seed).simulate()[0]

    inside = scan(0).mask > 0
    phases = [solve_nominal(scan(n), MriSettings(), 0, 0).phases.phase[0, 0] for n in range(400)]
    velocities = np.array(phases)[:, inside] * 1.2 / np.pi
    stated = [analyse(scan(n), MriSettings(seed=n, undersampling_error=False)) for n in range(2)]
    pixel = np.median(stated[0]["velocity_std"][inside] / velocities.std(axis=0, ddof=1))
    flow = rms([each["flow_rate_std"] for each in stated]) / (1e-6 * velocities.sum(axis=1).std())
    print(f"stated over scatter: median pixel {pixel:.3f}, flow rate {flow:.3f}")
    assert (pixel, flow) == pytest.approx((1, 1), rel=0.1)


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
        (400, {"sampling": 0.3}),
        (400, {"sampling": 0.6}),
        (100, {"sampling": 0.15}),
        (100, {"sampling": 0.3, "snr": 150, "profile": "turbulent"}),
        pytest.param(
            100,
            {"sampling": 0.3, "pattern": "lines", "static_ring": True},
            marks=pytest.mark.xfail(reason="with 14 lines the budget line is rough, and says so"),
        ),
        (100, {"sampling": 0.6, "pattern": "lines", "static_ring": True, "snr": 100}),
        (60, {"sampling": 0.3, "coils": 4, "snr": 100}),
        (60, {"sampling": 0.6, "coils": 8, "snr": 100, "shape": (56, 56)}),
    ],
    ids=str,
)
def test_coverage_with_the_undersampling_line(count, case):
    coverage, width = long_run(count, {"samples": 32}, **{"shape": SIZE} | case)
    assert coverage >= 0.9
    assert width <= 3


@pytest.mark.real_data
def test_a_real_eight_coil_scan_converges(uqflow, real_data):
    source = real_data / "mri/sigpy_brain/cartesian_ksp.npy"
    uqflow("import", "mri", source, "--axes", "coil,ky,kx", "--venc", 1, "-o", "brain.h5")
    outcome = uqflow("mri-ut", "brain.h5", "--samples", 32)
    assert "converge" not in outcome.stderr
    with h5py.File("brain.result.h5") as result:
        magnitude, std = result["magnitude"][...], result["velocity_std"][...]
    assert magnitude[:10, :10].mean() < 0.1 * magnitude[100:130, 60:120].mean()
    assert 0 < np.median(std[100:130, 60:120]) < 0.05
