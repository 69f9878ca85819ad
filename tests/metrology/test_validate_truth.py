from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from tests.metrology.made_up import measurand, read_json, save_result, save_truth
from uqflow.validation.particles import match_particles


@pytest.fixture
def validate(uqflow):
    def run(*flags, status=0):
        fixed = ("--truth", "truth.h5", "-o", "out.json", "--no-report", "--overwrite")
        outcome = uqflow("validate", "result.h5", *fixed, *flags, status=status)
        return outcome.stderr if status else read_json("out.json")

    return run


def save_scan(stated=1.0, frames=slice(1, 4)):
    """Errors of 0.01 m/s in a disc of fluid, and nonsense around it."""
    rng, fluid = np.random.default_rng(0), np.hypot(*np.mgrid[-32:32, -32:32]) < 25
    true = rng.normal(size=(5, 64, 64))
    truth = {"velocity": (100 * true, "cm/s"), "fluid": (fluid, "1"), "flow_rate": (1.0, "m3 s-1")}
    save_truth(truth)
    velocity = np.where(fluid, true + rng.normal(0, 0.01, true.shape), 9)[frames]
    fields = {"velocity": velocity, "velocity_std": np.full_like(velocity, 0.01 * stated)}
    save_result(
        {name: (values, "frame,y,x", "m s-1") for name, values in fields.items()},
        settings={"frames": "1:4"},
        measurands={"flow_rate": measurand(1.3, 0.1)},
    )
    return 3 * fluid.sum()


@pytest.mark.parametrize(
    ("stated", "within_95", "verdict"),
    [
        (1, 0.95, "consistent"),
        (0.5, 0.673, "too small"),
        (1.3, 0.989, "consistent"),
        (2, 1, "too large"),
    ],
)
def test_a_field_is_judged_inside_the_fluid_and_the_chosen_frames(
    validate, stated, within_95, verdict
):
    count = save_scan(stated)
    summary = validate()
    velocity = summary["quantities"]["velocity"]
    assert (velocity["count"], velocity["verdict"]) == (count, verdict)
    assert (velocity["rms_error"], velocity["ratio"]) == approx((0.01, 1 / stated), rel=0.03)
    assert velocity["coverage_95"]["achieved"] == approx(within_95, abs=0.015)
    assert velocity["factor"] == approx(1 / stated, rel=0.04)
    assert ["by a factor of" in w for w in summary["warnings"]] == [True] * (
        verdict != "consistent"
    )
    assert (velocity["relative_interval_score"] > 1.5) == (verdict != "consistent")
    flow_rate = summary["measurands"]["flow_rate"]
    assert (flow_rate["en"], flow_rate["covered"]) == (approx(3 / 1.96, 1e-4), False)


def test_the_page_and_the_table(uqflow):
    save_scan()
    assert "consistent" in uqflow("validate", "result.h5", "--truth", "truth.h5").stdout
    assert Path("result.validation-truth.html").read_text("utf-8").count("data:image/png") == 2
    assert read_json("result.validation-truth.json")["truth"] == "truth.h5"


def save_pressure(extra=None, **parts):
    y, x = np.arange(20.0), np.arange(30.0)
    true = 100 + 2 * x + 3 * y[:, None]
    true[5:8, 5:8] = np.nan
    save_truth({"pressure": (true, "Pa")})
    pressure = true + np.random.default_rng(0).normal(size=true.shape)
    pressure -= np.nanmean(pressure)
    fields = {"pressure": pressure, "pressure_std": 1 + 0 * true}
    fields |= {name: pressure + shift for name, shift in (extra or {}).items()}
    grid = {"x": (x, "x", "m"), "y": (y, "y", "m")}
    save_result(grid | {name: (v, "y,x", "Pa") for name, v in fields.items()}, **parts)
    return np.nanmean(true)


def test_pressure_is_judged_about_its_own_reference(validate):
    probe = measurand(0, 1, "Pa", details={"position": [10.5, 2.25]})
    mean = save_pressure(findings={"pressure_reference": "mean"}, measurands={"probe": probe})
    summary = validate()
    assert summary["quantities"]["pressure"]["ratio"] == approx(1, abs=0.06)
    assert summary["measurands"]["probe"]["reference"] == approx(100 + 21 + 6.75 - mean)
    save_pressure()
    absolute = validate()["quantities"]["pressure"]
    assert absolute["mean_error"] == approx(-mean, abs=0.2) and absolute["effective_count"] < 2
    assert absolute["verdict"] == "too small"


