"""Stroke volume and peak flow in vessels whose fluid is uneven, or which move."""

import numpy as np
import pytest

from tests.mri.vessels import Vessel
from tests.validation.misses import TooWideError, missed, require

SCANS = 50
CASES = {
    "jet": lambda u: {"jet": u(0.35, 0.6), "darkening": u(0.4, 0.85), "peak": 1.3},
    "inflow": lambda u: {
        "saturated": u(0.15, 0.5),
        "surroundings": u(0.25, 0.5),
        "radius": u(3, 4),
    },
    "moving": lambda u: {"motion": u(0.5, 3.5)},
    "chest": lambda u: {"lungs": True, "as_images": True, "peak": u(0.25, 0.5)},
}


@pytest.mark.parametrize(
    "case",
    ["jet", "inflow", missed("moving", by="1.55 for the peak", raises=TooWideError), "chest"],
)
def test_the_interval_holds_and_is_narrow(case):
    errors, stds, covered = np.zeros((3, SCANS, 2))
    for seed in range(SCANS):
        strengths = CASES[case](np.random.default_rng(seed).uniform)
        vessel = Vessel(seed=seed, size=36, frames=8, background=0, **strengths)
        found = vessel.analysed(case in ("moving", "chest"), method="linear").measurands
        for column, (name, truth) in enumerate(vessel.truths.items()):
            (low, high), at = found[name].interval, (seed, column)
            errors[at], stds[at] = found[name].value / truth - 1, found[name].std / truth
            covered[at] = low <= truth <= high
    error, std = (np.sqrt(np.mean(each**2, axis=0)) for each in (errors, stds))
    print(f"\n{case}: covered {covered.mean(0)}, bias {errors.mean(0)}, RMS {error}, {std / error}")
    assert (covered.mean(axis=0) >= 0.9).all()
    require((std / error < 1.5).all(), TooWideError)
