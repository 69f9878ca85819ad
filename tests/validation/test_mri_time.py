"""Cines whose frames have different lines, or whose heartbeats differ, against their truth.

`pytest -s` prints the figures of docs/accuracy.md.
"""

import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.mri.cines import PIXEL, VENC, Cine, lines_by_frame
from tests.mri.scans import gaussian, to_kspace
from tests.validation.misses import TooWideError, require
from uqflow.compute.device import Device
from uqflow.mri import MriSettings, analyse
from uqflow.mri.propagation.frames import scan_of
from uqflow.mri.reconstruction.choice import reconstruct

SCANS = 50


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis))


def cine_and_scan(seed, acceleration):
    """Every other one has a vein with a pulse of its own, and every fourth moves."""
    cine = Cine(seed, vein=seed % 2 == 1, motion=1.0 * (seed % 4 == 3))
    return cine, cine.scan(lines_by_frame(12, 48, acceleration, np.random.default_rng(seed)))


def velocity_of(images):
    """``(frame, y, x)``, from ``(frame, encoding, coil, y, x)``."""
    return np.angle(np.sum(images[:, 1] * images[:, 0].conj(), axis=1)) * VENC / np.pi


def ideal_velocity(cine):
    """What a full scan without noise and background shows."""
    kspace = replace(cine, background=0.0).scan(noisy=False).kspace
    return velocity_of(to_kspace(kspace.conj()).conj())


def relative_errors(result, cine):
    """The error, std and half interval of the stroke volume and of the peak flow rate."""
    truths = {
        "stroke_volume": cine.flow_rates.mean() * 0.9,
        "peak_flow_rate": cine.flow_rates.max(),
    }
    pairs = [(result.measurands[name], truth) for name, truth in truths.items()]
    return [np.array([m.value - true, m.std, np.ptp(m.interval) / 2]) / true for m, true in pairs]


def check(scalars, widest):
    error, std, half = np.moveaxis(scalars, 2, 0)
    covered, ratio = np.mean(abs(error) <= half, axis=0), rms(std, 0) / rms(error, 0)
    print(f"\nvolume, peak: mean error {error.mean(0).round(4)}, RMS {rms(error, 0).round(4)}")
    print(f"covered {covered}, stated over error {ratio.round(2)}, ± {np.median(half, 0).round(3)}")
    assert (covered >= 0.9).all()
    assert np.quantile(half, 0.9) < widest
    require((ratio < 1.5).all(), TooWideError, ratio)


# Twelve scans fix that figure only to 20%, so this case may also pass.
WIDE = pytest.mark.xfail(
    raises=TooWideError, strict=False, reason="the volume's std is 1.6 too wide"
)


@pytest.mark.parametrize("acceleration", [pytest.param(4, marks=WIDE), 8])
def test_volume_peak_and_pixels_are_covered(acceleration):
    scalars, pixels = [], []
    for seed in range(SCANS):
        cine, scan = cine_and_scan(seed, acceleration)
        result = analyse(scan, MriSettings(background_order="auto", samples=12, seed=seed))
        rates = cine.flow_rates
        scalars.append(relative_errors(result, cine))
        systole = np.ix_(rates > 0.4 * rates.max(), cine.mask.ravel())
        error = result["velocity"] - ideal_velocity(cine)
        pixels.append(
            [each.reshape(12, -1)[systole].ravel() for each in (error, result["velocity_std"])]
        )
    error, std = np.hstack(pixels)
    held = np.mean(abs(error) <= 1.96 * std)
    print(f"systolic pixels covered {held:.1%}, stated over error {rms(std) / rms(error):.2f}")
    assert held >= 0.9
    check(scalars, widest=0.1)


def frame_by_frame(scan):
    scans = (scan_of(scan, 0, frame) for frame in range(12))
    return np.array([reconstruct(each, MriSettings(), Device()).image for each in scans])


def across_frames(scan):
    result = analyse(scan, MriSettings(samples=2, undersampling_error=False))
    return (result["image_real"] + 1j * result["image_imag"])[:, :, None]


