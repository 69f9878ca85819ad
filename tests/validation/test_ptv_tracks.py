"""Fitted tracks, mean velocities and kinds of particles, on our simulator and on another's."""

from dataclasses import replace

import numpy as np
import pytest

from tests.ptv.scoring import Errors, score
from tests.validation.misses import TooInaccurateError, TooWideError, missed, require
from tests.validation.test_ptv_flaws import require_ratio
from uqflow.formats.ptv import read_measurement
from uqflow.ptv import PtvSettings, analyse
from uqflow.simulate.ptv import EddiesRecording, VortexRingRecording
from uqflow.simulate.ptv_flows import Tracers, carry

MILD = {"size": 96, "frames": 10, "eddy_size": 300}
STRONG = {"size": 96, "frames": 10, "eddy_size": 90, "fluctuation": 1.6}
SIZES = {"diameter": 5, "size_spread": 0.4, "size_light": 2, "brightness_spread": 0.1}
PIXEL = 1e-4  # m, in the files, whose frames are 1 ms apart


def from_file(real_data, name):
    """A recording of ``cases/ptv``, and its table of true particles in the layout of ours."""
    path = real_data.parent / f"cases/ptv/{name}.h5"
    if not path.exists():
        pytest.skip(f"{path} is absent")
    table = np.load(path.with_suffix(".truth.npz"))["t"]
    frame, track = table[:, :2].T.astype(int)
    order = np.lexsort((frame, track))
    linked = (np.diff(track[order]) == 0) & (np.diff(frame[order]) == 1)
    truth = {
        "particles/frame": frame,
        "particles/track": track,
        "particles/position": PIXEL * table[:, 2:5],
        "particles/fit_velocity": 1e3 * PIXEL * table[:, 5:8],
        "particles/fit_acceleration": 1e6 * PIXEL * table[:, 8:11],
        "vectors/start": order[:-1][linked],
        "vectors/end": order[1:][linked],
        "pixel_size": PIXEL,
        "cameras": table[:, 14],
    }
    return read_measurement(path), {name: (values,) for name, values in truth.items()}


def cubic_errors(result, rows, true, frames):
    """The RMS errors of velocity and acceleration of a cubic through the nearest ``frames``."""
    track, time = result["particles/track"], result["particles/frame"] * result.findings["dt"]
    position, found = result["particles/position"], []
    for row in rows:
        own = np.flatnonzero(track == track[row])
        own = own[np.argsort(np.abs(time[own] - time[row]), kind="stable")[:frames]]
        found.append(np.polyfit(time[own] - time[row], position[own], 3)[[2, 1]] * [[1], [2]])
    return np.sqrt(np.mean((np.array(found) - true) ** 2, axis=(0, 2)))


def check_fit(measurement, truth, track_fit="auto"):
    result = analyse(measurement, PtvSettings(track_fit=track_fit))
    partner = score(result, truth).true_row
    names = ("particles/fit_velocity", "particles/fit_acceleration")
    rows = np.flatnonzero((partner >= 0) & np.isfinite(result[names[0]][:, 0]))
    true = np.stack([truth[name][0][partner[rows]] for name in names], axis=1)
    error = np.stack([result[name][rows] for name in names], axis=1) - true
    size = np.linalg.norm(true[:, 1], axis=1)
    for order, name in enumerate(names):
        every = Errors(error[:, order], result[f"{name}_std"][rows])
        top = Errors(*(part[size > np.quantile(size, 0.9)] for part in (every.error, every.std)))
        print(name, every.coverage.round(2), top.coverage.round(2), every.ratio.round(2))
        assert every.coverage.min() >= 0.9
        assert top.coverage.min() >= (0.85 if track_fit == "auto" else 0.8)
        assert every.ratio.max() < 1.5
    if track_fit == "auto":
        track = result["particles/track"]
        long = np.bincount(track[track >= 0])[track[rows]] > 3
        cubics = [cubic_errors(result, rows[long], true[long], n) for n in (4, 5, 6, 7, 9)]
        share = np.sqrt(np.mean(error[long] ** 2, axis=(0, 2))) / np.min(cubics, axis=0)
        print("over the best cubic", share.round(2))
        assert share.max() <= 1


@pytest.mark.parametrize("flow", [MILD, STRONG], ids=["mild", "strong"])
@pytest.mark.parametrize("seed", [5, 6])
def test_smoothed_tracks(flow, seed):
    check_fit(*EddiesRecording(seed=seed, **flow).simulate())


@pytest.mark.real_data
@pytest.mark.parametrize("name", ["fit_mild", "fit_strong"])
@pytest.mark.parametrize("track_fit", ["auto", 5])
def test_tracks_of_another_simulator(real_data, name, track_fit):
    check_fit(*from_file(real_data, name), track_fit)


