"""A whole frame on a device that refuses NumPy, and what passes between it and the host."""

import numpy as np
import pytest

from tests.mri.phantoms import body_scan, pattern
from tests.strict_device import StrictDevice, counted_traffic
from uqflow.mri import MriSettings, analyse
from uqflow.mri.acquisition import receiver
from uqflow.mri.corrections.partial_volume import Cut, Verdict
from uqflow.mri.propagation import effort, frames

SHAPE = (16, 18)
NOISE_ONLY = {"undersampling_error": False}
LINES = pattern(SHAPE, 0.6, "lines", centre=5)


def on_device(monkeypatch, scan, **settings):
    with monkeypatch.context() as patch, counted_traffic() as traffic:
        patch.setattr(frames, "open_device", lambda name: StrictDevice())
        return analyse(scan, MriSettings(**settings)), traffic


@pytest.mark.parametrize(
    ("coils", "sampling", "large", "settings"),
    [
        (2, None, False, {"method": "mc", "samples": 7, "pixel": [(8, 8)]}),
        (2, None, False, {"method": "linear", "pixel": [(8, 8)]}),
        (2, None, True, {}),
        (
            1,
            LINES,
            False,
            {"recon": "fixed-point", "sigma_points": "axis", "samples": 7} | NOISE_ONLY,
        ),
        (2, pattern(SHAPE, 0.5, "points", centre=3), True, {}),
        (2, LINES, True, {}),
    ],
)
def test_the_device_gives_the_cpus_results(monkeypatch, coils, sampling, large, settings):
    monkeypatch.setattr(receiver, "_LARGE", 1 if large else 2**30)
    monkeypatch.setattr(effort, "_POOLED_WORK", 1)
    monkeypatch.setattr(effort, "AMPLE_PATTERNS", 1)
    # The wall is fitted on the host, and in so few voxels its fit amplifies rounding.
    monkeypatch.setattr(Cut, "verdict", lambda *_: Verdict())
    scan, _, lumen = body_scan(SHAPE, coils, sampling, 2, directions="y,z")
    found, expected = (
        on_device(monkeypatch, scan, **settings)[0],
        analyse(scan, MriSettings(**settings)),
    )
    for name in ("velocity", "velocity_std", "magnitude_std"):
        np.testing.assert_allclose(
            found[name][..., lumen[0]], expected[name][..., lumen[0]], rtol=0.01, atol=1e-5
        )
    np.testing.assert_allclose(found["flow_rate_std"], expected["flow_rate_std"], rtol=0.01)


@pytest.mark.parametrize(("sampling", "method"), [(LINES, "ut"), (None, "mc")])
def test_transfers_and_waits_do_not_grow_with_the_points(monkeypatch, sampling, method):
    """The stand-in takes 5 points at a time, so these are 4 and 7 batches."""
    scan, *_ = body_scan(SHAPE, 1, sampling)
    few, many = (
        on_device(monkeypatch, scan, method=method, samples=n, max_iterations=6, **NOISE_ONLY)[1]
        for n in (20, 35)
    )
    assert (many.puts, many.gets, many.waits) == (few.puts, few.gets, few.waits)
    per_point = (many.bytes_put + many.bytes_got - few.bytes_put - few.bytes_got) / 15
    assert per_point <= 24  # which point it is, and the two regions' scalars


def test_a_large_frame_moves_about_its_input_and_its_result(monkeypatch):
    monkeypatch.setattr(receiver, "_LARGE", 1)
    monkeypatch.setattr(effort, "_POOLED_WORK", 1)
    monkeypatch.setattr(effort, "AMPLE_PATTERNS", 1)
    shape = (10, 16, 16)
    sampling = pattern(shape, 0.5, "lines", centre=5)
    scan, *_ = body_scan(shape, 8, sampling, 3, directions="x,y,z")
    result, traffic = on_device(monkeypatch, scan, max_iterations=5)
    maps = ("image_real", "image_imag", "image_variance", "magnitude_std", "velocity_noise_std")
    kept = (*maps, "velocity_own_error_std", "errors/noise", "errors/reconstruction")
    assert traffic.bytes_put < 1.1 * scan.kspace.nbytes
    assert traffic.bytes_got < 1.05 * sum(4 * result[name].size for name in kept)
