"""Axes, regions, corrections and budgets."""

from dataclasses import replace

import numpy as np
import pytest

from tests.mri.scans import VENC, pipe_images, pixel_std, scan_of, to_kspace
from uqflow.core.errors import InputError
from uqflow.mri import Measurement, MriSettings, analyse
from uqflow.simulate.mri import PipeScan

LINEAR = MriSettings(method="linear")


def linear(**settings):
    return MriSettings(method="linear", **settings)


def test_axes_in_any_order_with_frames_slices_components_and_regions():
    phase = np.random.default_rng(0).uniform(-0.5, 0.5, (3, 2, 4, 9, 8))
    mask = np.zeros((9, 8), int)
    mask[:4], mask[6:, :3] = 2, 7
    scan = Measurement(
        to_kspace(np.exp(1j * phase)).transpose(4, 2, 0, 3, 1),
        ("kx", "encoding", "frame", "ky", "slice"),
        venc=(1.0, 2.0, 3.0),
        pixel_size=(2e-3, 1e-3),
        noise_std=0.01,
        mask=mask,
    )
    result = analyse(scan, linear(frames="1:", flow_component=2))
    velocity = (phase[1:, :, 1:] - phase[1:, :, :1]) * np.array([1, 2, 3])[:, None, None] / np.pi
    assert result.labels["velocity"].dims == ("frame", "slice", "component", "y", "x")
    np.testing.assert_allclose(result["velocity"], velocity, atol=1e-12)
    flow = np.stack([velocity[:, :, 1, mask == label].sum(-1) for label in (2, 7)], -1) * 2e-6
    np.testing.assert_allclose(result["flow_rate"], flow)
    one, mean = (result.measurands[f"flow_rate_region_7_slice_1{end}"] for end in ("_frame_2", ""))
    assert one.value == pytest.approx(flow[1, 1, 1])
    assert one.std == pytest.approx(np.sqrt(2 * 9) * 2 / np.pi * 0.01 * 2e-6)
    assert (mean.value, mean.std) == pytest.approx((flow[:, 1, 1].mean(), one.std / np.sqrt(2)))
    assert result.warnings == []


def test_the_flow_component_is_never_assumed_silently():
    result = analyse(PipeScan(shape=(16, 16), components=3).simulate()[0], LINEAR)
    assert "--flow-component" in result.warnings[0]


@pytest.mark.parametrize(
    ("cut", "settings", "area", "planes", "warned"),
    [
        (np.s_[2], {}, 5 * 6 * 2 * 3, 1, False),
        (np.s_[:, 1], {}, 4 * 6 * 1 * 3, 1, False),
        (np.s_[:], {}, 5 * 6 * 2 * 3, 4, True),
        (np.s_[:], {"flow_axis": "x"}, 4 * 5 * 1 * 2, 6, False),
    ],
)
def test_cross_sections_in_three_dimensions(cut, settings, area, planes, warned):
    mask = np.zeros((4, 5, 6), bool)
    mask[cut] = True
    kspace = to_kspace(np.full(mask.shape, np.exp(0.5j)), (0, 1, 2))
    scan = Measurement(kspace, ("kz", "ky", "kx"), np.pi, (1, 2, 3), noise_std=0.01, mask=mask)
    result = analyse(scan, linear(**settings))
    assert result["flow_rate"] == pytest.approx(0.5 * area)
    assert result["flow_rate_std"] == pytest.approx(0.01 * area / np.sqrt(mask.sum()))
    assert any(f"its {planes} z planes" in warning for warning in result.warnings) == warned


def test_an_undersampled_volume_with_coils_covers_its_truth():
    scan, truth = PipeScan(shape=(9, 21, 20), coils=3, sampling=0.5).simulate()
    flow = analyse(scan, MriSettings(samples=16, flow_axis="z")).measurands["flow_rate"]
    assert abs(flow.value - truth["flow_rate"][0]) < 3 * flow.std < 0.02 * flow.value


@pytest.mark.parametrize("peak", [5.0, -11.0])
def test_aliasing_is_warned_of_and_unwrapped(peak):
    images, phase, inside = pipe_images((40, 41), peak)
    scan = scan_of(images, noisy=True, mask=inside)
    assert "aliasing" in analyse(scan, LINEAR).warnings[0]
    result = analyse(scan, linear(unwrap=True))
    assert np.abs(result["velocity"] - phase * VENC / np.pi)[inside].max() < 5 * pixel_std(0.02)
    assert result.warnings == []