def save_refined(shift, **parts):
    """A result on a mesh twice as fine as its truth, 0.5 Pa too high in its first column."""
    y, x = np.arange(9) / 2, np.arange(13) / 2
    true = x + 10 * y[:, None]
    save_truth({"pressure": (true[::2, ::2], "Pa")})
    fields = {"pressure": true + shift + 0.5 * (x == 0), "pressure_std": np.ones_like(true)}
    grid = {"x": (x, "x", "m"), "y": (y, "y", "m")}
    save_result(grid | {name: (v, "y,x", "Pa") for name, v in fields.items()}, **parts)


@pytest.mark.parametrize(("tap_std", "error"), [(0, 0.5 / 7), (1, 7 + 0.5 / 7)])
def test_an_exact_tap_is_a_convention_and_an_uncertain_one_a_measurement(validate, tap_std, error):
    settings = {"refine": 2, "tap": {"position": [2.5, 1], "std": tap_std}}
    save_refined(7, findings={"pressure_reference": "tap"}, settings=settings)
    pressure = validate()["quantities"]["pressure"]
    assert (pressure["count"], pressure["mean_error"]) == (35, approx(error))


def test_separate_regions_have_a_level_each(validate):
    shift = np.array([7] * 4 + [np.nan] + [-30] * 8)
    save_refined(shift, findings={"pressure_reference": "mean"}, settings={"refine": 2})
    summary = validate()
    assert summary["quantities"]["pressure"]["rms_error"] == approx(0.25 / 3**0.5)
    assert "at 5 of 35 points" in summary["warnings"][0]


def test_a_few_gross_errors_are_flagged(validate):
    errors = np.random.default_rng(0).normal(size=(50, 50))
    errors[::25, ::25] = 40
    save_truth({"velocity": (np.zeros((50, 50)), "m s-1")})
    fields = {"velocity": errors, "velocity_std": np.ones((50, 50))}
    save_result({name: (values, "y,x", "m s-1") for name, values in fields.items()})
    assert "far outside" in validate()["warnings"][0]


def test_a_simulated_scan_through_the_real_commands(uqflow, validate):
    uqflow("simulate", "mri-pipe", "--shape", "32,32", "--frames", "3", "-o", "truth.h5")
    flags = ("--method", "linear", "--frames", "1:", "--no-report", "--workers", "1")
    uqflow("mri-ut", "truth.h5", "-o", "result.h5", *flags)
    summary = validate()
    assert summary["quantities"]["velocity"]["ratio"] == approx(1, abs=0.1)
    assert summary["quantities"]["flow_rate"]["count"] == 2
    assert abs(summary["measurands"]["flow_rate"]["en"]) < 2


def test_stated_intervals_beat_the_standard_uncertainty(validate):
    parts = {"findings": {"pressure_reference": "mean"}, "settings": {"coverage": 0.95}}
    save_pressure({"pressure_lower": 0, "pressure_upper": 9}, **parts)
    assert validate()["quantities"]["pressure"]["coverage_95"]["achieved"] == approx(0.5, abs=0.05)


def test_particles_are_matched_and_ghosts_are_counted(validate):
    rng, count, std = np.random.default_rng(0), 1500, np.array([1e-5, 1e-5, 2e-5])
    first = rng.uniform(0, 0.05, (count, 3))
    true, frame = np.concatenate([first, first + 3e-4]), np.repeat([0, 1], count)
    start = np.arange(count)
    save_truth(
        {
            "particles/frame": (frame, "1"),
            "particles/position": (true, "m"),
            "vectors/start": (start, "1"),
            "vectors/end": (start + count, "1"),
            "vectors/velocity": (np.full((count, 3), 3e-4), "m s-1"),
            "pixel_size": (1.5e-4, "m"),
        }
    )
    found = true + rng.normal(0, std * [1, 1, 2], true.shape)
    found[:300] += 1  # ghosts
    end = start + count
    end[-2:] = end[:-3:-1]  # wrong links
    order = rng.permutation(2 * count)
    row = np.argsort(order)
    fields = {
        "particles/frame": (frame[order], "particle", "1"),
        "particles/position": (found[order], "particle,axis", "m"),
        "particles/position_std": (np.tile(std, (2 * count, 1)), "particle,axis", "m"),
        "vectors/start": (row[start], "vector", "1"),
        "vectors/end": (row[end], "vector", "1"),
        "vectors/velocity": (found[end] - found[start], "vector,axis", "m s-1"),
        "vectors/velocity_std": (np.tile(std * 2**0.5, (count, 1)), "vector,axis", "m s-1"),
    }
    save_result(fields, method="ptv-uq")
    summary = validate("--match-radius", "0.25 mm")
    assert summary["matching"]["particles"] == {"found": 3000, "true": 3000, "matched": 2700}
    assert summary["matching"]["vectors"]["matched"] == 1198
    for name in ("position", "velocity"):
        ratios = [summary["quantities"][f"{name}_{axis}"]["ratio"] for axis in "xyz"]
        assert ratios == approx([1, 1, 2], rel=0.06)
    assert any("10.0% of the particles" in warning for warning in summary["warnings"])
    assert any("--match-radius" in w for w in validate("--match-radius", "30 µm")["warnings"])


