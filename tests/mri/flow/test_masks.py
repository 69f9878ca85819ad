"""Masks from seed points and circles."""

import numpy as np
import pytest

from tests.mri.scans import body, cine_of, encoded, flow_of, linear, scan_of
from uqflow.core.errors import InputError

LEVEL, PROFILE, LUMEN, _, _ = body()
VEIN = np.roll(PROFILE, 12, axis=1)
SCAN = scan_of(encoded(np.where(VEIN > 0, 1, LEVEL), 2 * PROFILE - VEIN), noisy=True)


def test_seeds_off_the_middle_find_an_artery_and_the_vein_that_touches_it():
    result = linear(SCAN, seed_point=["19,16", "22,30"])
    assert np.sum((result["mask"] == 1) != LUMEN) <= 4
    np.testing.assert_allclose(result["flow_rate"], flow_of(np.array([2 * PROFILE, -VEIN])), 0.02)


@pytest.mark.parametrize("tissue", [0.5, 1.0])
def test_a_seed_finds_the_slow_rim_with_or_without_a_visible_wall(tissue):
    level, profile, lumen, _, _ = body(48, 9, tissue)
    phase = np.array([0.2, 1.0, 0.6, -0.2])[:, None, None] * profile
    result = linear(cine_of(encoded(level, phase + 0.08), 0.01), seed_point=["24,22"])
    assert flow_of(profile * result["mask"]) > 0.995 * flow_of(profile)
    assert np.sum(result["mask"] > lumen) <= 2


def test_a_circle_is_the_pixels_whose_centres_it_holds():
    np.testing.assert_array_equal(linear(SCAN, circle=["21,18,5.99"])["mask"], LUMEN)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"seed_point": ["8,20"]}, "No flow stands out"),
        ({"seed_point": ["50,20"]}, "not in the image"),
        ({"circle": ["21,18,4", "21,20,4"]}, "overlap"),
        ({"plane": ["0,1,1,1,0,0"]}, "3-D"),
    ],
)
def test_a_region_that_cannot_be_made_is_refused(flags, cause):
    with pytest.raises(InputError, match=cause):
        linear(SCAN, **flags)
