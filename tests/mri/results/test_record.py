"""What a result records of its run, and what the report draws from it."""

import numpy as np
import pytest

from tests.mri.scans import gaussian, pipe_images, scan_of
from uqflow.mri import MriSettings, analyse
from uqflow.mri.propagation import frames
from uqflow.report.mri_sweep import sweep_section

IMAGES, _, PIPE = pipe_images((8, 8), peak=0.5)
QUICK = {"samples": 4, "max_iterations": 3, "undersampling_error": False}


def test_a_mask_of_one_slice_is_stored_like_the_velocity():
    result = analyse(scan_of(IMAGES, mask=PIPE[None]), MriSettings(method="linear"))
    assert result.labels["mask"].dims == result.labels["velocity"].dims == ("y", "x")


def test_a_sweep_records_settings_that_repeat_it():
    result = analyse(scan_of(IMAGES, mask=PIPE), MriSettings(sweep=[50], lambda_tv=0.7, **QUICK))
    assert (result.settings["recon"], result.settings["lambda_tv"]) == ("auto", 0.7)
    assert not any("--lambda-tv" in warning for warning in result.warnings)


def test_a_weight_that_nothing_uses_is_pointed_out():
    result = analyse(scan_of(IMAGES, mask=PIPE), MriSettings(method="linear", lambda_tv=0.7))
    assert (result.settings["recon"], result.settings["lambda_tv"]) == ("direct", 0)
    assert any("--lambda-tv" in warning for warning in result.warnings)


def test_a_sweep_is_drawn_for_the_first_slice_with_a_region():
    axes, mask = ("slice", "encoding", "ky", "kx"), np.array([0 * PIPE, PIPE])
    scan = scan_of(np.array([IMAGES] * 2), axes=axes, mask=mask)
    result = analyse(scan, MriSettings(sweep=[50], recon="direct", **QUICK))
    assert len(sweep_section(result).pictures) == 3


@pytest.mark.parametrize(("stated", "warned"), [(0.02, False), (0.2, True)])
def test_a_given_noise_level_is_held_against_the_measured_one(stated, warned):
    scan = frames.scan_of(scan_of(IMAGES, noise=0.02 * gaussian((1, 500))), 0, 0, stated)
    assert scan.noise.std == pytest.approx(stated)
    assert any("disagree" in warning for warning in scan.noise.warnings) == warned
