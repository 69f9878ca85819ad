"""The pressure in a vessel against Womersley's solution and repeated noisy scans."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from tests.piv.chain.flows import BLOOD, on_axis, rms, run, scan_of, scores, true_drop, warned
from tests.piv.flows import line
from uqflow.compute.blocks import Runner
from uqflow.core.errors import InputError
from uqflow.fields.origin import Origin
from uqflow.piv import PivSettings, analyse
from uqflow.simulate.vessels import StenosisScan, WomersleyScan
from uqflow.uncertainty.measurand import BudgetLine

CASE = WomersleyScan(shape=(12, 14, 18), diameter=8, tilt=(0.2, 0.1), subpixels=2)
ENDS = (-0.012, 0.012)
TRUE = true_drop(CASE, *ENDS)
QUICK = BLOOD | {"probe": on_axis(CASE, *ENDS), "samples": 8}


@pytest.fixture(scope="module")
def signal():
    return CASE.signal()


@pytest.fixture(scope="module")
def scan(signal):
    return scan_of(CASE, signal)


@pytest.fixture(scope="module")
def result(scan):
    return run(scan, **QUICK | {"samples": 48})


def drop(result):
    return result["pressure_drop"][:, 0]


def test_the_field_holds_womersleys_pressure(result):
    error, ratio, covered = scores(
        result["pressure"], result["pressure_std"], CASE.truth()["pressure"][0]
    )
    assert error < 0.2
    assert 0.8 < ratio < 1.3
    assert covered > 0.92


def test_the_drop_has_its_peak_and_its_mean_in_both_units(result):
    assert rms(drop(result) - TRUE) < 0.03 * TRUE.max()
    curve = true_drop(CASE, *ENDS, np.linspace(0, CASE.period, 400))
    for name, true in (("peak", curve.max()), ("mean", TRUE.mean()), ("lowest", curve.min())):
        found = result.measurands[f"{name}_pressure_drop"]
        assert abs(found.value - true) < 2.5 * found.std
        assert found.details["mmHg"]["value"] == pytest.approx(found.value / 133.322, rel=1e-5)


def test_planes_give_the_drop_too(scan):
    result = run(scan, **BLOOD, plane=on_axis(CASE, *ENDS), samples=8)
    assert rms(drop(result) - TRUE) < 0.03 * TRUE.max()
    assert result["plane_normal"] @ CASE.axis == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize("blur", [0, 0.8])
def test_the_noise_std_is_the_scatter_of_repeated_scans(blur):
    """The components share a reference. With ``blur`` neighbours err alike too, which the scan
    shows by examples; taking that noise as white gives a wrong std."""
    case = StenosisScan(shape=(12, 12, 16), diameter=9, tilt=(0.1, 0), subpixels=1)
    clean, rng = scan_of(case, noise=False), np.random.default_rng(0)

    def noise(count):
        phases = rng.standard_normal((count, 4, *case.shape))
        phases = ndimage.gaussian_filter(phases, (0, 0, blur, blur, blur), mode="wrap")
        return 0.02 * (phases[:, 1:] - phases[:, :1]) / phases.std() / 2**0.5

    std = np.full_like(clean.velocity, 0.02)
    white = replace(clean, velocity_std=std, noise_std=std)
    frames = replace(white, velocity=clean.velocity + noise(300))
    scatter = rms(np.std(run(frames, **BLOOD, steady=True, samples=2)["pressure"], axis=0))
    shown = replace(white, noise_examples=noise(8)) if blur else white
    stated = [rms(run(s, **BLOOD, samples=200)["pressure_noise_std"]) for s in (shown, white)]
    assert stated[0] == pytest.approx(scatter, rel=0.08)
    assert not blur or stated[1] != pytest.approx(scatter, rel=0.15)


def test_the_venc_scales_an_inertial_drop_once_and_a_convective_one_twice(scan):
    origin = Origin("mri-ut", scales=(("velocity", BudgetLine("Venc", "B", 0.02, "1")),))
    peak = run(replace(scan, origin=origin), **QUICK).measurands["peak_pressure_drop"]
    assert line(peak, "Venc") == pytest.approx(0.02 * peak.value, rel=0.05)
    case = StenosisScan(shape=(12, 12, 20), diameter=9, subpixels=1)
    result = run(scan_of(case, origin=origin), **QUICK | {"probe": on_axis(case, -0.015, 0)})
    steady = result.measurands["pressure_drop"]
    assert line(steady, "Venc") == pytest.approx(0.04 * steady.value, rel=0.05)


def test_an_example_error_moves_the_drop_as_that_error_itself_does(scan, result):
    ramp = np.zeros((1, *scan.velocity.shape[1:]))
    ramp[0, 1] = scan.axes[0]
    peak = run(replace(scan, error_examples={"Background": 3 * ramp}), **QUICK).measurands
    moved = run(replace(scan, velocity=scan.velocity + 3 * ramp), **QUICK).measurands
    name = "mean_pressure_drop"
    change = moved[name].value - result.measurands[name].value
    assert line(peak[name], "Background") == pytest.approx(abs(change))


def test_a_std_beyond_the_noise_gets_a_line_of_its_own(scan, result):
    wider = run(replace(scan, velocity_std=2 * scan.noise_std), **QUICK)
    assert line(wider.measurands["peak_pressure_drop"], "Other errors") > 0
    assert rms(wider["pressure_std"]) > 1.1 * rms(result["pressure_std"])


def test_examples_that_fall_a_little_short_of_their_variance_leave_no_other_error(scan):
    examples = {"Undersampling": scan.noise_std[:, None]}
    wider = replace(scan, velocity_std=3**0.5 * scan.noise_std, error_examples=examples)
    assert not any("Other" in name for name in run(wider, **QUICK).findings["field_budget"])


def test_directions_are_applied_and_wrong_ones_are_noticed(scan, result):
    turned = replace(
        scan, velocity=scan.velocity[:, [2, 0, 1]] * np.c_[[1, -1, 1]][..., None, None]
    )
    right = run(turned, **QUICK, directions="z,-x,y")
    assert drop(right) == pytest.approx(drop(result))
    assert not warned(right, "directions")
    assert warned(run(turned, **QUICK), "directions are probably wrong")


def test_aliasing_is_noticed(scan):
    wrapped = (scan.velocity + 0.6) % 1.2 - 0.6
    assert warned(run(replace(scan, velocity=wrapped, venc=np.full(3, 0.6)), **QUICK), "aliased")


@pytest.mark.parametrize("tissue", [0, 1])
def test_without_fluid_the_lumen_is_segmented(tissue):
    case = CASE.model_copy(update={"fluid": False, "tissue": tissue})
    result, true = run(scan_of(case), **QUICK), case.truth()["fluid"][0]
    assert warned(result, "the lumen was found")
    assert np.mean(true[result["fluid"] > 0]) > 0.95
    assert np.mean(result["fluid"][true]) > 0.8
    assert rms(drop(result) - TRUE) < 0.03 * TRUE.max()


def test_a_slice_along_the_vessel_works_and_says_what_it_lacks():
    case = CASE.model_copy(update={"tilt": (0.2, 0.0)})
    whole = scan_of(case)
    fields = ("velocity", "velocity_std", "noise_std", "magnitude", "fluid")
    cut = {name: getattr(whole, name)[..., 6, :, :] for name in fields}
    probes = [point[:2] for point in on_axis(case, *ENDS)]
    result = run(replace(whole, axes=whole.axes[:2], **cut), **BLOOD, probe=probes, samples=48)
    assert warned(result, "A single slice")
    assert rms(drop(result) - TRUE) < 1.5 * rms(result["pressure_drop_std"]) < 0.15 * TRUE.max()


def test_chosen_frames_keep_the_whole_cycles_derivative(scan, result):
    some = run(scan, **QUICK, frames="2:5")
    assert drop(some) == pytest.approx(drop(result)[2:5])
    assert some["t"] == pytest.approx(result["t"][2:5])


def test_a_tap_sets_the_level(scan):
    result = run(scan, **QUICK, tap={"position": QUICK["probe"][0], "pressure": 1e4, "std": 50})
    assert result["probe_pressure"][:, 0] == pytest.approx(1e4, abs=2)
    assert result["probe_pressure_std"][:, 0] == pytest.approx(50, rel=0.02)
    assert result["pressure_drop_std"].max() < 20


def test_the_number_of_workers_changes_nothing(scan, result):
    shared = analyse(scan, PivSettings.parse(QUICK | {"samples": 48}), Runner(3))
    assert np.array_equal(shared["pressure_std"], result["pressure_std"], equal_nan=True)


@pytest.mark.parametrize(
    ("changes", "settings", "cause"),
    [
        ({}, {"density": None}, "give --density"),
        ({}, {"boundary": "bernoulli"}, "set the level with a tap"),
        ({}, {"frame_duration": 40}, "check its unit"),
        ({}, {"directions": "x,y"}, "names 2 components"),
        ({"directions": None}, {}, "give --directions"),
        ({"directions": ("x", "y", "y")}, {}, "no velocity along z"),
        ({"t": None, "period": None}, {}, "give --period"),
        ({"t": np.arange(12.0) ** 2}, {}, "not evenly spaced"),
        ({"fluid": np.zeros(CASE.shape)}, {}, "no lumen"),
        ({"fluid": None, "magnitude": None}, {}, "neither 'fluid' nor 'magnitude'"),
    ],
)
def test_refusals_name_the_cause(scan, changes, settings, cause):
    with pytest.raises(InputError, match=cause):
        run(replace(scan, **changes), **QUICK | settings)
