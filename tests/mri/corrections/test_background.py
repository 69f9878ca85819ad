"""The background phase: finding static tissue, removing the phase, and stating what is left."""

from dataclasses import replace

import numpy as np
import pytest

from tests.mri.scans import (
    PIXEL,
    VENC,
    body,
    cine_of,
    encoded,
    flow_of,
    gaussian,
    holds,
    line,
    linear,
    scan_of,
    to_kspace,
)
from uqflow.mri import MriSettings, analyse
from uqflow.mri.corrections.smooth_field import Lattice
from uqflow.simulate.mri import PipeScan

LEVEL, PROFILE, LUMEN, Y, X = body()
FLOW = flow_of(2 * PROFILE)
BUMP = 0.05 + 0.1 * X + 0.15 * np.exp(-((Y - 0.1) ** 2 + X**2) / 0.1)


def steady(background, level=LEVEL, **options):
    return scan_of(encoded(level, 2 * PROFILE + background), noisy=True, mask=LUMEN, **options)


def test_the_lattices_adjoint():
    lattice, rng = Lattice.of((6, 21, 30), np.ones(3)), np.random.default_rng(0)
    nodes, pixels = rng.normal(size=len(lattice.nodes)), rng.normal(size=lattice.volume)
    assert np.sum(lattice.field(nodes) * pixels) == pytest.approx(nodes @ lattice.adjoint(pixels))


def test_an_offset_that_is_not_removed_is_in_the_budget_with_its_cure():
    result = linear(steady(BUMP))
    flow = result.measurands["flow_rate"]
    assert line(flow, "not removed") == pytest.approx(flow_of(BUMP * LUMEN), rel=0.1)
    assert holds(flow, FLOW, 0.25)
    assert "--background-order auto" in result.warnings[0]


@pytest.mark.parametrize(("order", "within"), [(0, 0.14), (1, 0.14), (2, 0.07), ("auto", 0.03)])
def test_every_order_covers_a_background_that_is_no_polynomial(order, within):
    assert holds(linear(steady(BUMP), background_order=order).measurands["flow_rate"], FLOW, within)


def test_a_clean_scan_has_noise_alone_in_its_budget():
    result = linear(steady(0))
    assert len(result.measurands["flow_rate"].budget) == 1
    assert result.warnings == []


def test_wrapped_around_tissue_and_an_unmasked_vessel_are_not_static():
    wrapped, other = Y < -0.3, np.hypot(Y - 0.28, X - 0.2) < 0.08
    result = linear(steady(0.1 * X + 0.5 * wrapped - 1.0 * other), background_order=1)
    assert not result["static"][wrapped | other].any()
    assert holds(result.measurands["flow_rate"], FLOW, 0.02)


def test_over_a_cine_a_ghost_is_told_by_its_unsteady_phase():
    wave = np.sin(2 * np.pi * np.arange(8) / 8)[:, None, None]
    ghost = np.roll(LUMEN, 13, axis=1)
    images = encoded(LEVEL, (1 + wave) * PROFILE + 0.3 * wave * ghost + 0.05)
    result = linear(cine_of(images, mask=LUMEN), background_order=1)
    assert not result["static"][ghost].any()
    assert result["static"].sum() > 500
    assert holds(result.measurands["stroke_volume"], flow_of(PROFILE), 0.02)


def test_without_static_tissue_the_bar_says_so_and_takes_a_stated_offset():
    scan = steady(0.1, level=1.0 * LUMEN)
    assert any("--flow-off" in item for item in linear(scan).measurands["flow_rate"].not_covered)
    flow = linear(scan, type_b={"velocity_offset": {"std": "6 mm/s"}}).measurands["flow_rate"]
    assert line(flow, "Velocity offset") == pytest.approx(0.006 * LUMEN.sum() * PIXEL**2)
    assert not any("background" in item for item in flow.not_covered)


def test_a_flow_off_scan_is_subtracted_with_its_noise():
    scan, still = steady(BUMP, level=1.0 * LUMEN), encoded(1.0 * LUMEN, BUMP)
    off = replace(scan, kspace=to_kspace(still) + 0.02 * gaussian(still.shape, 1))
    flow = linear(replace(scan, flow_off=off)).measurands["flow_rate"]
    assert holds(flow, FLOW, 0.015)
    # The second scan's noise is the least that it can add; its smooth fit adds a little more.
    assert 1 <= flow.std / (np.sqrt(2) * flow.details["noise_std"]) < 1.35


def test_maxwell_terms_are_taken_off_before_anything_else():
    maxwell = np.stack([0 * X, 3 * (X**2 + Y**2) + 0.2])
    result = linear(steady(maxwell[1], maxwell_phase=maxwell))
    assert holds(result.measurands["flow_rate"], FLOW, 0.01)
    assert result.warnings == []


def test_the_noise_of_a_reference_that_all_frames_share_does_not_average_out():
    scan = cine_of(encoded(LEVEL, np.full((12, 1, 1), 2) * PROFILE), mask=LUMEN)
    scan.kspace[:, 0] = scan.kspace[0, 0]
    flow = linear(scan).measurands["flow_rate"]
    expected = 0.02 * np.sqrt(LUMEN.sum() * (1 + 1 / 12)) * VENC / np.pi * PIXEL**2
    assert flow.std == pytest.approx(expected, rel=0.2)
    assert flow.details["noise_std"] < 0.45 * expected


def test_tissue_that_scatters_in_one_frame_widens_that_frames_bar():
    scan = cine_of(encoded(LEVEL, np.full((16, 1, 1), 2) * PROFILE), mask=LUMEN)
    scan.kspace[3] += 0.02 * np.sqrt(3) * gaussian(scan.kspace.shape[1:], 5)
    found = linear(scan).measurands
    noisy, quiet = found["flow_rate_frame_3"], found["flow_rate_frame_4"]
    assert line(noisy, "Scatter") / line(noisy, "Receiver") == pytest.approx(3**0.5, rel=0.25)
    assert line(quiet, "Scatter") == 0


@pytest.mark.parametrize("share", [1, 0.6])
def test_no_value_depends_on_the_method_or_the_seed(share):
    wave = np.array([1, 2, 2, 0, 0, -0.2])[:, None, None]
    level, profile, lumen, y, x = body(24, 5)
    sampling = (np.random.default_rng(0).random(y.shape) < share) | (np.hypot(y, x) < 0.2)
    scan = cine_of(encoded(level, wave * profile**0.3 + 0.1 * x), mask=lumen, sampling=sampling)
    first, second = (
        analyse(scan, MriSettings(background_order=1, undersampling_error=False, **own))
        for own in ({"samples": 16}, {"samples": 24, "method": "mc", "seed": 3})
    )
    np.testing.assert_array_equal(first["velocity"], second["velocity"])
    for name, measurand in first.measurands.items():
        assert measurand.value == second.measurands[name].value, name


@pytest.mark.parametrize(("share", "support"), [(0.6, False), (0.2, False), (0.1, True)])
def test_the_aliasing_of_a_zero_filled_image_is_no_tissue(share, support):
    scan, truth = PipeScan(components=0, sampling=share, support=support).simulate()
    result = analyse(scan, MriSettings(recon="direct", method="linear"))
    assert result.findings["static_pixels"] == 0
    assert result.measurands["flow_rate"].std < 0.03 * truth["flow_rate"][0]