def test_low_snr_is_warned_of():
    images, _, inside = pipe_images()
    assert "Low SNR" in analyse(scan_of(images, 0.4, mask=inside), LINEAR).warnings[0]


def test_the_background_fit_removes_a_wrapped_plane_and_carries_its_own_noise():
    case = PipeScan(shape=(24, 24), static_ring=True, eddy_phase=7.0, noise="stated")
    scan, truth = case.simulate()
    flow = analyse(scan, linear(background_order=1)).measurands["flow_rate"]
    points = analyse(scan, MriSettings(background_order=1, samples="all"))
    assert abs(flow.value - truth["flow_rate"][0]) < 3 * flow.std
    assert points["flow_rate_std"] == pytest.approx(flow.std, rel=0.01)
    assert points.warnings == []
    scans = (case.model_copy(update={"seed": n}).simulate()[0] for n in range(100))
    scatter = np.std([analyse(each, linear(background_order=1))["flow_rate"] for each in scans])
    assert flow.details["noise_std"] == pytest.approx(scatter, rel=0.2)
    assert flow.std > 1.4 * analyse(scan, LINEAR)["flow_rate_noise_std"]
    assert "more than its noise" in analyse(scan, linear(background_order=0)).warnings[-1]


def test_a_background_fit_without_static_material_is_refused():
    images, _, inside = pipe_images()
    with pytest.raises(InputError, match="static pixels"):
        analyse(scan_of(images, mask=inside), linear(background_order=1))


def test_type_b_terms_have_the_sensitivities_of_plug_flow():
    images, _, inside = pipe_images((60, 60), peak=0, offset=1.0)
    terms = {"venc": {"std": "1 %"}, "pixel_size": {"std": "5 um"}, "mask_edge": {"std": "0.1 mm"}}
    measurands = analyse(scan_of(images, mask=inside), linear(type_b=terms)).measurands
    flow, mean = measurands["flow_rate"], measurands["mean_velocity"]
    shares = [line.contribution / flow.value for line in flow.budget[1:]]
    assert shares == pytest.approx([0.01, 2 * 0.005, 2 * 0.1 / 21], rel=0.03)
    assert [line.contribution / mean.value for line in mean.budget[1:]] == pytest.approx([0.01, 0])


def test_steady_frames_take_their_scatter():
    scan, _ = PipeScan(shape=(16, 16), frames=5).simulate()
    result = analyse(scan, linear(steady=True))
    assert result.measurands["flow_rate"].std == pytest.approx(
        result["flow_rate"].std(ddof=1) / 5**0.5
    )
    assert result.measurands["flow_rate"].dof == pytest.approx(4)


def test_the_sweep_runs_each_percentage_beside_the_full_scan():
    scan, _ = PipeScan(shape=(24, 24)).simulate()
    result = analyse(scan, MriSettings(sweep="20,60,...,100", samples=8))
    assert result["sweep/sampled_share"] == pytest.approx([0.2, 0.6, 1.0], abs=0.002)
    shift = result["sweep/flow_rate_shift"]
    np.testing.assert_allclose(shift, result["sweep/flow_rate"] - result["flow_rate"])
    assert abs(shift[0]) > abs(shift[1]) > shift[2] == 0
    with pytest.raises(InputError, match="fully sampled"):
        analyse(replace(scan, sampling=np.tri(24, dtype=bool)), MriSettings(sweep=[50]))


def test_copied_frames_do_not_average_their_noise_away():
    scan, _ = PipeScan(shape=(16, 16)).simulate()
    copies = replace(scan, kspace=np.stack([scan.kspace] * 3), axes=("frame", *scan.axes))
    flow = analyse(copies, linear(steady=True)).measurands["flow_rate"]
    assert flow.std == pytest.approx(analyse(scan, LINEAR).measurands["flow_rate"].std)
    assert "not independent" in flow.warnings[0]


def test_one_dark_pixel_in_the_mask_is_warned_of():
    images, _, inside = pipe_images((30, 30))
    images[:, 15, 15] *= 0.02
    assert "Low SNR" in analyse(scan_of(images, mask=inside), LINEAR).warnings[0]
