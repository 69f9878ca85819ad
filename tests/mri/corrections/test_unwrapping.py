"""Aliasing in time, and its cure by a second venc."""

import numpy as np
import pytest

from tests.mri.scans import VENC, body, cine_of, encoded, flow_of, holds, line, linear, scan_of
from uqflow.core.errors import InputError

LEVEL, PROFILE, LUMEN, _, _ = body(32)


def test_a_frame_that_is_aliased_up_to_its_wall_is_unwrapped_in_time():
    phase = np.array([0.5, 2.4, 4.0, 2.4, 0.5])[:, None, None] * LUMEN
    scan = cine_of(encoded(LEVEL, phase), mask=LUMEN)
    np.testing.assert_allclose(linear(scan, unwrap=True)["flow_rate"], flow_of(phase), rtol=0.02)
    result = linear(scan)
    assert "--unwrap" in result.warnings[0] and "(frame 2)" in result.warnings[0]
    aliasing = line(result.measurands["flow_rate_frame_2"], "aliasing")
    assert aliasing == pytest.approx(flow_of(2 * np.pi * LUMEN))


def dual(**options):
    fields = {"venc": (VENC, VENC / 3), "directions": "z,z", "mask": LUMEN} | options
    return scan_of(encoded(LEVEL, 2.5 * PROFILE, 7.5 * PROFILE), noisy=True, **fields)


def test_a_dual_venc_has_the_range_of_the_high_and_the_noise_of_the_low():
    result = linear(dual())
    flow = result.measurands["flow_rate"]
    assert holds(flow, flow_of(2.5 * PROFILE), 0.003)
    assert flow.std == pytest.approx(flow_of(LUMEN) * 0.02 * np.sqrt(2 / LUMEN.sum()) / 3, rel=0.02)
    assert result.warnings == []


@pytest.mark.parametrize("wrong", [{"venc": (VENC, VENC / 2)}, {"directions": "z,-z"}])
def test_a_dual_venc_whose_components_disagree_is_warned_of(wrong):
    assert any("disagree" in text and "--venc" in text for text in linear(dual(**wrong)).warnings)


def test_a_dual_venc_needs_two_vencs():
    with pytest.raises(InputError, match="same venc"):
        linear(dual(venc=VENC))
