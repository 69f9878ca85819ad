"""The pressure from tracks against flows whose pressure is known."""

from dataclasses import replace

import numpy as np
import pytest

from tests.piv.chain.flows import (
    ABC,
    BOX,
    abc_scores,
    abc_tracks,
    assert_identity_gives_the_std,
    carried,
    double_frames,
    nodes_of,
    rms,
    run,
    scores,
    seeded,
    tracks_of,
    warned,
)
from tests.piv.flows import line
from uqflow import propagate
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.fields.origin import Origin
from uqflow.fields.tracks.fit import Samples
from uqflow.fields.tracks.kinematics import motion_in, tune_tracks
from uqflow.fields.tracks.particles import order_particles
from uqflow.fields.tracks.pooled import Vectors
from uqflow.uncertainty.source import Source

WATER = {"density": 1000, "kinematic_viscosity": 0}
MIDDLE = WATER | {"frames": "3:4", "probe": [(-0.01, 0, 0), (0.01, 0.005, 0)]}
TRACKS = abc_tracks()


def chosen(tracks, rows):
    names = ("frame", "track", "position", "covariance")
    return replace(tracks, **{name: getattr(tracks, name)[rows] for name in names})


def assert_honest(error, ratio, covered, limit):
    assert error < limit
    assert 0.7 < ratio < 2
    assert covered > 0.85


@pytest.fixture(scope="module")
def result():
    origin = Origin("ptv-uq", scales=(("time", Source("source_dt", "Time step", input_std=1e-3)),))
    return run(replace(TRACKS, origin=origin), **MIDDLE)


def test_an_abc_flow_gives_its_pressure_and_its_velocity(result):
    assert_honest(*abc_scores(result), limit=0.05)
    true = np.moveaxis(ABC.velocity(nodes_of(result)), -1, 0)
    error = [result[name][0] - part for name, part in zip("uvw", true, strict=True)]
    assert rms(error) < 0.02 * rms(true)
    assert 0.6 < rms([result[f"{name}_std"] for name in "uvw"]) / rms(error) < 2


def test_the_first_frames_std_holds_the_error_of_its_one_sided_fit_and_no_more():
    error, ratio, _ = abc_scores(run(TRACKS, **WATER, frames="0:1"))
    assert error < 0.15
    assert 0.75 < ratio < 1.3


def test_the_stored_sources_give_each_std(result):
    assert_identity_gives_the_std(result, ["pressure", "u", "v", "w"], 0.1)


def test_the_time_step_counts_twice(result):
    difference = result.measurands["difference_2_1"]
    assert line(difference, "Time step") == pytest.approx(2e-3 * abs(difference.value))
    step = propagate(lambda f: f["u"][0, 5, 5, 5] * f["t"][0], result).budget[-1]
    assert step.key == "source_dt"
    assert step.contribution < 2e-6 * abs(result["u"][0, 5, 5, 5] * result["t"][0])


@pytest.mark.parametrize("stated", [None, 0.1, 1])
def test_the_position_noise_is_found_from_the_tracks(stated):
    covariance = None if stated is None else stated**2 * TRACKS.covariance
    tracks = replace(TRACKS, covariance=covariance)
    particles = order_particles(tracks, Result("piv-pressure"))
    model = tune_tracks(particles)
    assert model.noise * particles.covariance[0, 0, 0] ** 0.5 == pytest.approx(5e-6, rel=0.12)
    motion = motion_in(particles, model, 3)
    scores = (motion.velocity - ABC.velocity(motion.position)) ** 2
    assert rms(np.sqrt(scores / np.einsum("naa->na", motion.velocity_cov))) == pytest.approx(1, 0.2)


def test_ghosts_and_wrong_links_do_little_harm():
    """A tenth of the tracks drift at random, and another tenth jump to a neighbour half-way."""
    rng, position = np.random.default_rng(1), TRACKS.position.copy()
    kind, kick = rng.random(TRACKS.track.max() + 1), rng.normal(size=(TRACKS.track.max() + 1, 3))
    kind, kick, frame = kind[TRACKS.track, None], kick[TRACKS.track], TRACKS.frame[:, None] - 3
    position += kick * ((kind < 0.1) * (2e-4 * frame + 4e-5 * frame**2))
    position += kick * ((kind > 0.9) * (frame > 0) * 4e-4)
    result = run(replace(TRACKS, position=position), **MIDDLE)
    assert_honest(*abc_scores(result), limit=0.08)
    assert 0.08 < result.findings["rejected_share"] < 0.3


def test_the_std_grows_in_a_void_and_holds_its_error():
    tracks = abc_tracks(900)
    result = run(chosen(tracks, np.hypot(*tracks.position.T[:2]) > 0.009), **MIDDLE)
    radius, std = np.linalg.norm(nodes_of(result)[..., :2], axis=-1), result["pressure_std"][0]
    assert rms(std[radius < 0.005]) > 1.5 * rms(std[(radius > 0.012) & (radius < 0.018)])
    assert_honest(*abc_scores(result), limit=0.1)


