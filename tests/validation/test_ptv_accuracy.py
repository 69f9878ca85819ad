"""Stated uncertainty against true error on the paper's vortex ring, with default settings."""

from dataclasses import dataclass, field

import numpy as np
import pytest

from tests.ptv.scoring import score
from tests.validation.misses import TooNarrowError, TooWideError, missed
from tests.validation.test_ptv_flaws import require_ratio
from uqflow.compute.blocks import Runner
from uqflow.ptv import PtvSettings, analyse
from uqflow.simulate.ptv import VortexRingRecording

FRAMES = {0.01: 12, 0.025: 6, 0.05: 4, 0.075: 2, 0.1: 2}
# At half the noise, the ten worst errors of four frames make up a quarter of the mean square.
QUIET_FRAMES = 16
CASES = [{"ppp": ppp} for ppp in FRAMES] + [
    {"ppp": 0.05} | change
    for change in ({"noise": 0.5}, {"noise": 2.0}, {"diameter": 2.0}, {"diameter": 3.4})
]
FEWEST_FOUND = {0.05: 0.99, 0.1: 0.95}


@dataclass
class Remembering(Runner):
    """The survey does not depend on the uncertainty model, so both models can share one."""

    stages: list = field(default_factory=list)
    turn: int = 0

    def map(self, stage, work, count, memory=0):
        if stage == "Tracking":
            return super().map(stage, work, count, memory)
        if self.turn == len(self.stages):
            self.stages.append(list(super().map(stage, work, count, memory)))
        self.turn += 1
        return iter(self.stages[self.turn - 1])


def row(errors):
    def three(values, digits):
        return " ".join(f"{value:.{digits}f}" for value in values)

    cover = three(100 * errors.coverage, 1)
    return f"rms {three(errors.rms, 3)} ratio {three(errors.ratio, 2)} cover {cover}"


@pytest.mark.parametrize(
    ("case", "recon"),
    [
        missed(case, recon, by="position stds 0.72 to 0.84 of the RMS error", raises=TooNarrowError)
        if (case.get("noise"), recon) == (0.5, "stb")
        else missed(case, recon, by="a velocity's stds 1.11 of the RMS error", raises=TooWideError)
        if (case, recon) == ({"ppp": 0.05}, "triangulation")
        else (case, recon)
        for case in CASES
        for recon in ("stb", "triangulation")
    ],
    ids=str,
)
def test_uncertainty_matches_error(case, recon):
    frames = QUIET_FRAMES if case.get("noise") == 0.5 else FRAMES[case["ppp"]]
    recording = VortexRingRecording(frames=frames, pairing="pairs", seed=11, **case)
    measurement, truth = recording.simulate()
    runner = Remembering()
    result = analyse(measurement, PtvSettings(recon=recon), runner)
    runner.turn = 0
    ours = score(result, truth)
    paper = score(analyse(measurement, PtvSettings(recon=recon, model="published"), runner), truth)
    print(
        f"{recon} {case}: found {ours.found:.2%}, ghosts {ours.ghosts:.2%} (estimated "
        f"{result.findings['ghost_share']:.2%}), contrast {ours.position.contrast:.1f}"
    )
    for name, outcome in (("corrected", ours), ("published", paper)):
        print(f"  {name} position {row(outcome.position)} | velocity {row(outcome.velocity)}")
    for errors in (ours.position, ours.velocity):
        assert np.all((errors.coverage >= 0.92) & (errors.coverage <= 0.98))
        assert errors.contrast > 1.3
    if recon == "stb":
        assert ours.found >= FEWEST_FOUND.get(case["ppp"], 0.95)
        assert ours.ghosts <= 0.02
    require_ratio(ours.velocity.ratio, 0.9, 1.1)
    require_ratio(ours.position.ratio, 0.9, 1.1)
