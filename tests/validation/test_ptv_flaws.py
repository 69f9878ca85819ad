"""Recordings with the flaws of real ones, analysed with default settings."""

from functools import cache
from itertools import product

import numpy as np
import pytest

from tests.ptv.scoring import score
from tests.validation.misses import TooFewFoundError, TooNarrowError, TooWideError, missed, require
from uqflow.ptv import PtvSettings, analyse
from uqflow.simulate.ptv import PipeRecording, VortexRingRecording

RING, PIPE = VortexRingRecording, PipeRecording
# The flow, the flaw, and the share of the particles that must be found.
SINGLE = {
    "short streaks": (RING, {"streak": 0.6, "displacement": 5}, 0.95),
    "long streaks": (RING, {"streak": 1.0, "displacement": 8}, 0.95),
    "streaks in a pipe": (PIPE, {"streak": 1.0, "displacement": 5, "ppp": 0.03}, 0.95),
    "mild astigmatism": (RING, {"astigmatism": 0.5}, 0.97),
    "strong astigmatism": (RING, {"astigmatism": 1.2}, 0.97),
    "light outside": (RING, {"outside": 0.3}, 0.97),
    "much light outside": (RING, {"outside": 0.6, "ppp": 0.05}, 0.97),
    "dim edges": (RING, {"dimming": 6}, 0.95),
    "dark edges": (RING, {"dimming": 20}, 0.95),
    "glare": (RING, {"glare": 0.7, "frames": 5}, 0.97),
    "slow over glare": (PIPE, {"glare": 1.0, "displacement": 1, "frames": 6, "ppp": 0.03}, 0.97),
    "planes off": (RING, {"plane_error": 0.3}, 0.97),
    "cameras off": (RING, {"drift": 2.0}, 0.97),
}
ALL_AT_ONCE = {
    **{"streak": 0.5, "displacement": 4, "astigmatism": 0.5, "dimming": 4, "outside": 0.25},
    **{"glare": 0.5, "drift": 0.7, "plane_error": 0.2, "size": 96, "frames": 8},
}


def check(name, result, truth, fewest, moved=False):
    """The common checks. If the scene ``moved`` as a whole, the positions' error is one draw of
    that movement: it must be covered, but has no RMS to compare with.
    """
    outcome, estimate = score(result, truth, moved), result.findings["ghost_share"]
    both = (outcome.position, outcome.velocity)
    print(
        f"{name}: found {outcome.found:.1%}, ghosts {outcome.ghosts:.1%} ({estimate:.1%}), "
        f"ratio {[e.ratio.round(2).tolist() for e in both]}, "
        f"cover {[(100 * e.coverage).round(1).tolist() for e in both]}"
    )
    assert outcome.ghosts < 0.04
    assert outcome.ghosts <= 0.01 or 0.5 < estimate / outcome.ghosts < 2
    assert all(np.all(errors.ratio < 1.5) for errors in both[moved:])
    assert outcome.found >= fewest - 0.02
    assert all(np.all(errors.coverage >= 0.85) for errors in both)
    require(all(np.all(errors.coverage >= 0.9) for errors in both), TooNarrowError)
    require(outcome.found >= fewest, TooFewFoundError)


def require_ratio(ratio, low, high):
    require(np.all(ratio <= high), TooWideError, ratio)
    require(np.all(ratio >= low), TooNarrowError, ratio)


def settings_for(recording):
    """A shift that no image can show is stated, as a laboratory would."""
    shift = np.hypot(recording.drift, recording.plane_error) * recording.pixel_size
    return PtvSettings(type_b={"target_position": {"std": shift}} if shift else {}), bool(shift)


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        missed(*case, by="96.6% found", raises=TooFewFoundError)
        if case == ("slow over glare", 22)
        else case
        for case in product(SINGLE, (21, 22))
    ],
)
def test_a_single_flaw(name, seed):
    flow, flaw, fewest = SINGLE[name]
    recording = flow(**{"size": 112, "ppp": 0.04, "frames": 3, "seed": seed} | flaw)
    (measurement, truth), (settings, moved) = recording.simulate(), settings_for(recording)
    check(name, analyse(measurement, settings), truth, fewest, moved)


@pytest.mark.parametrize(("ppp", "fewest"), [(0.05, 0.92), (0.1, 0.88)])
def test_all_flaws_at_once(ppp, fewest):
    recording = RING(ppp=ppp, seed=23, **ALL_AT_ONCE)
    (measurement, truth), (settings, moved) = recording.simulate(), settings_for(recording)
    check(f"all at {ppp}", analyse(measurement, settings), truth, fewest, moved)


DENSE = list(product((0.1, 0.15), (0.0, 1.0)))


@cache
def clean_and_dense(ppp, noise):
    measurement, truth = RING(size=112, ppp=ppp, frames=3, noise=noise, seed=24).simulate()
    return score(analyse(measurement), truth)


@pytest.mark.parametrize(
    ("ppp", "noise"), [*DENSE[:3], missed(*DENSE[3], by="96.9% found", raises=TooFewFoundError)]
)
def test_clean_and_dense_particles_are_found(ppp, noise):
    outcome = clean_and_dense(ppp, noise)
    print(f"found {outcome.found:.2%}, ghosts {outcome.ghosts:.2%}")
    assert outcome.found >= 0.96
    require(outcome.found >= 0.99, TooFewFoundError)


@pytest.mark.parametrize(
    ("ppp", "noise"),
    [*DENSE[:2], missed(*DENSE[2], by="0.82 to 1.00", raises=TooNarrowError), DENSE[3]],
)
def test_clean_and_dense_intervals_cover_and_velocity_stds_match(ppp, noise):
    outcome = clean_and_dense(ppp, noise)
    covered = np.array([outcome.position.coverage, outcome.velocity.coverage])
    print(f"cover {covered.round(3).tolist()}, ratio {outcome.velocity.ratio.round(2)}")
    assert covered.min() >= 0.92
    require_ratio(outcome.velocity.ratio, 0.9, 1.1)


@pytest.mark.parametrize(
    ("ppp", "noise"),
    [
        missed(
            *case, by="0.69 to 1.12", raises=TooWideError if case == (0.1, 1.0) else TooNarrowError
        )
        for case in DENSE
    ],
)
def test_clean_and_dense_position_stds_match(ppp, noise):
    ratio = clean_and_dense(ppp, noise).position.ratio
    print(ratio.round(2))
    require_ratio(ratio, 0.9, 1.1)


def test_the_unseen_shift_of_cameras_that_all_moved_is_estimated_from_the_seen():
    """The 95% interval of the scene's shift, with no Type B term, over independent knocks."""
    hits = []
    for seed in range(20):
        recording = RING(size=64, ppp=0.02, frames=2, drift=1.0, seed=seed)
        measurement, truth = recording.simulate()
        result = analyse(measurement, PtvSettings(recon="triangulation"))
        position = score(result, truth, moved=True).position
        hits += list(np.abs(position.error.mean(axis=0)) < 1.96 * position.std.mean(axis=0))
    print(f"{sum(hits)} of {len(hits)} shifts covered")
    assert 0.87 <= np.mean(hits) < 1