def check_means(results, true):
    """The bins of all ``results``, and their means over the volume, against the long-run mean."""
    error, std, lower, upper = (
        np.concatenate([result[f"bins/velocity{part}"].reshape(-1, 3) for result in results])
        for part in ("", "_std", "_lower", "_upper")
    )
    known = np.isfinite(std)
    covered = np.mean(((lower <= true) & (true <= upper))[known])
    ratio = np.sqrt(np.mean(std[known] ** 2) / np.mean((error - true)[known] ** 2))
    means = [[result.measurands[f"mean_velocity_{a}"] for a in "xyz"] for result in results]
    low, high = np.moveaxis([[mean.interval for mean in own] for own in means], -1, 0)
    hits = (low <= true) & (true <= high)
    print(f"bins {covered:.1%} covered, ratio {ratio:.2f}; means {hits.sum()} of {hits.size}")
    assert covered >= 0.9
    assert hits.sum() >= int(0.85 * hits.size)
    require(ratio < 1.5, TooWideError, ratio)


@pytest.mark.real_data
@pytest.mark.xfail(raises=TooWideError, reason="2.25 times; so is that of the true velocities")
def test_means_of_another_simulators_snapshots(real_data):
    check_means([analyse(from_file(real_data, "snapshots_pairs")[0])], np.array([0.3, 0, 0]))


class Drifting(EddiesRecording):
    """The stream carries the eddies through the volume, so a sequence samples them."""

    def _tracers(self, flow):
        """Tracers in the frame that moves with the stream, in a box long enough for the run."""
        length = self.frames * self.dt * flow.stream
        still = replace(flow, volume=flow.volume - np.outer(length, [1, 0]), stream=0 * flow.stream)
        count = self.ppp * self.size**2 * np.ptp(still.volume[0]) / np.ptp(flow.volume[0])
        tracers = carry(still, round(count), self.dt, np.random.default_rng(self.seed))
        for frame, every in enumerate(tracers):
            position = every.position + frame * self.dt * flow.stream
            lit = np.abs(position[:, 0]) < flow.volume[0, 1]
            yield Tracers(position[lit], every.identity[lit], every.traits[lit])


@pytest.mark.parametrize(("pairing", "frames"), [("pairs", 24), ("sequence", 150)])
def test_means_count_snapshots_or_stretches_of_time(pairing, frames):
    flow = {"size": 48, "ppp": 0.025, "displacement": 3, "fluctuation": 0.4, "eddy_size": 50}
    recordings = [Drifting(pairing=pairing, frames=frames, seed=seed, **flow) for seed in range(8)]
    if pairing == "pairs":
        recordings = [EddiesRecording(**recording.model_dump()) for recording in recordings]
    settings = PtvSettings(recon="triangulation", track_fit=0)
    results = [analyse(recording.simulate()[0], settings) for recording in recordings]
    check_means(results, recordings[0].flow().mean_velocity())


def false_share(outcome):
    """Ghosts, and second particles for one true one."""
    return 1 - len(np.unique(outcome.true_row[outcome.true_row >= 0])) / len(outcome.true_row)


@pytest.mark.xfail(raises=TooInaccurateError, reason="15% false in one seed of ten")
def test_mixed_sizes():
    shares = []
    for seed in range(10):
        recording = VortexRingRecording(size=128, ppp=0.0035, cameras=3, seed=seed, **SIZES)
        measurement, truth = recording.simulate()
        outcome = score(result := analyse(measurement), truth)
        shares.append([false_share(outcome), result.findings["ghost_share"], outcome.found])
    print(np.round(shares, 3).T)
    false, stated, found = np.mean(shares, axis=0)
    assert found > 0.97
    assert false < 0.03
    require(np.max(shares, axis=0)[0] < 0.03, TooInaccurateError)
    assert false < 0.01 or 0.5 < stated / false < 2


@pytest.mark.real_data
@pytest.mark.parametrize("name", ["mixed_sizes", "blocked", "clipped"])
def test_recordings_of_another_simulator(real_data, name):
    measurement, truth = from_file(real_data, name)
    outcome = score(result := analyse(measurement), truth)
    cameras = truth["cameras"][0]
    found = np.isin(np.flatnonzero(cameras == cameras.min()), outcome.true_row).mean()
    covered = min(outcome.position.coverage.min(), outcome.velocity.coverage.min())
    print(f"{name}: {found=:.3f}, {covered=:.3f}, false {false_share(outcome):.3f}")
    print(f"stated {result.findings['ghost_share']:.3f}, {outcome.position.ratio.round(2)}")
    assert found >= 0.9
    assert covered >= 0.92
    assert false_share(outcome) < 0.03


@pytest.mark.parametrize("noise", [missed(0.4, by="0.71 to 1.37", raises=TooWideError), 1])
def test_widely_varying_brightness(noise):
    flaws = {"brightness_spread": 0.8, "noise": noise}
    recording = VortexRingRecording(size=128, frames=4, pairing="pairs", seed=7, **flaws)
    measurement, truth = recording.simulate()
    outcome = score(analyse(measurement), truth)
    ratio = np.array([outcome.position.ratio, outcome.velocity.ratio])
    print(ratio.round(2).tolist())
    require_ratio(ratio, 0.8, 1.25)
