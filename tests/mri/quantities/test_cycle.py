"""A cycle's volumes and peaks, against their sums and against repeated noise."""

import numpy as np
import pytest

from tests.mri.scans import VENC, body, cine_of, encoded, flow_of, holds, line, linear, pixel_std
from uqflow.mri.flow.correlation import Correlation
from uqflow.mri.quantities.peak import find_peak
from uqflow.simulate.mri import CineScan

LEVEL, PROFILE, LUMEN, _, _ = body(24, 5)
WAVE = np.array([0.5, 2.0, 1.2, 0.4, -0.5, -0.3, 0.1, 0.2])


def cine(wave=WAVE, offset=0.0, **options):
    images = encoded(LEVEL, wave[:, None, None] * PROFILE + offset)
    return cine_of(images, **({"mask": LUMEN} | options))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_six_measurands(sign):
    found, unit = linear(cine(sign * WAVE)).measurands, flow_of(PROFILE)
    truth = {
        "stroke_volume": sign * unit * 3.6 / 8,
        "forward_volume": unit * 4.4 / 8,
        "backward_volume": unit * 0.8 / 8,
        "regurgitant_fraction": 0.8 / 4.4,
        "peak_flow_rate": sign * unit * 2,
        "peak_velocity": sign * 2 * VENC / np.pi,
    }
    for name, value in truth.items():
        assert holds(found[name], value, 0.04), name
    noise = pixel_std(0.02) * 1e-6 * np.sqrt(LUMEN.sum())
    assert found["stroke_volume"].std == pytest.approx(noise / np.sqrt(8), rel=0.02)
    assert found["backward_volume"].std == pytest.approx(noise * np.sqrt(2) / 8, rel=0.1)


def test_errors_that_all_frames_share_do_not_average_out():
    found = linear(cine(offset=0.08), type_b={"venc": {"std": "1 %"}}).measurands
    volume, frame = found["stroke_volume"], found["flow_rate_frame_3"]
    assert line(volume, "Velocity encoding") == pytest.approx(0.01 * volume.value)
    assert line(volume, "not removed") == pytest.approx(flow_of(0.08 * LUMEN), rel=0.1)
    assert line(volume, "model error") == pytest.approx(line(frame, "model error"))
    assert line(found["regurgitant_fraction"], "Velocity encoding") < 1e-9
    assert holds(found["regurgitant_fraction"], 0.8 / 4.4, 0.7)


def test_uneven_times_and_a_mask_for_each_frame():
    times = np.array([0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9])
    moving = np.array([np.roll(PROFILE, frame // 2, axis=1) for frame in range(8)])
    phase = WAVE[:, None, None] * moving
    images = encoded(np.where(moving > 0, 1, 0.5)[:, None], phase)
    result, rates = linear(cine_of(images, t=times, mask=moving > 0)), flow_of(phase)
    volume = np.trapezoid([*rates, rates[0]], [*times, 1])
    assert holds(result.measurands["stroke_volume"], volume, 0.03)
    np.testing.assert_allclose(result["flow_rate"], rates, atol=4 * result["flow_rate_std"].max())


def test_frames_that_end_before_the_next_trigger_leave_a_line():
    volume = linear(cine(dt=0.1)).measurands["stroke_volume"]
    assert line(volume, "Unmeasured") == pytest.approx(0.2 * 0.3 * flow_of(PROFILE) / 12**0.5, 0.1)


def test_part_of_a_cycle_has_no_stroke_volume():
    result = linear(cine(), frames="1:5")
    assert "stroke_volume" not in result.measurands
    assert "--frames leaves out" in result.warnings[0]


def test_noise_in_a_still_diastole_is_no_backflow():
    wave = np.array([1.0, 2.0, 1.0] + [0.0] * 21)
    back = linear(cine(wave, mask=LUMEN)).measurands["backward_volume"]
    noise = pixel_std(0.02) * 1e-6 * np.sqrt(LUMEN.sum())
    assert back.details["noise_bias_removed"] == pytest.approx(0.4 * noise * 21 / 24, rel=0.25)
    assert back.value < 2 * back.std


def test_the_overshoot_of_ringing_is_in_the_peaks_budget():
    case = CineScan(shape=(32, 32), frames=6, diameter=0.22, profile="blunt", subpixels=4, snr=200)
    scan, truth = case.simulate()
    peak = linear(scan, background_order=1).measurands["peak_velocity"]
    assert peak.value - truth["peak_velocity"][0] > 5 * peak.details["noise_std"]
    assert holds(peak, truth["peak_velocity"][0], 0.12)
    assert line(linear(cine()).measurands["peak_velocity"], "Ringing") == 0


def test_the_peak_of_plug_flow_is_not_that_of_its_noise():
    rng, pixels, ones = np.random.default_rng(0), np.arange(64), np.ones((2, 64))
    peaks = [
        find_peak(50 + rng.normal(size=(2, 64)), ones, ones > 0, pixels, (1, 8, 8), Correlation())
        for _ in range(20)
    ]
    assert np.mean([peak.measured for peak in peaks]) == pytest.approx(52.6, abs=0.3)
    errors = np.array([peak.estimate.value - 50 for peak in peaks])
    assert abs(errors.mean()) < 0.4
    # The data cannot tell a flat top from one with bumps below the noise, so the std errs high.
    assert 1 < np.mean([peak.estimate.std for peak in peaks]) / errors.std() < 2


def test_lost_frames_widen_the_volume_and_are_warned_of():
    times = np.arange(12) / 12
    pulse = 0.2 + 2 * np.exp(-(((times - 0.3) / 0.1) ** 2))
    images, kept = encoded(LEVEL, pulse[:, None, None] * PROFILE), np.r_[:3, 5:12]
    result = linear(cine_of(images[kept], mask=LUMEN, t=times[kept]))
    volume, truth = result.measurands["stroke_volume"], pulse.mean() * flow_of(PROFILE)
    assert volume.value < 0.75 * truth < truth < volume.interval[1]
    assert result.measurands["peak_flow_rate"].interval[1] > pulse.max() * flow_of(PROFILE)
    assert line(result.measurands["regurgitant_fraction"], "Unmeasured") > 0.1
    assert "2 of the cycle's frames are missing" in result.warnings[0]


@pytest.mark.parametrize(("slip", "unit"), [({"pixel_size": 1.0}, "mm"), ({"venc": 100}, "cm/s")])
def test_a_slip_of_the_unit_is_named(slip, unit):
    result = linear(cine(), **slip)
    assert f"{unit} was meant" in result.warnings[0]
    assert result.level_of(result.warnings[0]) == "serious"
