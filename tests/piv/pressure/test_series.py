"""Time-resolved recordings, and the order in which a file stores things."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from tests.piv.flows import block, relative_error, run, taylor_green, without
from uqflow.compute.blocks import Runner
from uqflow.piv import PivSettings, analyse
from uqflow.simulate.piv import ConvectedEddiesCase

QUICK = {"method": "mc", "samples": 10}


@pytest.mark.parametrize("fault", ["missing", "zeros", "noise", "huge"])
@pytest.mark.parametrize("bad", [1, 3])
def test_one_bad_frame_costs_that_frame_alone(fault, bad):
    measurement, truth = taylor_green(frames=7, std=0.001, seed=0)
    noise = np.random.default_rng(0).standard_normal((14, 16))
    spoilt = {"missing": np.nan, "zeros": 0, "noise": noise, "huge": 1e30}[fault]
    measurement.u[bad] = measurement.v[bad] = spoilt
    result = run(measurement, **QUICK)
    good = np.arange(7) != bad
    assert np.isnan(result["pressure"][bad]).all()
    assert np.isfinite(result["pressure_std"][good]).all()
    assert np.std((result["pressure"] - truth)[good], (1, 2)).max() < 0.1 * truth.std()
    assert any(f"No pressure for frame {bad}" in warning for warning in result.warnings)


def test_a_gap_in_one_frame_leaves_its_neighbours_whole():
    measurement, truth = taylor_green(frames=5, std=0.001)
    gap = block() & (np.arange(5) == 2)[:, None, None]
    result = run(without(measurement, gap), **QUICK)
    assert np.array_equal(np.isnan(result["pressure"]), gap)
    assert relative_error(result, truth).max() < 0.06
    assert "jumps between them" in " ".join(result.warnings)


def test_a_mask_may_move():
    mask = np.array([block(columns=slice(4 + k, 8 + k)) for k in range(5)])
    measurement, truth = taylor_green(frames=5, std=0.001, mask=mask)
    result = run(measurement, frames="2:3", **QUICK)
    assert np.array_equal(np.isnan(result["pressure"][0]), mask[2])
    assert relative_error(result, truth[2]) < 0.06


@pytest.mark.parametrize("settings", [{}, {"prior": "smooth", "prior_length": 5}])
def test_workers_and_frame_ranges_change_no_bit(settings):
    class Pickling(Runner):
        def map(self, stage, work, *arguments):
            return super().map(stage, pickle.loads(pickle.dumps(work)), *arguments)

    measurement, _ = taylor_green((8, 9), frames=5, seed=0, u_std=None)
    whole = run(measurement, **QUICK, **settings)
    part = analyse(measurement, PivSettings(frames="2:4", **QUICK, **settings), Pickling(2))
    for name in ("t", "pressure", "pressure_std", "u_std"):
        assert np.array_equal(part[name], whole[name][2:4])


def test_samples_of_one_frame_are_shared_between_blocks_without_a_change(monkeypatch):
    measurement, _ = taylor_green((8, 9))
    settings = {"method": "mc", "samples": 450, "probe": [[0, 1]]}
    whole = run(measurement, **settings)
    monkeypatch.setattr("uqflow.piv.propagation.monte_carlo._VALUES_PER_BLOCK", 1)
    split = run(measurement, **settings)
    assert np.allclose(split["pressure_std"], whole["pressure_std"], rtol=1e-12)
    assert split.measurands["probe_1"].details["monte_carlo"]["samples"] == 450


def test_falling_axes_give_the_same_pressure_in_their_own_order():
    m, _ = taylor_green(frames=3, seed=0, mask=block(rows=slice(2, 5)))
    flipped = replace(
        m, y=m.y[::-1], t=m.t[::-1], u=m.u[::-1, ::-1], v=m.v[::-1, ::-1], mask=m.mask[::-1]
    )
    settings = {"sides": {"y_max": "bernoulli"}, "probe": [[0, 2]]}
    rising, falling = run(m, **settings), run(flipped, **settings)
    for name in ("pressure", "pressure_std"):
        assert np.allclose(falling[name][::-1, ::-1], rising[name], equal_nan=True)
    assert np.allclose(falling["force"][::-1], rising["force"])
    assert np.array_equal(falling["y"], flipped.y)


def test_trajectories_beat_the_eulerian_derivative_when_the_flow_travels_far():
    case = ConvectedEddiesCase(size=12, frames=3, dt=3e-4, noise=0, overlap=0)
    measurement, truth = case.simulate()
    results = [
        run(measurement, frames="1:2", acceleration=a, **QUICK) for a in ("eulerian", "lagrangian")
    ]
    inner = np.s_[..., 3:-3]
    eulerian, lagrangian = (
        np.std((r["pressure"] - truth["pressure"][0][1])[inner]) for r in results
    )
    assert lagrangian < 0.5 * eulerian


def test_a_wrong_time_step_is_pointed_out():
    measurement, _ = taylor_green(frames=3, std=0.001, seed=0)
    assert not any("time step" in w for w in run(measurement, **QUICK).warnings)
    wrong = replace(measurement, t=10 * measurement.t)
    assert any("time step" in w for w in run(wrong, **QUICK).warnings)


def test_one_frame_is_steady_and_two_are_of_first_order_with_a_warning():
    assert "treated as steady" in run(taylor_green()[0], **QUICK).warnings[0]
    measurement, truth = taylor_green(frames=2, std=0.001)
    result = run(measurement, **QUICK)
    assert "first order" in " ".join(result.warnings)
    assert relative_error(result, truth).max() < 0.1


@pytest.mark.parametrize("frames", [2, 3, 4, 5])
def test_a_short_series_estimates_its_time_error_or_says_that_it_cannot(frames):
    m, _ = taylor_green((5, 6), frames, std=0.0)
    measurement = replace(m, u=m.t[:, None, None] ** 3 + 0 * m.u, v=0 * m.v)
    result = run(measurement, method="linear")
    assert any("too few frames to estimate" in w for w in result.warnings) == (frames == 2)
    error = result["pressure"] + 6 * m.t[:, None, None] ** 2 * (m.x - m.x.mean())
    if frames > 2:
        assert np.all(np.abs(error) <= 2 * result["pressure_std"] + 1e-12)
    if frames > 4:
        assert result["pressure_discretisation_error"] == pytest.approx(error, rel=1e-4, abs=1e-9)


def test_a_masked_first_frame_leaves_the_other_frames_their_forces():
    mask = np.array([block() | block(rows=slice(2, 4), columns=slice(12, 14))] * 4)
    mask[0] = True
    result = run(taylor_green(frames=4, mask=mask)[0], **QUICK)
    assert result["force"].shape == (4, 2, 2)
    assert np.isfinite(result["force"][1:]).all()


def test_a_std_may_be_one_number_per_frame():
    measurement, _ = taylor_green((6, 7), 3, u_std=np.array([0.1, 0.2, 0.3]))
    assert run(measurement, **QUICK)["u_std"][:, 2, 2] == pytest.approx([0.1, 0.2, 0.3])


def test_trajectories_that_soon_leave_the_field_are_named_as_the_cause():
    measurement, _ = ConvectedEddiesCase(size=8, frames=9).simulate()
    result = run(measurement, acceleration="lagrangian", trajectory_frames=2, frames="4:5", **QUICK)
    assert any(w.startswith("Most trajectories leave the field") for w in result.warnings)
