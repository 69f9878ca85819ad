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
    scan_of,
    to_kspace,
)
from uqflow.mri import Measurement

SIZE, FINE, RADIUS = 32, 7, 4.3


def blunt_flow(tissue, reach):
    """The scan with a mask of the radius ``reach``, and the true flow rate."""
    y, x = (np.indices((SIZE * FINE,) * 2) - SIZE * FINE // 2) / FINE
    radius = np.hypot(y - 0.3, x + 0.2)
    phase = 1.5 * np.maximum(1 - (radius / RADIUS) ** 8, 0)
    fine = to_kspace(encoded(np.where(radius < RADIUS, 1, tissue * (radius < 14)), phase))
    middle = slice((FINE - 1) * SIZE // 2, (FINE + 1) * SIZE // 2)
    kspace = fine[:, middle, middle] / FINE + 0.005 * gaussian((2, SIZE, SIZE))
    mask = radius[::FINE, ::FINE] < reach
    scan = Measurement(kspace, ("encoding", "ky", "kx"), 1.2, 1e-3, noise_std=0.005, mask=mask)
    return scan, flow_of(phase) / FINE**2


@pytest.mark.parametrize("tissue", [0, 0.2, 0.8])
def test_a_mask_that_follows_the_wall_is_covered(tissue):
    scan, truth = blunt_flow(tissue, RADIUS)
    assert holds(linear(scan).measurands["flow_rate"], truth, 0.1)


def test_the_line_is_the_error_of_a_generous_mask():
    scan, truth = blunt_flow(0.2, RADIUS + 1)
    flow = linear(scan).measurands["flow_rate"]
    assert abs(flow.value - truth) > 5 * flow.details["noise_std"]
    assert line(flow, "Partial volume") == pytest.approx(abs(flow.value - truth), rel=0.5)
    assert holds(flow, truth, 0.4)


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
