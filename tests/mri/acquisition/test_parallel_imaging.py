"""Every second or third line, with the coil sensitivities from each of their sources."""

from dataclasses import replace

import numpy as np
import pytest

from tests.mri.phantoms import body_scan, coil_maps, pattern
from tests.mri.scans import VENC
from uqflow.core.errors import InputError
from uqflow.mri import MriSettings
from uqflow.mri.propagation import frames

SHAPE, COILS = (36, 32), 4


def lattice(step, offset=0):
    return pattern(SHAPE, 1 / step, "regular", centre=0, seed=offset)


def velocity_error(scan, velocity, lumen, frame=0):
    reference, encoded = frames.image_of(scan, MriSettings(), 0, frame)
    error = np.angle(encoded * reference.conj()) * VENC / np.pi - velocity[frame, 0]
    return np.sqrt(np.mean(error[lumen] ** 2))


@pytest.fixture(scope="module")
def folded():
    """A scan without a centre, its truth, and its error with the true sensitivities."""
    scan, *truth = body_scan(SHAPE, COILS, lattice(2), snr=100)
    best = velocity_error(replace(scan, coil_maps=coil_maps(SHAPE, COILS)[:, 0]), *truth)
    return scan, truth, best


def test_supplied_maps_unfold_it_at_any_scale_and_if_masked(folded):
    scan, truth, best = folded
    assert best < 0.012
    body = abs(frames.image_of(body_scan(SHAPE, COILS, snr=100)[0], MriSettings(), 0, 0)[0, 0]) > 6
    masked = replace(scan, coil_maps=1e-4 * coil_maps(SHAPE, COILS)[:, 0] * body)
    assert velocity_error(masked, *truth) < 1.1 * best


@pytest.mark.parametrize("padded", [False, True])
def test_separate_calibration_lines_give_the_maps(folded, padded):
    scan, truth, best = folded
    lines = body_scan(SHAPE, COILS, snr=100, seed=0, frames=2)[0].kspace[1, 0, :, 12:23]
    lines = np.pad(lines, [(0, 0), (12, 13), (0, 0)]) if padded else lines[:, 2:]
    calibrated = replace(scan, calibration=lines, calibration_axes=("coil", "ky", "kx"))
    assert frames.scan_of(calibrated, 0, 0).receiver.source == "calibration lines"
    assert velocity_error(calibrated, *truth) < 1.2 * best


def test_interleaved_frames_give_the_maps_whichever_frame_is_asked_for(folded):
    scan, *truth = body_scan(SHAPE, COILS, [lattice(2, n) for n in range(4)], frames=4, snr=100)
    assert frames.scan_of(scan, 0, 3).receiver.source == "the frames' average"
    assert velocity_error(scan, *truth, frame=3) < 1.2 * folded[2]


def test_a_folded_scan_without_any_calibration_is_refused(folded):
    with pytest.raises(InputError, match=r"'calibration'.*'coil_maps'"):
        frames.scan_of(folded[0], 0, 0)


def test_a_centre_of_five_lines_is_enough(folded):
    scan, *truth = body_scan(SHAPE, COILS, pattern(SHAPE, 0.5, "regular", centre=5), snr=100)
    assert frames.scan_of(scan, 0, 0).receiver.warnings == ()
    assert velocity_error(scan, *truth) < 1.2 * folded[2]