def bart_with_time(scan, cine):
    """With the true coil sensitivities, which the others have to estimate."""
    maps = cine.maps[:, 1::3, 1::3] / np.linalg.norm(cine.maps[:, 1::3, 1::3], axis=0)
    for name, values, dims in (
        ("k", scan.kspace.swapaxes(0, 1), "48 48 1 4 1 1 1 1 1 1 12 2"),
        ("s", maps, "48 48 1 4"),
    ):
        values.astype(np.complex64).tofile(f"{name}.cfl")
        Path(f"{name}.hdr").write_text(f"# Dimensions\n{dims}\n")
    command = "bart pics -S -i 100 -R T:1024:0:0.02 -R T:3:0:0.002 k s x"
    subprocess.run(command.split(), check=True, capture_output=True)
    return np.fromfile("x.cfl", np.complex64).reshape(2, 12, 1, 48, 48).swapaxes(0, 1)


@pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")
@pytest.mark.parametrize("acceleration", [4, 8])
def test_it_beats_total_variation_in_time_and_single_frames(acceleration, tmp_path, monkeypatch):
    """The plain sum over the mask, without a background, against that of a full scan."""
    monkeypatch.chdir(tmp_path)
    errors = []
    for seed in range(SCANS // 5):
        cine = replace(cine_and_scan(seed, acceleration)[0], background=0.0)
        scan = cine.scan(lines_by_frame(12, 48, acceleration, np.random.default_rng(seed)))
        images = across_frames(scan), bart_with_time(scan, cine), frame_by_frame(scan)
        full, *found = (
            v[:, cine.mask].sum(axis=1) for v in (ideal_velocity(cine), *map(velocity_of, images))
        )
        errors.append(
            [[each.sum() / full.sum() - 1, each.max() / full.max() - 1] for each in found]
        )
    ours, *others = rms(errors, 0)
    print(f"\nerror of volume, peak: {ours.round(4)}; BART, single frames {np.round(others, 4)}")
    assert (ours <= np.min(others, axis=0)).all()


def test_the_noise_and_its_ties_between_frames_are_those_of_repeated_scans():
    cine = Cine(1, background=0.0)
    clean = cine.scan(lines_by_frame(12, 48, 8, np.random.default_rng(1)), noisy=False)

    def scan(seed):
        noise = gaussian(clean.kspace.shape, seed) * clean.sampling / cine.snr
        return replace(clean, kspace=clean.kspace + noise)

    found = np.array([velocity_of(across_frames(scan(n)))[:, cine.mask] for n in range(SCANS)])
    flows, stated = found.sum(axis=2) * PIXEL**2, analyse(scan(0), MriSettings(samples=48))
    ratios = [
        rms(stated["velocity_noise_std"][:, cine.mask]) / rms(found.std(axis=0, ddof=1)),
        rms(stated["flow_rate_noise_std"]) / rms(flows.std(axis=0, ddof=1)),
        stated.measurands["flow_rate"].details["noise_std"] / flows.mean(axis=1).std(ddof=1),
    ]
    print(f"\nstated over scatter for pixels, frames and their mean: {np.round(ratios, 2)}")
    assert ratios == pytest.approx([1, 1, 1], abs=0.3)


@pytest.mark.parametrize(("variation", "interleaved"), [(0.1, False), (0.2, False), (0.1, True)])
def test_unequal_beats_are_covered(variation, interleaved):
    """Twelve beats of four lines each. The truth is the mean of the beats."""
    scalars = []
    for seed in range(SCANS):
        cine = Cine(seed, coils=1, vein=seed % 2 == 1)
        factors = variation * np.random.default_rng(seed).normal(size=12)
        beats = (np.tile if interleaved else np.repeat)(1 + factors - factors.mean(), 4)
        result = analyse(
            cine.scan(beats=beats), MriSettings(background_order="auto", method="linear")
        )
        scalars.append(relative_errors(result, cine))
    check(scalars, widest=0.15)
