"""Partial volume, on scans whose k-space is cut from that of a much finer image."""

import numpy as np
import pytest

from tests.mri.scans import (
    body,
    encoded,
    flow_of,
    gaussian,
    holds,
    line,
    linear,
    random_pattern,
    scan_of,
    to_kspace,
)
from tests.mri.vessels import Vessel
from uqflow.mri import Measurement
from uqflow.mri.corrections import partial_volume

SIZE, FINE, RADIUS = 32, 7, 4.3


def blunt_flow(tissue, reach, wall=RADIUS, centre=(0.3, -0.2), power=8, sampling=None):
    """The scan with a mask of the radius ``reach``, and the true flow rate."""
    y, x = (np.indices((SIZE * FINE,) * 2) - SIZE * FINE // 2) / FINE
    radius = np.hypot(y - centre[0], x - centre[1])
    phase = 1.5 * np.maximum(1 - (radius / wall) ** power, 0)
    fine = to_kspace(encoded(np.where(radius < wall, 1, tissue * (radius < 14)), phase))
    middle = slice((FINE - 1) * SIZE // 2, (FINE + 1) * SIZE // 2)
    kspace = fine[:, middle, middle] / FINE + 0.005 * gaussian((2, SIZE, SIZE))
    mask = radius[::FINE, ::FINE] < reach
    known = {"noise_std": 0.005, "mask": mask, "sampling": sampling}
    scan = Measurement(kspace, ("encoding", "ky", "kx"), 1.2, 1e-3, **known)
    return scan, flow_of(phase) / FINE**2


@pytest.mark.parametrize("tissue", [0, 0.2, 0.8])
def test_a_mask_that_follows_the_wall_is_covered(tissue):
    scan, truth = blunt_flow(tissue, RADIUS)
    assert holds(linear(scan).measurands["flow_rate"], truth, 0.1)


def test_a_generous_mask_is_corrected_and_its_plain_sum_is_kept():
    scan, truth = blunt_flow(0.2, RADIUS + 1)
    result = linear(scan)
    flow, plain = (result.measurands[name] for name in ("flow_rate", "plain_flow_rate"))
    assert plain.value == pytest.approx(result["velocity"][scan.mask > 0].sum() * 1e-6)
    assert plain.value == result["flow_rate_plain_sum"]
    assert abs(flow.value - truth) < abs(plain.value - truth) / 3
    assert holds(flow, truth, 0.02) and holds(plain, truth, 0.4)


@pytest.mark.parametrize(
    ("case", "seeded", "within"),
    [
        ({"jet": 0.45, "peak": 1.3}, False, 0.03),
        ({"saturated": 0.3, "surroundings": 0.3, "radius": 3.4}, False, 0.08),
        ({"motion": 3}, False, 0.02),
        ({"motion": 3}, True, 0.02),
        ({"lungs": True, "as_images": True, "peak": 0.08}, True, 0.15),
    ],
)
def test_vessels_that_are_uneven_or_move(case, seeded, within):
    vessel = Vessel(size=40, frames=6, snr=80, background=0, **case)
    found = vessel.analysed(seeded, method="linear").measurands
    for name, truth in vessel.truths.items():
        assert holds(found[name], truth, within), name


def test_a_jets_dark_shear_layer_is_covered_where_there_is_little_noise():
    vessel = Vessel(size=32, frames=6, snr=1000, background=0, jet=0.45, peak=1.3)
    found = vessel.analysed(method="linear").measurands["peak_flow_rate"]
    assert holds(found, vessel.truths["peak_flow_rate"], 0.02)


def test_a_mask_half_a_pixel_inside_the_wall_keeps_its_own_flow():
    scan, _ = blunt_flow(0.3, RADIUS - 0.6)
    result = linear(scan)
    assert result["flow_rate"] == pytest.approx(result["velocity"][scan.mask > 0].sum() * 1e-6)


def test_a_mask_inside_the_wall_is_pointed_out_with_the_flow_that_it_misses():
    scan, truth = blunt_flow(0.2, RADIUS - 1.2)
    result = linear(scan)
    (warning,) = (text for text in result.warnings if "ends inside the vessel" in text)
    missed = float(warning.split("about ")[1].split("%")[0]) / 100
    assert missed == pytest.approx(truth / result["flow_rate"] - 1, rel=0.2)


@pytest.mark.parametrize("other_label", [0, 2])
def test_a_cut_through_the_vessel_is_no_wall(other_label):
    level, profile, lumen, _, x = body(32, 9)
    mask = lumen * np.where(x < -0.05, 1, other_label)
    found = linear(scan_of(encoded(level, 2 * profile), noisy=True, mask=mask)).measurands
    flow = next(iter(found.values()))
    assert line(flow, "Partial volume") == 0
    assert holds(flow, flow_of(2 * profile * (mask == 1)), 0.01)


def test_whole_voxels_have_no_partial_volume():
    inside = np.hypot(*(np.indices((SIZE, SIZE)) - 16)) < 6
    scan = scan_of(encoded(0.3 + 0.7 * inside, 1.5 * inside), noisy=True, mask=inside)
    assert line(linear(scan).measurands["flow_rate"], "Partial volume") == 0


@pytest.mark.parametrize("radius", [4, 5])
def test_a_wall_through_the_voxels_centres_is_not_taken_for_whole_voxels(radius):
    scan, truth = blunt_flow(0.5, radius + 0.6, wall=radius, centre=(0, 0), power=2)
    flow = linear(scan).measurands["flow_rate"]
    assert line(flow, "Partial volume") > 0
    assert flow.value == pytest.approx(truth, rel=0.002)


def test_a_generous_mask_does_not_widen_an_undersampled_walls_line():
    sampling, lines = random_pattern((SIZE, SIZE), 0.7), []
    for reach in (RADIUS, RADIUS + 1):
        scan, truth = blunt_flow(0.2, reach, sampling=sampling)
        flow = linear(scan).measurands["flow_rate"]
        assert holds(flow, truth, 0.06)
        lines.append(line(flow, "Partial volume"))
    assert lines[1] == pytest.approx(lines[0], rel=0.25)


def test_ringing_is_no_unevenness(monkeypatch):
    found, unevenness = [], partial_volume._unevenness
    monkeypatch.setattr(
        partial_volume, "_unevenness", lambda *given: found.append(unevenness(*given)) or 0.0
    )
    linear(blunt_flow(0, 6, wall=6)[0])
    assert found[0] < 0.02  # the ringing alone is 0.04
