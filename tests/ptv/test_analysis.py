"""The whole chain on small recordings. The statistics at full size are in tests/validation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree

from tests.ptv.scoring import Errors, score
from uqflow.compute.blocks import Runner
from uqflow.core.errors import InputError
from uqflow.ptv import GivenParticles, PtvSettings, analyse
from uqflow.ptv.reconstruction import ipr
from uqflow.ptv.survey import sample
from uqflow.ptv.tracking import recording as blocks
from uqflow.simulate.ptv import PipeRecording, VortexRingRecording

QUICK = PtvSettings(recon="triangulation")


def with_camera(measurement, index, **changes):
    cameras = list(measurement.cameras)
    cameras[index] = replace(cameras[index], **changes)
    return replace(measurement, cameras=tuple(cameras))


def warned(result, words):
    return any(words in warning for warning in result.warnings)


def assert_honest(errors):
    """By the median, since one rare error decides the RMS of so few particles."""
    assert np.median(np.abs(errors.error) / errors.std, axis=0) == pytest.approx(0.6745, rel=0.1)
    assert errors.coverage == pytest.approx(0.95, abs=0.035)


def test_shake_the_box_finds_the_particles_and_knows_its_errors(ring, ring_result):
    outcome = score(ring_result, ring[1])
    assert outcome.found > 0.99
    assert outcome.ghosts < 0.01
    assert outcome.linked > 0.99
    assert_honest(outcome.position)
    assert_honest(outcome.velocity)
    assert outcome.position.contrast > 1.3
    # Defocus adds 0.24 px (RMS) to the standard deviation of 0.65 px.
    diameter = 4 * np.hypot(0.65, 0.24)
    assert ring_result.findings["particle_diameter_px"] == pytest.approx([diameter] * 4, abs=0.05)


def test_result_is_consistent(ring_result):
    start, end = ring_result["vectors/start"], ring_result["vectors/end"]
    frame, track = ring_result["particles/frame"], ring_result["particles/track"]
    position, covariance = ring_result["particles/position"], ring_result["particles/position_cov"]
    assert np.all(frame[end] == frame[start] + 1)
    assert np.all((track[end] == track[start]) & (track[end] >= 0))
    assert ring_result["vectors/velocity"] == pytest.approx(
        (position[end] - position[start]) / 1e-3
    )
    assert np.linalg.eigvalsh(covariance).min() > 0
    assert sum(ring_result.findings["position_variance_shares"].values()) == pytest.approx(1)
    assert ring_result["bins/count"].sum() == len(start)


def test_track_fit_is_sharper_than_a_difference_and_honest(ring, ring_result):
    row = score(ring_result, ring[1]).true_row
    fitted = np.isfinite(ring_result["particles/fit_velocity"][:, 0]) & (row >= 0)
    middle = fitted & np.isin(ring_result["particles/frame"], (2, 3))
    for name, true in (("position", "position"), ("velocity", "fit_velocity")):
        error = ring_result[f"particles/fit_{name}"] - ring[1][f"particles/{true}"][0][row]
        assert_honest(Errors(error[fitted], ring_result[f"particles/fit_{name}_std"][fitted]))
    assert ring_result.findings["track_fit_chi_squared"] == pytest.approx(1, abs=0.2)
    sharper = np.median(ring_result["particles/fit_velocity_std"][middle]) / np.median(
        ring_result["vectors/velocity_std"]
    )
    assert sharper == pytest.approx(np.sqrt(1 / 10 / 2), rel=0.2)


def test_a_knocked_camera_is_found_and_put_right():
    measurement, truth = VortexRingRecording(size=96, ppp=0.03, frames=2, knock=5).simulate()
    result = analyse(measurement)
    outcome = score(result, truth)
    assert outcome.found > 0.99
    assert outcome.position.rms.max() < 0.05
    assert (
        result.findings["median_disparity_before_px"]
        > 10 * result.findings["median_disparity_after_px"]
    )
    assert warned(result, "moved camera cam2 by 5.0 px.")
    assert warned(
        analyse(measurement, QUICK.model_copy(update={"self_calibration": 0})), "cameras disagree"
    )


def test_two_cameras_of_different_sizes():
    measurement, truth = VortexRingRecording(size=96, ppp=0.004, frames=8, cameras=2).simulate()
    padded = np.pad(measurement.cameras[1].images, ((0, 0), (0, 9), (0, 30)), mode="edge")
    outcome = score(analyse(with_camera(measurement, 1, images=padded.astype(float))), truth)
    swapped = with_camera(measurement, 0, images=measurement.cameras[1].images)
    with pytest.raises(InputError, match="cam1 and cam2 are swapped"):
        analyse(with_camera(swapped, 1, images=measurement.cameras[0].images))
    assert outcome.found > 0.8
    assert np.all(outcome.position.coverage > 0.85)


def test_given_particles_keep_their_positions_and_get_their_trackers_error(ring):
    measurement, truth = ring
    frame, true, track = (truth[f"particles/{name}"][0] for name in ("frame", "position", "track"))
    sigma = np.array([0.1, 0.1, 0.2]) * truth["pixel_size"][0]
    position = true + sigma * np.random.default_rng(0).normal(size=true.shape)
    frame, position, track = (part[track % 2 == 0] for part in (frame, position, track))
    position[0] = 1.0
    result = analyse(
        replace(measurement, particles=GivenParticles(frame, position, track)),
        PtvSettings(frames=":4"),
    )
    assert np.array_equal(result["particles/position"], position[result["particles/input_row"]])
    assert np.array_equal(result["particles/track"], track[frame < 4])
    assert np.isnan(result["particles/position_std"][0]).all()
    assert warned(result, "have no image in two cameras")
    std, step_std = (
        result["particles/position_std"],
        result["vectors/velocity_std"] * measurement.dt,
    )
    assert np.sqrt(np.nanmean(std**2, axis=0)) == pytest.approx(sigma, rel=0.12)
    assert np.sqrt(np.nanmean(step_std**2, axis=0)) == pytest.approx(np.sqrt(2) * sigma, rel=0.12)


def test_pairs_are_linked_within_themselves_only(tiny):
    result = analyse(replace(tiny[0], pairing="pairs"), QUICK.model_copy(update={"frames": "1:"}))
    assert set(result["particles/frame"][result["vectors/start"]]) == {2}


def test_workers_change_no_number_and_the_model_no_position(tiny, monkeypatch):
    monkeypatch.setattr(sample, "MOST_FRAMES", 2)
    monkeypatch.setattr("uqflow.ptv.survey.initialisation.SHORTEST_RUN", 2)
    monkeypatch.setitem(blocks.BLOCK_FRAMES, "stb", 2)
    one, three = (analyse(tiny[0], PtvSettings(), Runner(workers)) for workers in (1, 3))
    assert one.findings["surveyed_frames"] == 2
    assert min(score(one, tiny[1]).found, score(one, tiny[1]).linked) > 0.98
    for name in one.labels:
        assert np.array_equal(one[name], three[name], equal_nan=True)
    paper = analyse(tiny[0], PtvSettings(model="published"))
    assert paper.measurands["mean_velocity_x"].budget[1].key == "calibration"
    assert np.array_equal(paper["particles/position"], one["particles/position"])
    assert not np.allclose(paper["particles/position_std"], one["particles/position_std"], atol=0)


def test_pipe_mean_velocity_and_its_budget():
    recording = PipeRecording(size=96, ppp=0.02, frames=8, pairing="pairs", displacement=1)
    measurement, truth = recording.simulate()
    type_b = {"dt": {"std": "1 %"}, "target_scale": {"half_width": 0.003}}
    result = analyse(measurement, PtvSettings(recon="triangulation", bins=(1, 5, 5), type_b=type_b))
    mean = result.measurands["mean_velocity_x"]
    assert abs(mean.value - truth["mean_velocity_x"][0]) < 3 * mean.std
    lines = [line.contribution / mean.value for line in mean.budget]
    # A uniform sample of Poiseuille flow is uniform between 0 and twice the mean.
    assert lines[0] == pytest.approx(1 / np.sqrt(3 * result.findings["tracks"]), rel=0.3)
    assert lines[2:] == pytest.approx([0.01, 0.003 / np.sqrt(3)])
    centre = recording.peak_speed * (1 - 2 * 1.3**2 / 12 / 3.175**2)
    assert (
        abs(result["bins/velocity"][2, 2, 0, 0] - centre)
        < 3 * result["bins/velocity_std"][2, 2, 0, 0]
    )


@pytest.mark.parametrize(
    ("fill", "cause"),
    [
        (4095, "saturated in camera cam3"),
        (np.random.default_rng(0).normal(28, 2.4, (64, 64)), "without particles in camera cam3"),
        (None, "camera cam3 is out of step"),
    ],
)
def test_a_camera_that_fails_in_one_frame_is_named_and_costs_no_particles(tiny, fill, cause):
    images = tiny[0].cameras[2].images.copy()
    images[1] = images[1].T if fill is None else fill
    result = analyse(with_camera(tiny[0], 2, images=images))
    assert any(w.startswith("Frame 1:") and cause in w for w in result.warnings)
    assert score(result, tiny[1]).found > 0.96


def test_a_camera_that_is_a_frame_late_once_is_named_although_the_tracks_go_on():
    measurement, truth = VortexRingRecording(size=64, ppp=0.02, frames=3).simulate()
    images = measurement.cameras[2].images.copy()
    images[1] = images[2]
    result = analyse(with_camera(measurement, 2, images=images))
    assert any(w.startswith("Frame 1: camera cam3 is out of step") for w in result.warnings)
    assert np.all(score(result, truth).position.coverage > 0.9)


def test_of_three_cameras_none_is_blamed_for_a_jolt():
    measurement, _ = VortexRingRecording(size=64, ppp=0.02, frames=4, seed=5, cameras=3).simulate()
    images = measurement.cameras[1].images.copy()
    images[1] = np.roll(images[1], 2, (0, 1))
    result = analyse(with_camera(measurement, 1, images=images))
    (warning,) = (w for w in result.warnings if w.startswith("Frame 1:"))
    assert "the cameras show particles but disagree" in warning


def test_tracks_bridge_an_empty_frame(tiny):
    measurement = tiny[0]
    for index, camera in enumerate(measurement.cameras):
        images = camera.images * (np.arange(4) != 2)[:, None, None]
        measurement = with_camera(measurement, index, images=images)
    result = analyse(measurement)
    frame, track = result["particles/frame"], result["particles/track"]
    row, true = score(result, tiny[1]).true_row, tiny[1]["particles/track"][0]
    _, before, after = np.intersect1d(track[frame == 1], track[frame == 3], return_indices=True)
    assert np.sum(true[row[frame == 1][before]] == true[row[frame == 3][after]]) > 75
    assert set(frame[result["vectors/end"]]) == {1}
    assert warned(result, "Frame 2: skipped, being empty")


def test_static_glare_and_grain_are_removed():
    measurement, truth = VortexRingRecording(
        size=96, ppp=0.005, frames=6, displacement=12
    ).simulate()
    static = np.random.default_rng(0).normal(100, 12, (96, 96))
    static[30:50, 20:70] += 300
    result = analyse(with_camera(measurement, 0, images=measurement.cameras[0].images + static))
    assert result.findings["background"] == ["temporal", "smooth", "smooth", "smooth"]
    assert score(result, truth).found > 0.85


def test_masked_pixels_are_ignored(tiny):
    images = tiny[0].cameras[3].images.astype(float)
    images[:, 10:30, 20:41] = np.random.default_rng(0).uniform(0, 900, (4, 20, 21))
    images[:, 50, 50] = np.nan
    result = analyse(
        with_camera(tiny[0], 3, images=images), PtvSettings(masks={"cam4": [(20, 40, 10, 29)]})
    )
    outcome = score(result, tiny[1])
    assert (outcome.found, outcome.ghosts) == pytest.approx((1, 0), abs=0.03)
    assert np.mean(result["particles/cameras"] == 3) == pytest.approx(0.15, abs=0.08)


@pytest.mark.parametrize("other", [1, 2])
def test_swapped_cameras_are_named(ring, other):
    measurement = ring[0]
    swapped = with_camera(measurement, 0, images=measurement.cameras[other].images)
    swapped = with_camera(swapped, other, images=measurement.cameras[0].images)
    with pytest.raises(InputError, match=f"cam1 and cam{other + 1} are swapped"):
        analyse(swapped, PtvSettings(frames=":2"))


def test_a_camera_out_of_step_is_named(ring):
    late = with_camera(
        ring[0],
        3,
        images=VortexRingRecording(size=96, ppp=0.03, frames=6).simulate()[0].cameras[3].images,
    )
    result = analyse(late, PtvSettings(recon="triangulation", frames=":2"))
    assert warned(result, "camera cam4 match the others no better than by chance")
    with pytest.raises(InputError, match="camera cam4 match the others no better"):
        analyse(late, PtvSettings(frames=":2"))


def test_bad_setups_name_their_cause(tiny):
    measurement = tiny[0]
    first = measurement.cameras[0]
    plane = first.target_world[:, 2] == first.target_world[0, 2]
    flat = with_camera(
        measurement,
        0,
        target_world=first.target_world[plane],
        target_pixel=first.target_pixel[plane],
    )
    for cause, attempt in {
        "only one camera": lambda: replace(measurement, cameras=(first,)),
        "unequal frame counts": lambda: with_camera(measurement, 0, images=first.images[:3]),
        "cam1 is flat": lambda: analyse(flat),
        "do not see the volume": lambda: analyse(
            replace(measurement, volume=measurement.volume + np.array([[0.2], [0.2], [0]]))
        ),
        "see the volume|of the volume": lambda: analyse(
            replace(measurement, volume=1e3 * measurement.volume)
        ),
        "same direction": lambda: analyse(
            replace(measurement, cameras=(first, replace(first, name="b")))
        ),
        "cam1 shows no particles": lambda: analyse(
            with_camera(measurement, 0, images=0 * first.images)
        ),
        "the nearest is 'cam1'": lambda: analyse(measurement, PtvSettings(masks={"cam_1": []})),
    }.items():
        with pytest.raises(InputError, match=cause):
            attempt()


def test_shaking_cameras_widen_the_mean_velocity():
    measurement, truth = VortexRingRecording(
        size=64, ppp=0.03, frames=10, displacement=0, vibration=0.1
    ).simulate()
    result = analyse(measurement)
    assert result.findings["vibration_px"] == pytest.approx(0.1, rel=0.4)
    assert warned(result, "cameras shake")
    for mean in result.measurands.values():
        assert mean.interval[0] < 0 < mean.interval[1]
    assert score(result, truth).velocity.coverage.mean() > 0.8


def test_a_weak_second_pulse_and_a_missing_pairing():
    recording = VortexRingRecording(
        size=96, ppp=0.02, frames=4, pairing="pairs", displacement=1, second_pulse=0.3
    )
    measurement, truth = recording.simulate()
    result = analyse(replace(measurement, pairing="sequence"))
    outcome = score(result, truth)
    assert outcome.found > 0.97
    assert outcome.position.coverage == pytest.approx(0.95, abs=0.04)
    assert outcome.wrong_links < 0.03
    assert warned(result, "set the attribute pairing to 'pairs'")


def test_light_beyond_the_volume_makes_no_ghosts_and_is_left_out(ring):
    thin = replace(ring[0], volume=ring[0].volume * [[1], [1], [0.4]])
    result = analyse(thin, PtvSettings(frames=":2"))
    depth, true = (
        thin.volume[2, 1],
        ring[1]["particles/position"][0][ring[1]["particles/frame"][0] < 2],
    )
    assert result.findings["particles"] == pytest.approx(np.sum(abs(true[:, 2]) < depth), rel=0.05)
    assert score(result, ring[1]).ghosts < 0.01
    assert abs(result["particles/position"][:, 2]).max() < 1.05 * depth


def test_streaked_astigmatic_and_unevenly_lit_particles_are_found_with_honest_errors():
    flaws = {"streak": 1.0, "displacement": 6, "astigmatism": 0.7, "dimming": 8}
    measurement, truth = VortexRingRecording(size=80, ppp=0.025, frames=3, **flaws).simulate()
    result = analyse(measurement)
    outcome = score(result, truth)
    assert outcome.found > 0.95
    assert outcome.ghosts < 0.02
    assert np.all(outcome.velocity.coverage > 0.88)
    assert result.findings["streak_over_step"] == pytest.approx(1, abs=0.2)


def test_cameras_whose_disparity_varies_are_aligned_on_the_brightest_spots():
    measurement, truth = VortexRingRecording(size=128, ppp=0.02, frames=2).simulate()
    for index, turn in enumerate((0.06, -0.05, 0.0, 0.04)):  # up to 4 px at the image's edge
        pixel = measurement.cameras[index].target_pixel
        turned = pixel + turn * (pixel - 64)[:, ::-1] * [1, -1]
        measurement = with_camera(measurement, index, target_pixel=turned)
    outcome = score(analyse(measurement, QUICK), truth, moved=True)
    assert outcome.found > 0.9
    assert outcome.ghosts < 0.01


def test_slow_particles_over_glare_stay_out_of_the_background():
    recording = PipeRecording(size=80, ppp=0.015, frames=5, displacement=1, glare=1)
    measurement, truth = recording.simulate()
    result = analyse(measurement)
    assert result.findings["background"] == ["temporal"] * 4
    assert score(result, truth).found > 0.93


def test_stated_errors_of_the_target_reach_every_particle_and_vector(tiny):
    terms = {"dt": {"std": "1 %"}, "target_position": {"std": "1 mm"}}
    result = analyse(tiny[0], PtvSettings(recon="triangulation", frames=":2", type_b=terms))
    assert np.median(result["particles/position_std"]) == pytest.approx(1e-3, rel=0.01)
    extra = result["vectors/velocity_std"] ** 2 - result["vectors/velocity_noise_std"] ** 2
    assert extra.sum() == pytest.approx(1e-4 * np.sum(result["vectors/velocity"] ** 2), rel=0.1)
    assert any("target_planes" in line for line in result.measurands["mean_velocity_x"].not_covered)


def test_ipr_ends_when_particles_come_and_go_but_the_misfit_stands(tiny, monkeypatch):
    monkeypatch.setattr(ipr, "_newcomers", lambda rig, before, after: 1)
    result = analyse(tiny[0], PtvSettings(recon="ipr", ipr_rounds=20))
    assert not warned(result, "still finding particles")
    assert score(result, tiny[1]).found > 0.98


class Twins(VortexRingRecording):
    """Twelve particles of each frame have a twin 1.3 px away."""

    def _tracers(self, flow):
        rng = np.random.default_rng(self.seed)
        for lit in super()._tracers(flow):
            step = rng.normal(size=(12, 3))
            step *= 1.3 * self.pixel_size / np.linalg.norm(step, axis=1, keepdims=True)
            yield replace(lit, position=np.vstack([lit.position[12:24] + step, lit.position[12:]]))


def test_the_error_of_a_close_pair_does_not_average_out_over_the_cameras():
    measurement, truth = Twins(size=96, ppp=0.03, pairing="pairs", noise=0.5).simulate()
    outcome = score(analyse(measurement), truth)
    true = truth["particles/position"][0] / truth["pixel_size"][0]
    true = np.column_stack([true, 10 * truth["particles/frame"][0]])
    apart = cKDTree(true).query(true, k=[2])[0][outcome.true_row[outcome.true_row >= 0], 0]
    standard = (outcome.position.error / outcome.position.std)[apart < 1.4]
    assert np.sqrt(np.mean(standard**2)) == pytest.approx(1, rel=0.2)


def test_gpu_setting_says_what_runs_on_the_cpu(tiny):
    assert warned(
        analyse(tiny[0], PtvSettings(recon="triangulation", device="gpu", frames=":1")),
        "runs on the CPU",
    )