def test_too_few_particles_for_the_flow_give_a_wide_band_that_holds():
    flow = replace(ABC, wavelength=0.026, peak_speed=0.4)
    result = run(abc_tracks(250, flow=flow), **MIDDLE)
    assert_honest(*abc_scores(result, flow=flow), limit=0.9)
    assert rms(result["pressure_std"]) > 0.15 * result.findings["pressure_spread_pa"]


def test_poiseuille_flow_has_its_viscous_gradient():
    rng = np.random.default_rng(0)

    def velocity(points, t):
        return np.outer(0.5 * (1 - (points[:, 2] / 0.012) ** 2), [1, 0, 0])

    paths = carried(velocity, seeded(BOX, 400, 0.003, rng), 7, 1e-3)
    result = run(tracks_of(paths, BOX, 1e-6, 1e-3, rng), **MIDDLE | {"kinematic_viscosity": 1e-3})
    true = 1000 * 1e-3 * 2 * 0.5 / 0.012**2 * 0.02
    assert result["pressure_drop"][0, 0] == pytest.approx(true, rel=0.03)
    assert abs(result["pressure_drop"][0, 0] - true) < 3 * result["pressure_drop_std"][0, 0]


def test_double_frames_give_the_mean_pressure_of_an_intermittent_flow():
    """Every sixth snapshot is six times as fast. Those vectors are no outliers: their Reynolds
    stresses make half the mean pressure."""
    flow, strength = replace(ABC, wavelength=0.07), np.where(np.arange(18) % 6, 0.5, 3.0)
    tracks = double_frames(lambda x, n: strength[n] * flow.velocity(x), BOX, 200, 18, 2e-6)
    result = run(tracks, **WATER, samples=16)
    true = np.mean(strength**2) * 1000 * flow.pressure(nodes_of(result))
    error, _, covered = scores(result["mean_pressure"], result["mean_pressure_std"], true)
    assert warned(result, "mean pressure over the recording")
    assert result.findings["rejected_share"] < 0.002
    assert error < 0.35
    assert_identity_gives_the_std(result, ["mean_pressure", "u"], 1e-4)
    assert covered > 0.9


@pytest.mark.parametrize("lasting", [1, 8])
def test_snapshots_of_one_eddy_count_as_one(lasting):
    rng, snapshot = np.random.default_rng(0), np.repeat(np.arange(48), 300)
    position = rng.uniform(0, 1, (len(snapshot), 3))
    eddies = rng.normal(size=(48, 3, 3, 3, 3))[snapshot // lasting, *(3 * position.T).astype(int)]
    vectors = Vectors(Samples(position, eddies, None, np.ones(len(snapshot))), snapshot)
    assert vectors.duration(eddies) == pytest.approx(lasting, rel=0.35)


def test_wrong_links_in_double_frames_are_rejected():
    flow, rng = replace(ABC, wavelength=0.07), np.random.default_rng(1)
    tracks = double_frames(lambda x, n: flow.velocity(x), BOX, 200, 6, 2e-6)
    wrong = (rng.random(len(tracks.frame)) < 0.05) & (tracks.frame % 2 == 1)
    position = tracks.position + wrong[:, None] * rng.normal(0, 1e-4, tracks.position.shape)
    result = run(replace(tracks, position=position), **WATER, samples=16)
    assert result.findings["rejected_share"] == pytest.approx(2 * wrong.mean(), abs=0.01)
    assert_honest(*abc_scores(result, flow=flow), limit=0.04)


def test_a_frame_without_tracks_is_left_empty():
    tracks = abc_tracks(200)
    result = run(chosen(tracks, tracks.frame != 3), **WATER, frames="2:4", samples=4)
    assert np.isfinite(result["pressure"]).any(axis=(1, 2, 3)).tolist() == [True, False]
    assert warned(result, "No pressure for frame 3")


@pytest.mark.parametrize(
    ("changes", "settings", "cause"),
    [
        ({"dt": None}, {}, "give --dt"),
        ({"track": TRACKS.track * 0 - 1}, {}, "none of its particles is linked"),
        ({"track": TRACKS.track // 2}, {}, "two particles in frame"),
        ({"track": np.where(TRACKS.track < 40, TRACKS.track, -1)}, {}, "a field needs 30"),
        ({"position": TRACKS.position * [1, 1, 0]}, {}, "lie in a plane"),
    ],
)
def test_refusals_name_the_cause(changes, settings, cause):
    with pytest.raises(InputError, match=cause):
        run(replace(TRACKS, **changes), **WATER | settings)
