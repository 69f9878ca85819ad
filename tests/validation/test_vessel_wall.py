"""Wall shear and energy in many tubes, each with its own direction, position and noise."""

import numpy as np
import pytest

from tests.derive.vessels import HEARTBEAT, NAMES, WOMERSLEY, real_tube, shear_and_energy, truths
from tests.fields.tubes import Tube, scanned
from tests.validation.misses import TooWideError, missed, require

SCANS = 12
FLOWS = {"poiseuille": {}, "womersley": WOMERSLEY, "heartbeat": HEARTBEAT}
TUBES = [(flow, diameter) for flow in FLOWS for diameter in (10, 6)]
WIDEST = missed(*TUBES.pop(4), by="one scan's shear within ±26.8%", raises=TooWideError)


@pytest.mark.parametrize(("flow", "diameter"), [*TUBES, WIDEST])
def test_oblique_tubes_from_kspace(flow, diameter):
    errors, halves, local = [], [], []
    for seed in range(SCANS):
        rng = np.random.default_rng([seed, diameter])
        tube = Tube(
            diameter,
            shape=(14, diameter + 16, diameter + 16),
            axis=(1, *rng.uniform(0.1, 0.6, 2)),
            offset=rng.uniform(-0.5, 0.5, 2),
            tissue=(0, 0.25, 0.5)[seed % 3],
            **FLOWS[flow],
        )
        given = {"fluid": tube.lumen()} if seed % 2 else {}
        result = shear_and_energy(scanned(tube.images(), tube.venc, seed=seed, **given))
        pairs = [(result.measurands[name], truth) for name, truth in truths(tube).items()]
        errors.append([found.value / truth - 1 for found, truth in pairs])
        halves.append([np.ptp(found.interval) / 2 / truth for found, truth in pairs])
        wrong = result["wall/shear_stress"] - tube.shear()[:, None, None] * tube.direction[::-1]
        local.append(np.mean(np.abs(wrong) < 1.96 * result["wall/shear_stress_std"]))
    errors, halves = np.array(errors), np.array(halves)
    covered = np.mean(np.abs(errors) <= halves, axis=0)
    for name, error, half, share in zip(NAMES, errors.T, halves.T, covered, strict=True):
        print(
            f"\n{flow} {diameter} {name}: errors {error.min():+.1%} to {error.max():+.1%}, RMS "
            f"{np.sqrt(np.mean(error**2)):.1%}; ±{half.min():.1%} to {half.max():.1%}; "
            f"{share:.0%} covered",
            end="",
        )
    print(f"\nnodes covered: {np.mean(local):.1%}")
    assert (covered >= 0.9).all() and np.mean(local) > 0.9
    if diameter == 10:
        assert np.abs(errors[:, 0]).max() < 0.1
        require((halves.max(axis=0) < (0.25, 0.1, 0.3)).all(), TooWideError, halves.max(axis=0))


@pytest.mark.real_data
def test_a_real_tube_against_poiseuilles_law(real_data):
    expected = 4 * 1e-3 * (88.9e-6 / 60) / (np.pi * 3.175e-3**3)
    found = [
        shear_and_energy(scan, density=1000, kinematic_viscosity=1e-6).measurands[NAMES[0]]
        for scan in real_tube(real_data)
    ]
    ratios, stds = np.array([(each.value, each.std) for each in found]).T / expected
    covered = np.mean([each.interval[0] <= expected <= each.interval[1] for each in found])
    print(
        f"\nover the law: {np.percentile(ratios, [0, 50, 100])}, std {np.median(stds)}, {covered}"
    )
    assert covered >= 0.9
