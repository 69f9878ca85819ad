"""The pressure in a vessel against Womersley's solution and repeated noisy scans."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from tests.piv.chain.flows import (
    BLOOD,
    RECEIVER_NOISE,
    assert_identity_gives_the_std,
    on_axis,
    rms,
    run,
    scan_of,
    scores,
    true_drop,
    warned,
)
from tests.piv.flows import line
from uqflow import propagate
from uqflow.compute.blocks import Runner
from uqflow.core.errors import InputError
from uqflow.fields.origin import Origin
from uqflow.piv import PivSettings, analyse
from uqflow.simulate.vessels import StenosisScan, WomersleyScan
from uqflow.uncertainty.field_error import FieldError
from uqflow.uncertainty.forms import Stored
from uqflow.uncertainty.source import Source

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
    states; taking that noise as white gives a wrong std."""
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
    shown = replace(
        white,
        errors=(replace(RECEIVER_NOISE, form=replace(RECEIVER_NOISE.form, length=2**0.5 * blur)),),
    )
    stated = [rms(run(s, **BLOOD, samples=200)["pressure_noise_std"]) for s in (shown, white)]
    assert stated[0] == pytest.approx(scatter, rel=0.08)
    assert not blur or stated[1] != pytest.approx(scatter, rel=0.15)


def with_error(scan, source, form, **stored):
    return replace(scan, errors=(*scan.errors, FieldError(source, form)), stored=stored)


def test_the_venc_scales_an_inertial_drop_once_and_a_convective_one_twice(scan):
    venc = Source("venc", "Venc", input_std=0.02), Stored.proportional({"velocity": 0.02})
    peak = run(with_error(scan, *venc), **QUICK).measurands["peak_pressure_drop"]
    assert line(peak, "Venc") == pytest.approx(0.02 * peak.value, rel=0.05)
    case = StenosisScan(shape=(12, 12, 20), diameter=9, subpixels=1)
    result = run(with_error(scan_of(case), *venc), **QUICK | {"probe": on_axis(case, -0.015, 0)})
    steady = result.measurands["pressure_drop"]
    assert line(steady, "Venc") == pytest.approx(0.04 * steady.value, rel=0.05)


def test_the_voxels_size_scales_an_inertial_drop_once_and_the_density_all_of_it(scan):
    origin = Origin("mri-ut", scales=(("length", Source("pixel_size", "Pixel", input_std=0.02)),))
    result = run(replace(scan, origin=origin), **QUICK, type_b={"density": {"std": "1%"}})
    peak = result.measurands["peak_pressure_drop"]
    assert line(peak, "Pixel") == pytest.approx(0.02 * peak.value, rel=0.15)
    assert line(peak, "Density") == pytest.approx(0.01 * peak.value)


def with_ramp(scan, source):
    ramp = np.zeros(scan.velocity.shape[1:])
    ramp[1] = 3 * scan.axes[0]
    return with_error(
        scan, source, Stored({"velocity": "ramp"}), ramp=(ramp, ("component", *"zyx"))
    )


def test_a_stored_error_moves_the_drop_as_that_error_itself_does(scan, result):
    flawed, name = with_ramp(scan, Source("background", "Background")), "mean_pressure_drop"
    moved = run(replace(scan, velocity=scan.velocity + flawed.lazy("ramp")), **QUICK).measurands
    change = moved[name].value - result.measurands[name].value
    stated = line(run(flawed, **QUICK).measurands[name], "Background")
    assert stated == pytest.approx(abs(change), rel=1e-4)


def test_rewording_every_label_changes_no_number(scan):
    flawed = with_ramp(scan, Source("background", "Background phase"))
    pairs = zip(flawed.errors, ("Thermal jitter", "Noise of the eddy currents"), strict=True)
    reworded = tuple(replace(e, source=replace(e.source, label=label)) for e, label in pairs)
    first, second = run(flawed, **QUICK), run(replace(flawed, errors=reworded), **QUICK)
    assert all(np.array_equal(first[name], second[name], equal_nan=True) for name in first)
    for name, measurand in first.measurands.items():
        assert measurand.interval == second.measurands[name].interval


def test_the_stored_sources_give_each_std_and_the_correlation_between_voxels_and_frames(scan):
    ends = [
        tuple(axis[index] for axis, index in zip(scan.axes, at, strict=True))
        for at in ((4, 6, 6), (14, 8, 6))
    ]
    result = run(scan, **QUICK | {"probe": ends})
    assert_identity_gives_the_std(result, ["pressure", "u", "v", "w"], 1e-4)
    mean = propagate(
        lambda f: np.mean(f["pressure"][:, 6, 6, 4] - f["pressure"][:, 6, 8, 14]), result
    )
    assert mean.std == pytest.approx(result.measurands["mean_pressure_drop"].std, rel=0.05)


def test_the_velocitys_std_is_that_of_the_divergence_free_field(scan, signal, result):
    other = run(scan_of(CASE.model_copy(update={"seed": 1}), signal), **QUICK)
    assert rms(result["v_std"]) == pytest.approx(rms(result["v"] - other["v"]) / 2**0.5, rel=0.03)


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
