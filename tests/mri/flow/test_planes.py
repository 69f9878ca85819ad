"""Flow through the planes of a volume, and the encodings that give its three components."""

from dataclasses import replace

import numpy as np
import pytest

from tests.mri.scans import PIXEL, VENC, gaussian, holds, line, linear, to_kspace
from uqflow.core.errors import InputError
from uqflow.mri import Measurement

AXIS = np.array([3.0, 1.0, 2.0]) / np.sqrt(14)
"""Of a straight pipe through the middle of the volume, in z, y, x."""
RADIUS, PEAK, SHAPE = 4.5, 0.7, (22, 22, 26)
FLOW = PEAK * np.pi * (RADIUS * PIXEL) ** 2 / 2
PLACES = np.moveaxis(np.indices(SHAPE), 0, -1) - np.array(SHAPE) // 2
SPEED = PEAK * np.maximum(1 - (np.sum(PLACES**2, -1) - (PLACES @ AXIS) ** 2) / RADIUS**2, 0)
FLUID = SPEED > 0


def volume(mask=None, signs=None, **options):
    """Its components are x, y and z. ``signs`` ``(encoding, component)`` encode them."""
    signs = np.eye(4)[:, 1:] if signs is None else signs
    phases = np.multiply.outer(signs @ AXIS[::-1], SPEED) * np.pi / VENC
    kspace = to_kspace(FLUID * np.exp(1j * phases), (1, 2, 3)) + 0.02 * gaussian(phases.shape)
    fields = {"noise_std": 0.02, "mask": mask, "directions": "x,y,z"} | options
    return Measurement(kspace, ("encoding", "kz", "ky", "kx"), VENC, PIXEL, **fields)


def test_each_region_has_its_own_normal_and_they_agree():
    mask = FLUID * ((PLACES[..., 0] == 4) + 3 * (np.abs(PLACES @ AXIS + 3) < 0.5))
    result = linear(volume(mask), same_flow=["1,3"])
    for label in (1, 3):
        assert holds(result.measurands[f"flow_rate_region_{label}"], FLOW, 0.04)
    np.testing.assert_allclose(result.findings["normals"]["region_3"], AXIS, atol=0.03)
    assert result.findings["agreement"][0]["agrees"]


def test_regions_that_should_agree_and_do_not_are_warned_of():
    mask = FLUID * ((PLACES[..., 0] == -3) + 2 * (PLACES[..., 0] == 3) * (PLACES[..., 1] < 2))
    assert "should carry the same flow" in linear(volume(mask), same_flow=["1,2"]).warnings[0]


def test_what_two_regions_share_cancels_in_their_difference():
    mask = FLUID * ((PLACES[..., 0] == -3) + 2 * (PLACES[..., 0] == 3))
    found = linear(volume(mask), same_flow=["1,2"], type_b={"venc": {"std": "5 %"}}).measurands
    assert line(found["flow_difference_regions_1_2"], "Velocity encoding") < 1e-3 * FLOW


@pytest.mark.parametrize("normal", ["1,0,0", "0,0,-1", "3,1,2", "1,-0.3,1"])
def test_a_plane_by_its_point_and_normal_is_cut_by_the_fluid(normal):
    flow = linear(volume(fluid=FLUID), plane=[f"11,11,13,{normal}"]).measurands["flow_rate"]
    assert flow.value == pytest.approx(FLOW, rel=0.012)


def test_a_seed_makes_a_plane_across_the_flow():
    result = linear(volume(), seed_point=["11,11,13"])
    assert result["flow_rate"] == pytest.approx(FLOW, rel=0.02)
    np.testing.assert_allclose(result.findings["normals"]["region_1"], AXIS, atol=0.03)


def test_a_balanced_encoding_gives_the_same_flow_with_less_noise():
    signs, mask = np.array([[-1, -1, -1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]]), PLACES[..., 0] == 0
    simple = linear(volume(FLUID & mask)).measurands["flow_rate"]
    flow = linear(volume(FLUID & mask, signs / 2, scheme="balanced")).measurands["flow_rate"]
    assert holds(flow, FLOW, 0.015)
    assert flow.details["noise_std"] == pytest.approx(simple.details["noise_std"] / 2**0.5, 0.02)


def test_a_negative_direction_turns_the_flow_rates_sign():
    scan = volume(FLUID & (PLACES[..., 0] == 0), directions="x,y,-z")
    assert linear(scan)["flow_rate"] == pytest.approx(-FLOW, rel=0.015)


def test_slow_flow_beyond_the_plane_is_not_taken_for_a_background():
    phases = np.multiply.outer([0, 0.3], SPEED / PEAK)
    kspace = to_kspace(FLUID * np.exp(1j * phases), (1, 2, 3)) + 0.02 * gaussian(phases.shape)
    scan = replace(volume(FLUID & (PLACES[..., 0] == 0)), kspace=kspace, directions="z")
    assert line(linear(scan).measurands["flow_rate"], "Background") == 0
    assert "'fluid'" in linear(scan, background_order=1).warnings[0]


def test_no_direction_is_assumed_in_silence():
    scan = volume(FLUID & (np.abs(PLACES @ AXIS) < 0.5), directions=None)
    with pytest.raises(InputError, match="--directions"):
        linear(scan)
    single = replace(scan, kspace=scan.kspace[:2], mask=FLUID & (PLACES[..., 0] == 0))
    assert any("--directions" in text for text in linear(single).warnings)
    assert "flow_rate" not in linear(replace(single, directions="x")).measurands
