"""piv-pressure against large samples, repeated experiments and CFD."""

from dataclasses import replace

import numpy as np
import pytest

from tests.piv.flows import CORE, plain_monte_carlo, rms, run, taylor_green, vortex
from uqflow.formats.piv import read_measurement
from uqflow.piv import Measurement
from uqflow.simulate.piv import ConvectedEddiesCase
from uqflow.uncertainty.coverage import coverage_interval

PAPER = {"steady": True, "boundary": "bernoulli", "order": 2}


@pytest.mark.parametrize("noise", [0.01, 0.05, 0.15, 0.3])
def test_vortex_exact_is_within_3_percent_of_10000_samples(noise):
    measurement, _ = vortex(noise=noise, add_noise=False)
    exact, linear = (
        run(measurement, method=m, **PAPER)["pressure_noise_std"] for m in ("exact", "linear")
    )
    own = run(measurement, method="mc", samples=10_000, **PAPER)["pressure_noise_std"]
    print(f"centre {exact[24, 24] / CORE:.2%}; eq. 23 {linear[24, 24] / exact[24, 24] - 1:+.0%}")
    for name, sampled in (("mc", own), ("NumPy", plain_monte_carlo(measurement, 10_000)[1])):
        ratios = exact[24, 24] / sampled[24, 24], np.median(exact / sampled)
        print(f"exact over {name}: centre {ratios[0]:.3f}, median {ratios[1]:.3f}")
        assert ratios == pytest.approx((1, 1), rel=0.03)


@pytest.mark.parametrize("acceleration", ["eulerian", "lagrangian"])
@pytest.mark.parametrize(("prior", "samples"), [("none", 50), ("solenoidal", 200)])
def test_intervals_cover_the_errors_of_a_convecting_flow(prior, samples, acceleration):
    """The noise comes from overlapping windows, not from the engine's model of them."""
    measurement, truth = ConvectedEddiesCase(size=10, frames=300).simulate()
    pressure = truth["pressure"][0] - truth["pressure"][0].mean(axis=(1, 2, 3), keepdims=True)
    result = run(measurement, prior=prior, acceleration=acceleration, method="mc", samples=samples)
    covered = np.mean((result["pressure_lower"] < pressure) & (pressure < result["pressure_upper"]))
    error, std = rms(result["pressure"] - pressure), rms(result["pressure_std"])
    print(f"RMS error {error:.3f} Pa, RMS std {std:.3f} Pa, {covered:.1%} covered")
    assert 0.93 <= covered <= 0.97


@pytest.mark.parametrize("half", [1, 2])
def test_lagrangian_std_is_the_scatter_of_repeated_experiments(half):
    settings = {"acceleration": "lagrangian", "trajectory_frames": half, "frames": "2:3"}
    repeats = [
        run(taylor_green((8, 9), 5, seed=seed)[0], method="linear", curl_check=False, **settings)[
            "pressure"
        ]
        for seed in range(150)
    ]
    stated = run(taylor_green((8, 9), 5)[0], samples=1000, **settings)["pressure_noise_std"]
    ratio = rms(stated) / rms(np.std(repeats, 0, ddof=1))
    print(f"stated over scatter {ratio:.3f}")
    assert ratio == pytest.approx(1, rel=0.08)


def test_long_run_coverage_of_a_pressure_difference():
    """Each experiment has its own noise, and its own true density and magnification."""
    shape, count, hits, rng = (18, 20), 1000, 0, np.random.default_rng(0)
    terms = {"density": {"half_width": "3 %"}, "magnification": {"std": "1 %"}}
    for seed in range(count):
        m, truth = taylor_green(shape, std=0.04, overlap=0.5, seed=seed)
        scale = rng.normal(1, 0.01)
        m = replace(m, x=scale * m.x, y=scale * m.y, u=scale * m.u, v=scale * m.v)
        probes = [[m.x[2], m.y[9]], [m.x[14], m.y[3]]]
        result = run(m, steady=True, probe=probes, type_b=terms)
        low, high = result.measurands["difference_2_1"].interval
        hits += low < rng.uniform(0.97, 1.03) * (truth[3, 14] - truth[9, 2]) < high
    print(f"{hits / count:.1%} of {count}, within {np.round(coverage_interval(hits, count), 3)}")
    assert 0.93 <= hits / count <= 0.97


def with_noise(path, seed):
    data, rng = dict(np.load(path)), np.random.default_rng(seed)
    fields = {name: np.moveaxis(data[name].T, -1, 0) for name in "uvwp" if name in data}
    pressure = fields.pop("p")
    measurement = Measurement(
        **{name: data[name] for name in "xyzt" if name in data},
        **{name: field + 0.01 * rng.standard_normal(field.shape) for name, field in fields.items()},
        **{f"{name}_std": 0.01 for name in fields},
        mask=np.isnan(pressure[0]),
        density=float(data["rho"]),
        kinematic_viscosity=float(data["nu"]),
    )
    return measurement, pressure


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("name", "frame", "seeds", "limit"), [("square2d", 30, 5, 0.063), ("box3d", 5, 2, 0.046)]
)
def test_cfd_pressure_with_the_solenoidal_prior(real_data, name, frame, seeds, limit):
    for seed in range(seeds):
        measurement, truth = with_noise(real_data / f"piv/openfoam_{name}/{name}.npz", seed)
        result = run(measurement, prior="solenoidal", frames=f"{frame}:{frame + 1}", samples=10)
        fluid = ~measurement.mask
        error = np.std((result["pressure"][0] - truth[frame])[fluid]) / np.std(truth[frame][fluid])
        print(f"std(error) / std(p) = {error:.2%}")
        assert error < limit


@pytest.mark.real_data
@pytest.mark.parametrize("prior", ["none", "smooth"])
def test_real_jet_runs_without_a_std(real_data, uqflow, prior):
    units = ["--length-unit", "mm", "--velocity-unit", "m/s", "--dt", 0.01, "--density", 1000]
    uqflow("import", "piv", real_data / "piv/tecplot_jet_timeresolved", *units, "-o", "jet.h5")
    jet = read_measurement("jet.h5")
    result = run(jet, prior=prior, frames="15:18", window_overlap=0.75, samples=20)
    assert "estimated" in result.findings["velocity_std_source"]
    assert np.isfinite(result["pressure_std"][np.isfinite(jet.u[15:18])]).mean() > 0.99
    # The pressure is lowest in the vortex of the lower shear layer.
    row, column = np.unravel_index(np.nanargmin(result["pressure"][1]), jet.field_shape)
    assert (jet.x[column], jet.y[row]) == pytest.approx((0.328, 0.208), abs=0.012)
