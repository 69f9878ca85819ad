"""The mean pressure, from snapshots and from means with stresses."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.piv.flows import as_means, doubts, line, random_eddies, rms, run, taylor_green
from uqflow.fields.grid import Grid
from uqflow.piv.averaging.eddies import Eddies
from uqflow.piv.averaging.sums import SnapshotSums
from uqflow.simulate.piv import WanderingVortexCase

QUICK = {"method": "mc", "samples": 10, "steady": True}


@cache
def wandering():
    measurement, truth = WanderingVortexCase(size=20, frames=36).simulate()
    settings = {"boundary": "bernoulli", "probe": [[0, 0]], **QUICK}
    return measurement, truth, run(measurement, **settings), run(as_means(measurement), **settings)


def test_snapshots_give_the_mean_of_their_true_pressures():
    _, truth, result, _ = wandering()
    mean = truth["pressure"][0].mean(axis=0)
    assert rms(result["mean_pressure"] - mean) < 0.03 * mean.std()
    assert result.labels["mean_pressure_std"].dims == ("y", "x")
    assert sum("lacks ∂u/∂t" in text for text in result.warnings) == 1


def test_the_std_of_the_mean_is_the_scatter_of_those_pressures_over_root_n():
    _, truth, result, _ = wandering()
    scatter = truth["pressure"][0].std(axis=0, ddof=1) / 6
    assert rms(result["mean_pressure_std"]) == pytest.approx(rms(scatter), rel=0.15)


def test_means_with_stresses_give_the_same_with_a_sampling_error_in_the_budget():
    _, truth, snapshots, means = wandering()
    assert rms(means["mean_pressure"] - snapshots["mean_pressure"]) < 1e-3
    probe = means.measurands["mean_probe_1"]
    assert line(probe, "sampling") > 5 * line(probe, "noise")
    assert abs(probe.value - truth["mean_pressure"][0].min()) < 2.5 * probe.std
    assert not any("single field" in text for text in means.warnings)


EXPORTS = {
    "davis": "x [mm];y [mm];Vx [m/s];Vy [m/s];"
    + "".join(f"Reynolds stress R{axes} [(m/s)^2];" for axes in ("xx", "xy", "yy"))
    + "Number of vectors [n]\n",
    "pivlab": "PIVlab, ASCII chart output\nFRAME: 37, filenames: MEAN of frames 1:36 & MEAN\n"
    "x [mm];y [mm];u [m/s];v [m/s];uu [m2/s2];uv [m2/s2];vv [m2/s2]\n",
}


@pytest.mark.parametrize("program", EXPORTS)
def test_an_exported_mean_gives_the_snapshots_mean_pressure(uqflow, program):
    """The file's y runs downward. PIVlab has no shear stress, so its user added the columns."""
    measurement, _, snapshots, direct = wandering()
    m = as_means(measurement)
    x, y = np.meshgrid(1e3 * m.x, -1e3 * m.y)
    columns = [x, y, m.u, -m.v, m.uu, -m.uv, m.vv, 36 + 0 * x][: 7 + (program == "davis")]
    with Path("mean.txt").open("w") as file:
        file.write(EXPORTS[program])
        np.savetxt(file, np.column_stack([each.ravel() for each in columns]), "%.8g", ";")
    uqflow("import", "piv", "mean.txt", "--y-axis", "down", "--density", 1.2, "-o", "m.h5")
    uqflow("piv-pressure", "m.h5", "--boundary", "bernoulli", "--no-report", "-o", "p.h5")
    with h5py.File("p.h5") as file:
        pressure, std = file["mean_pressure"][...], file["mean_pressure_std"][...]
    assert rms(pressure - snapshots["mean_pressure"]) < 0.02 * pressure.std()
    assert rms(std) == pytest.approx(rms(direct["mean_pressure_std"]), rel=0.1)


def test_a_mean_without_stresses_is_warned_of_once():
    means = replace(as_means(wandering()[0]), uu=None, uv=None, vv=None, snapshots=None)
    assert sum("treated as steady" in text for text in run(means, **QUICK).warnings) == 1


def test_a_single_field_whose_curl_shows_a_missing_term_gets_a_serious_warning():
    series, _ = taylor_green((20, 22), 1, std=0.002, seed=0)
    result = run(series, **QUICK)
    assert [level for text, level in result.warning_levels.items() if "widened" in text] == [
        "serious"
    ]


