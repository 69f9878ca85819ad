"""Each step against a closed form or the scatter of repeated draws."""

import numpy as np

from uqflow.ptv.linking.links import link
from uqflow.ptv.linking.predictor import predict
from uqflow.simulate.ptv import VortexRingRecording


def test_links_survive_displacements_as_large_as_the_spacing():
    recording = VortexRingRecording(ppp=0.04, displacement=15)
    flow, rng = recording.flow(), np.random.default_rng(0)
    first = rng.uniform(*flow.volume.T, (2600, 3))
    spacing = np.cbrt(np.prod(np.diff(flow.volume)) / len(first))
    second = first + flow.velocity(first) * recording.dt + np.array([0.5, 0.5, 0]) * spacing
    assert np.median(np.linalg.norm(second - first, axis=1)) > 0.7 * spacing
    links = link(first, second, np.full(len(first), 0.05 * recording.pixel_size))
    assert np.sum(links.start == links.end) > 0.98 * len(first)
    assert np.sum(links.start != links.end) < 0.005 * len(first)


def test_the_predictor_follows_a_shear_and_ignores_a_wrong_link():
    points = np.random.default_rng(0).uniform(0, 8, (512, 3))
    true = points @ np.array([[0, 0.02, 0], [0.05, 0, 0], [0, 0, 0]]) + [0.3, 0, -0.1]
    linked, inner = np.arange(0, 512, 2), np.all(abs(points - 4) < 2.5, axis=1)
    steps = np.full_like(true, np.nan)
    steps[linked] = true[linked]
    steps[linked[np.argmax(inner[linked])]] += 1
    predicted, miss = predict(points, np.arange(512), steps, 1.0)
    error = np.linalg.norm(predicted - true, axis=1)[inner]
    assert error.max() < 0.02  # a plain mean of 14 would take on 0.12 of the wrong link
    assert max(np.median(error), np.median(miss[inner])) < 2e-3


def test_the_doubts_of_links_add_up_to_the_wrong_ones():
    rng = np.random.default_rng(0)
    first = rng.uniform(0, 15, (3375, 3))
    second = first + rng.normal(0, 0.08, first.shape)
    second[::5] = rng.uniform(0, 15, (675, 3))
    links = link(first, second, np.zeros(len(first)))
    wrong = links.start != links.end
    assert 0.5 < links.wrong.sum() / wrong.sum() < 2
    assert links.wrong[wrong].mean() > 3 * links.wrong[~wrong].mean()
