"""Kinds of recordings that the image model and the tracker must take in their stride."""

from dataclasses import replace

import numpy as np
import pytest

from tests.ptv.scoring import score
from tests.ptv.test_analysis import QUICK, warned
from uqflow.ptv import PtvSettings, analyse
from uqflow.ptv.imaging.censoring import find_cut
from uqflow.ptv.reconstruction.timing import mistimed_steps
from uqflow.simulate.ptv import EddiesRecording, VortexRingRecording
from uqflow.simulate.ptv_camera import expose


def with_frames(measurement, frames):
    cameras = tuple(replace(c, images=c.images[frames]) for c in measurement.cameras)
    return replace(measurement, cameras=cameras)


def test_particles_of_unequal_size_are_found_once_with_their_size():
    sizes = {"diameter": 5, "size_spread": 0.4, "size_light": 2, "brightness_spread": 0.1}
    recording = VortexRingRecording(size=96, ppp=0.004, frames=3, cameras=3, seed=1, **sizes)
    measurement, truth = recording.simulate()
    result = analyse(measurement)
    assert len(result["particles/frame"]) == pytest.approx(len(truth["particles/frame"][0]), abs=2)
    assert score(result, truth).found > 0.97
    logs = [np.log(result[f"particles/{name}"]) for name in ("diameter", "brightness")]
    assert np.std(logs[0]) == pytest.approx(
        0.4 * np.std(next(recording._tracers(recording.flow())).traits[:, 1]), abs=0.04
    )
    assert np.polyfit(*logs, 1)[0] == pytest.approx(2, abs=0.3)


def test_beads_are_binned_and_reported_in_the_recorded_pixels():
    recording = VortexRingRecording(size=256, ppp=0.0003, frames=2, diameter=25)
    measurement, truth = recording.simulate()
    result = analyse(measurement)
    outcome = score(result, truth)
    assert (outcome.found, outcome.ghosts) == (1, 0)
    assert outcome.linked > 0.9
    assert np.median(result["particles/diameter"]) == pytest.approx(25, rel=0.05)
    assert result.findings["pixel_size"] == pytest.approx(recording.pixel_size, rel=0.01)
    assert result["calibration/coefficients"][..., 0] == pytest.approx(127.5, abs=0.05)


def test_what_a_body_hides_from_one_camera_is_found_by_the_others():
    measurement, truth = VortexRingRecording(size=64, ppp=0.025, frames=3, hidden=0.5).simulate()
    result = analyse(measurement)
    assert score(result, truth).found > 0.96
    assert np.mean(result["particles/cameras"] == 3) > 0.2
    assert warned(result, "of the volume from camera cam1")
    assert not any(result.findings["shaded_share"][1:])


@pytest.mark.parametrize(("height", "noise"), [(0, 3), (6, 3), (30, 1)])
def test_the_depth_of_a_cut_is_measured(height, noise):
    rng = np.random.default_rng(0)
    image = expose((200, 200), rng.uniform(0, 200, (200, 2)), np.full(200, 900), np.full(200, 0.8))
    image += rng.normal(0, noise, image.shape)
    ignored = np.zeros(image.shape, bool)
    cut = find_cut(np.maximum(image - height, 0), ignored)
    assert cut.depth == pytest.approx(height, rel=0.35, abs=0.3)
    assert height > 3 * noise or cut.noise == pytest.approx(noise, rel=0.15)
    assert find_cut(image, ignored) is None


def test_thresholded_images_have_honest_bars():
    recording = VortexRingRecording(size=64, ppp=0.03, frames=3, noise=3, clipping=25)
    measurement, truth = recording.simulate()
    result = analyse(measurement)
    outcome = score(result, truth)
    assert all(result.findings["thresholded"])
    assert min(outcome.position.coverage.min(), outcome.velocity.coverage.min()) > 0.91


@pytest.mark.parametrize(
    ("frames", "kept", "words"),
    [([0, 1, 2, 2, 4, 5], [0, 1, 4], "repeated"), ([0, 1, 2, 4, 5], [0, 1, 3], "lost")],
)
def test_a_repeated_or_lost_frame_is_named_and_gives_no_vectors(frames, kept, words):
    measurement, _ = EddiesRecording(size=64, ppp=0.01, frames=6, fluctuation=0.1).simulate()
    result = analyse(with_frames(measurement, frames), QUICK)
    assert warned(result, f"a frame was {words}")
    assert np.unique(result["particles/frame"][result["vectors/start"]]).tolist() == kept
    usual = 2 * result.findings["pixel_size"] / measurement.dt
    assert np.nanquantile(np.abs(result["particles/fit_velocity"][:, 0] / usual - 1), 0.95) < 0.2


@pytest.mark.parametrize("lengths", [[2, 1, 0, 1, 2], [0, 0, 1, 1, 1, 1], [1, 1.5, 2.2, 3.4, 5]])
def test_a_flow_that_reverses_starts_or_speeds_up_has_no_mistimed_step(lengths):
    assert not mistimed_steps(dict(enumerate(lengths)))


def test_tracks_are_joined_across_two_frames_without_their_particle():
    class Blinking(EddiesRecording):
        def _tracers(self, flow):
            for frame, lit in enumerate(super()._tracers(flow)):
                on = (lit.identity % 5 > 0) | (frame not in (2, 3))
                yield type(lit)(lit.position[on], lit.identity[on], lit.traits[on])

    measurement, truth = Blinking(size=64, frames=6, displacement=1, fluctuation=0.2).simulate()
    result = analyse(measurement, PtvSettings(recon="ipr"))
    frame, track = result["particles/frame"], result["particles/track"]
    true = truth["particles/track"][0][score(result, truth).true_row]
    _, before, after = np.intersect1d(true[frame == 1], true[frame == 4], return_indices=True)
    blinked = true[frame == 1][before] % 5 == 0
    assert np.mean((track[frame == 1][before] == track[frame == 4][after])[blinked]) > 0.85
    assert result.findings["joined_gaps"] >= 0.85 * blinked.sum()


def test_a_rig_in_millimetres_that_says_metres_is_called_implausible(tiny):
    cameras = tuple(replace(c, target_world=1e3 * c.target_world) for c in tiny[0].cameras)
    measurement = replace(tiny[0], cameras=cameras, volume=1e3 * tiny[0].volume)
    result = analyse(measurement, QUICK.model_copy(update={"frames": ":1"}))
    assert result.level_of(result.warnings[0]) == "serious"
    assert "mm was meant" in result.warnings[0]