def test_a_true_particle_pairs_once_and_only_in_its_frame():
    position = np.array([[0.5, 0, 0], [0.1, 0, 0], [0, 0, 0], [np.nan, 0, 0]])
    partner = match_particles(np.array([0, 0, 1, 0]), position, np.zeros(1), np.zeros((1, 3)), 1.0)
    assert partner.tolist() == [-1, 0, -1, -1]


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ({}, "no /truth"),
        ({"pressure": (np.zeros((4, 4)), "Pa")}, "none of velocity"),
        ({"velocity": (np.zeros((5, 32, 32)), "m s-1")}, "(5, 32, 32)"),
        ({"velocity": (np.zeros((5, 64, 64)), "Pa")}, "cannot be converted"),
    ],
)
def test_another_experiments_truth_is_refused(validate, truth, message):
    save_scan()
    save_truth(truth)
    error = validate(status=2)
    assert message in error and "truth.h5" in error


def test_another_file_of_the_same_shape_is_flagged(validate):
    save_scan()
    save_truth({"flow_rate": (1.3, "m3 s-1")})
    assert "not the very file" in validate()["warnings"][0]


@pytest.mark.parametrize("whole", [False, True])
def test_only_a_std_of_noise_alone_is_excused(validate, whole):
    save_truth({"velocity": (np.zeros((4, 4)), "m s-1")})
    sizes = {"velocity": 1, "velocity_std": 5} | ({"velocity_noise_std": 3} if whole else {})
    fields = {name: (np.full((4, 4), size, float), "y,x", "m s-1") for name, size in sizes.items()}
    save_result(fields, findings={"sampled_share": 0.3})
    summary = validate()
    (velocity,) = summary["quantities"].values()
    assert (velocity["ratio"], velocity["rms_noise_uncertainty"]) == (0.2, 3 if whole else None)
    assert any("noise only" in note for note in summary["notes"]) != whole


def test_the_mean_pressure_is_held_against_the_mean_of_the_true_frames(validate):
    true = np.random.default_rng(0).normal(100, 5, (6, 4, 5))
    save_truth({"pressure": (true, "Pa")})
    found = true[2:] - true[2:].mean(axis=(1, 2), keepdims=True)
    error = 0.1 * (-1) ** np.arange(20).reshape(4, 5)
    fields = {"pressure": (found, "t,y,x"), "mean_pressure": (found.mean(axis=0) + error, "y,x")}
    fields |= {f"{name}_std": (np.ones_like(v), dims) for name, (v, dims) in fields.items()}
    parts = {"findings": {"pressure_reference": "mean"}, "settings": {"frames": "2:"}}
    save_result({name: (*field, "Pa") for name, field in fields.items()}, **parts)
    assert validate()["quantities"]["mean_pressure"]["rms_error"] == approx(0.1)


def test_a_cycles_measurands_come_from_the_true_frames_of_their_region(validate):
    """The frames last 0.2, 0.15, 0.3 and 0.35 s."""
    flow = np.array([[0, 4.0], [0, 10], [0, -2], [0, 2]])
    velocity = np.array([[[9, 0.2]], [[9, -0.7]], [[9, 0.1]], [[9, 0.1]]])
    save_truth({"flow_rate": (flow, "m3 s-1"), "velocity": (velocity, "m s-1")})
    expected = {"stroke_volume": 2.4, "forward_volume": 3, "backward_volume": 0.6}
    expected |= {"regurgitant_fraction": 0.2, "peak_flow_rate": 10, "flow_rate": 2.4}
    expected = {f"{k}_region_5": v for k, v in (expected | {"peak_velocity": -0.7}).items()}
    fields = {
        "t": ([0, 0.1, 0.3, 0.7], "frame", "s"),
        "region": ([2, 5], "region", "1"),
        "mask": ([[2, 5]], "y,x", "1"),
        "flow_rate": (flow, "frame,region", "m3 s-1"),
        "velocity": (velocity, "frame,y,x", "m s-1"),
    }
    stated = {name: measurand(value + 0.1, 1) for name, value in expected.items()}
    save_result(fields, measurands=stated, findings={"period": 1.0})
    assert {k: v["reference"] for k, v in validate()["measurands"].items()} == approx(expected)


def test_a_measurand_is_judged_by_the_interval_that_it_states(validate):
    save_truth({"flow_rate": (11.5, "m3 s-1")})
    narrow = replace(measurand(10, 1), interval=(8.8, 11.2), coverage_factor=1.2)
    save_result({}, measurands={"flow_rate": narrow})
    check = validate()["measurands"]["flow_rate"]
    assert (check["en"], check["covered"]) == (approx(-1.25), False)
