"""The shortcuts of a large scan, tried on small ones by lowering the threshold."""

from dataclasses import replace

import numpy as np
import pytest

from tests.mri.phantoms import body_scan, pattern
from uqflow.compute.blocks import Runner
from uqflow.mri import MriSettings, analyse
from uqflow.mri.acquisition import receiver
from uqflow.mri.propagation import effort

NOISE_ONLY = MriSettings(undersampling_error=False)
MANY = NOISE_ONLY.model_copy(update={"samples": 200})


@pytest.fixture(autouse=True)
def every_scan_is_large(monkeypatch):
    monkeypatch.setattr(receiver, "_LARGE", 1)
    monkeypatch.setattr(effort, "_POOLED_WORK", 1)


def test_pooled_maps_have_the_precision_that_they_state():
    scan, _, lumen = body_scan((48, 48), 1, pattern((48, 48), 0.4, "points"), snr=40)
    few, many = analyse(scan, NOISE_ONLY), analyse(scan, MANY)
    assert (few.findings["points"], many.findings["points"]) == (8, 200)
    assert few.settings["samples"] is None
    for name in ("velocity_noise_std", "magnitude_std"):
        ratios = np.log(few[name] / many[name])[0][lumen[0]]
        assert abs(ratios.mean()) < 0.06
        assert np.sqrt(np.mean(ratios**2)) == pytest.approx(few.findings["std_precision"], rel=0.35)
    np.testing.assert_allclose(few["flow_rate_noise_std"], many["flow_rate_noise_std"], rtol=0.15)


def test_one_adjoint_solve_serves_all_components():
    scan, *_ = body_scan((24, 24), 1, pattern((24, 24), 0.5, "points"), 3, directions="x,y,z")
    quick, exact = (
        analyse(scan, NOISE_ONLY.model_copy(update={"method": m})) for m in ("ut", "linear")
    )
    name = "mean_velocity_noise_std"
    np.testing.assert_allclose(quick[name], exact[name], rtol=0.1)
    assert "histogram" in quick.measurands["flow_rate_region_1"].details


@pytest.mark.parametrize("pixel", [[], [(9, 9)]])
def test_a_full_scan_needs_no_points(pixel):
    scan, _, lumen = body_scan((20, 24), 3, components=3, directions="x,y,z")
    closed = analyse(scan, MriSettings(pixel=pixel))
    points = analyse(scan, MriSettings(samples=1500))
    assert closed.findings["points"] == 0
    ratios = (closed["velocity_std"] / points["velocity_std"])[0][:, lumen[0]]
    assert ratios.mean() == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(
        closed["flow_rate_noise_std"], points["flow_rate_noise_std"], rtol=0.06
    )


def test_compression_drops_coils_and_keeps_the_velocity(monkeypatch):
    scan, _, lumen = body_scan((24, 24), 12, pattern((24, 24), 0.5, "lines"))
    fewer = analyse(scan, NOISE_ONLY)
    monkeypatch.setattr(receiver, "_compression", lambda centre, share: np.eye(len(centre)))
    every = analyse(scan, NOISE_ONLY)
    assert fewer.findings["virtual_coils"] < 10
    assert "virtual_coils" not in every.findings
    moved = (fewer["velocity"] - every["velocity"]) / every["velocity_noise_std"]
    assert np.sqrt(np.mean(moved[0][lumen[0]] ** 2)) < 0.5


def test_a_frame_is_the_same_alone_in_threads_or_beside_a_broken_one():
    scan, *_ = body_scan((24, 24), 2, pattern((24, 24), 0.5, "lines"), frames=3)
    whole = analyse(scan, NOISE_ONLY, Runner(2))
    broken = replace(
        scan, kspace=scan.kspace * np.array([1, np.nan, 1], "f4")[:, None, None, None, None]
    )
    alone = analyse(broken, NOISE_ONLY.model_copy(update={"frames": "2:3"}))
    for name in ("velocity", "velocity_noise_std"):
        np.testing.assert_array_equal(alone[name][0], whole[name][2])


def test_spare_workers_share_a_frame_and_change_nothing():
    scan, *_ = body_scan((24, 24), 2, pattern((24, 24), 0.5, "lines"))
    one, three = (analyse(scan, runner=Runner(workers)) for workers in (1, 3))
    for name in ("velocity_std", "flow_rate_std"):
        np.testing.assert_array_equal(one[name], three[name])


def test_first_order_without_a_region_has_no_empty_stage():
    scan, *_ = body_scan((24, 24), 1, pattern((24, 24), 0.5, "lines"))
    counts = []
    runner = Runner(progress=lambda status: counts.append(status.count))
    analyse(replace(scan, mask=None), MriSettings(method="linear", samples=8), runner)
    assert min(counts) > 0