def test_noise_is_taken_out_of_the_normal_stresses():
    """Fluid at rest whose noise grows along x: left in, it would be a pressure −ρσ²."""
    clean, _ = taylor_green((6, 7))
    std = np.linspace(0.1, 1, 7) * np.ones((6, 1))
    signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]).T[:, :, None, None]
    u, v = std * signs
    still = replace(clean, u=u, v=v, u_std=std, v_std=std)
    assert np.abs(run(still, outlier_test=False, **QUICK)["mean_pressure"]).max() < 1e-6


@pytest.mark.parametrize("meaning", ["noise in the mean", "noise in a snapshot", "turbulence"])
def test_noise_is_taken_out_of_a_file_s_stresses_only_if_its_std_is_the_mean_s_noise(meaning):
    """uu varies along y and vv along x, so only the noise in them makes a pressure."""
    clean, _ = taylor_green((8, 9))
    y, x = np.indices((8, 9))
    noise = 0.1 + 0.02 * x
    stresses = {"uu": 0.1 * y**2 + noise**2, "vv": 0.2 * (8 - x) ** 2 + noise**2, "uv": 0.0 * x}
    stds = {
        "noise in the mean": (noise / 20, noise / 20),
        "noise in a snapshot": (noise, noise),
        "turbulence": (stresses["uu"] ** 0.5 / 20, stresses["vv"] ** 0.5 / 20),
    }[meaning]
    fields = {"u": 0.0 * x, "v": 0.0 * x, "u_std": stds[0], "v_std": stds[1]}
    result = run(replace(clean, snapshots=400, **fields, **stresses), weights="equal", **QUICK)
    # Left in, it is a gradient −ρ∂σ²/∂x.
    left = -clean.density * (noise**2 - np.mean(noise**2)) * (meaning != "noise in the mean")
    assert result["mean_pressure"] == pytest.approx(left, abs=1e-6)


def test_one_snapshot_of_an_unsteady_recording_is_warned_of_too():
    result = run(wandering()[0], frames="3:4", **QUICK)
    assert sum("lacks ∂u/∂t" in text for text in result.warnings) == 1


def test_snapshots_of_a_steady_flow_get_no_warning():
    singles = [taylor_green(seed=seed)[0] for seed in range(5)]
    stack = replace(singles[0], **{c: np.array([getattr(m, c) for m in singles]) for c in "uv"})
    assert not any("∂u/∂t" in text for text in doubts(run(stack, **QUICK)))


@pytest.mark.parametrize(("frames", "std"), [(5, 0.0), (12, 0.2)])
def test_a_short_time_resolved_recording_has_no_mean(frames, std):
    """Noise makes the frames look independent, but the flow has hardly moved."""
    result = run(taylor_green((20, 24), frames, std, seed=0)[0], method="linear")
    assert "mean_pressure" not in result
    assert "correlation times" in result.findings["no_mean_pressure"]


def test_sums_give_the_moments_of_the_vectors_that_are_there():
    rng = np.random.default_rng(0)
    velocity = 1e3 + rng.standard_normal((70, 2, 5))
    velocity[np.repeat(rng.random((70, 1, 5)) < 0.2, 2, axis=1)] = np.nan
    sums = SnapshotSums(range(70), 2, 5)
    for index, frame in enumerate(velocity):
        sums.add(index, frame, np.ones((2, 5)), np.zeros(5, bool), 0.0)
    mean, stress, _ = sums.means()
    change = velocity - np.nanmean(velocity, axis=0)
    assert mean == pytest.approx(np.nanmean(velocity, axis=0), abs=1e-5)
    assert stress[1, 0] == pytest.approx(np.nanmean(change[:, 0] * change[:, 1], 0), abs=1e-5)
    assert 31**0.5 * rms(sums.left_out()[0]) == pytest.approx(56**-0.5, rel=0.15)


@pytest.mark.parametrize("shape", [(24, 20), (10, 12, 11)])
def test_made_up_snapshots_have_the_stresses(shape):
    grid = Grid(shape, (1.0,) * len(shape), (0.0,) * len(shape))
    stress = np.eye(3)[:, :, None] * np.full(grid.size, 0.25)
    errors = Eddies(grid, stress, 3.0, 100).errors({0: 0}, 0)
    assert rms(errors.velocity[0], (1, 2)) == pytest.approx([0.05] * 3, rel=0.1)
    assert rms(errors.stress[0, 0]) == pytest.approx(0.025 * 2**0.5, rel=0.15)


def test_the_eddies_size_is_found_from_the_means():
    sizes = [
        run(as_means(random_eddies(0, wavelength=w)[0]), **QUICK).findings["eddy_size_m"]
        for w in (0.7, 2.1)
    ]
    assert 2 < sizes[1] / sizes[0] < 4.5
