"""Cines whose lines come from heartbeats of unequal flow."""

from dataclasses import replace

import numpy as np
import pytest

import uqflow
from tests.mri.cines import Cine
from tests.mri.scans import linear, to_kspace

CINE = Cine(size=32, frames=6, coils=1, radius=4, background=0.0, vein=True)


@pytest.fixture(scope="module")
def clean():
    return linear(CINE.scan())


def test_a_clean_cine_with_a_second_vessel_has_no_ghosts(clean):
    assert "ghosts" not in [error.source.key for error in clean.errors]
    assert not any("Ghosts" in warning for warning in clean.warnings)


@pytest.mark.parametrize("masked", ["artery", "tissue"])
def test_tissue_that_pulses_with_the_flow_is_no_ghost(masked):
    scan, patch = replace(CINE, vein=False).scan(), np.zeros((32, 32), bool)
    patch[4:8, 13:19] = True
    pulse = to_kspace(0.15j * CINE.wave[:, None, None] * patch)[:, None]
    scan.kspace[:, 1] += pulse
    result = linear(replace(scan, mask=scan.mask if masked == "artery" else patch))
    assert not any("Ghosts" in warning for warning in result.warnings)


BEATS = np.repeat([0.95, 1.0, 0.9, 1.15, 1.15, 0.9, 1.0, 0.95], 4)


def test_an_aliased_vessel_is_corrected_too():
    fast = replace(CINE, frames=12, peak=2.0, vein=False)
    even, uneven = (linear(fast.scan(beats=beats), unwrap=True) for beats in (None, BEATS))
    found, truth = (result.measurands["stroke_volume"] for result in (uneven, even))
    assert found.interval[0] < truth.value < found.interval[1]


def test_complex_images_are_examined_and_others_say_that_they_are_not():
    scan = CINE.scan(beats=BEATS)
    images = to_kspace(scan.kspace[:, :, 0].conj()).conj()
    given = replace(scan, kspace=None, image=images, axes=("frame", "encoding", "y", "x"))
    assert any("Ghosts" in warning for warning in linear(given).warnings)
    one_magnitude = replace(given, image=images / abs(images) * abs(images[:, :1]))
    volume = linear(one_magnitude).measurands["stroke_volume"]
    assert "heartbeats of unequal flow" in volume.not_covered


def test_a_strong_central_beat_is_found_and_taken_off(clean):
    result = linear(CINE.scan(beats=BEATS))
    volume, truth = result.measurands["stroke_volume"], clean.measurands["stroke_volume"].value
    (line,) = (line for line in volume.budget if line.key == "ghosts")
    assert abs(volume.value - truth) < min(2 * line.contribution, 0.07 * truth)  # 14% if left in
    assert any("Ghosts" in warning for warning in result.warnings)
    total = uqflow.propagate(lambda f: f["velocity"][:, CINE.mask].sum(), result, samples=2)
    (stored,) = (each.contribution for each in total.budget if each.key == "ghosts")
    assert stored / total.value == pytest.approx(line.contribution / volume.value, rel=0.1)
