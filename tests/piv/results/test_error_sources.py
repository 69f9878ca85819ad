"""The error sources that a result stores, through `uqflow.propagate`."""

from dataclasses import replace

import numpy as np
import pytest

import uqflow
from tests.piv.flows import (
    as_means,
    block,
    line,
    random_eddies,
    rms,
    run,
    taylor_green,
    without,
)
from uqflow.core.result import Label, Result
from uqflow.uncertainty.field_error import FieldError, Part
from uqflow.uncertainty.forms import Noise, Stored
from uqflow.uncertainty.propagation import field_variance
from uqflow.uncertainty.source import Source

TYPE_B = {name: {"std": "1 %"} for name in ("density", "magnification", "dt")}
PRIOR = {"prior": "smooth", "prior_length": 8, "prior_std": 1}


def snapshots(count, shape=(9, 10), **changes):
    singles = [taylor_green(shape, seed=seed)[0] for seed in range(count)]
    stacked = {c: np.array([getattr(m, c) for m in singles]) for c in "uv"}
    return replace(singles[0], **stacked, **changes)


def with_own_errors():
    """As from piv-uq: a smooth random error, a signed one, and the scale of the velocity alone."""
    measurement, fields = snapshots(4, noise_correlation=(0.3,)), Result("piv-uq")
    for name in "uv":
        fields.put(name, Label(("frame", "y", "x"), "m s-1", ""), getattr(measurement, name))
    fields.put("errors/locking", Label(("y", "x"), "m s-1", ""), 0.02 * measurement.v[0])
    errors = (
        FieldError(Source("smoothing", "Windows"), Noise({"u": 0.03, "v": 0.03}, length=2.0)),
        FieldError(Source("peak_locking", "Locking"), Stored({"u": "errors/locking"})),
        FieldError(
            Source("pulse_separation", "Pulses", input_std=1e-8, input_unit="s"),
            Stored.proportional({"u": -0.01, "v": -0.01}),
        ),
    )
    return replace(measurement, errors=errors, error_fields=fields)


def in_time():
    m, _ = taylor_green((9, 10), 9, overlap=0.5, seed=0, u_std=None, v_std=None)
    m = without(m, block((9, 10), slice(3, 4), slice(4, 6)))
    return replace(m, y=m.y[::-1], u=m.u[:, ::-1], v=m.v[:, ::-1])


CASES = {
    "some frames in time": (in_time, {"frames": "4:6", "type_b": TYPE_B}),
    "understated noise": (lambda: taylor_green(seed=0, mask=block())[0], {"velocity_std": 0.005}),
    "prior": (lambda: snapshots(3), {"steady": True, "refine": 2, **PRIOR}),
    "means": (lambda: as_means(random_eddies(0, 20, size=12)[0]), {"type_b": TYPE_B}),
    "gas": (lambda: taylor_green(seed=0)[0], {"sound_speed": 2, "boundary": "bernoulli"}),
    "own errors": (with_own_errors, {"steady": True}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_identity_gives_the_stored_std(case, tmp_path):
    build, settings = CASES[case]
    run(build(), **settings).save(tmp_path / "p.h5")
    with uqflow.open(tmp_path / "p.h5") as result:
        for name in {"u", "uv", "pressure", "mean_pressure"} & set(result):
            std = result[f"{name}_std"]
            found = uqflow.propagate(
                lambda f, name=name: f[name],
                result,
                samples=60,
                per_frame=case == "some frames in time",
            )
            assert rms(found.std) == pytest.approx(rms(std), rel=0.12), name
            first = Part(0).read(result, f"{name}_std")
            stored = np.sqrt(field_variance(result, result.errors, name, Part(0)))
            assert stored[np.isfinite(first)] == pytest.approx(first[np.isfinite(first)], rel=1e-4)


def test_a_realisation_belongs_together_over_velocity_and_pressure():
    """On a Bernoulli side p + ρ|u|²/2 is the total pressure, whatever the errors."""
    result = run(snapshots(2), steady=True, boundary="bernoulli", type_b={"dt": {"std": "1 %"}})
    total = uqflow.propagate(lambda f: (f["pressure"] + f["u"] ** 2 + f["v"] ** 2)[:, 0], result)
    parts = {each.key: rms(each.contribution) for each in total.budget}
    assert max(parts["noise"], parts["dt"]) < 0.05 * rms(result["pressure_noise_std"][:, 0])


def test_a_realisation_belongs_together_over_frames():
    """In fluid at rest, the central differences of six frames sum to four terms of the twelve."""
    still = np.zeros((10, 6, 7))
    measurement, _ = taylor_green((6, 7), 10, u=still, v=still, kinematic_viscosity=0.0)
    result = run(measurement, time_order=2, frames="2:8")
    total = uqflow.propagate(lambda f: f["pressure"].sum(axis=0), result)
    assert rms(total.std) == pytest.approx(2**0.5 * rms(result["pressure_std"]), rel=0.08)


def test_a_measurement_s_own_sources_reach_the_pressure_and_its_mean():
    result = run(with_own_errors(), steady=True, probe=[[0, 1]])
    probe, mean = result.measurands["probe_1"], result.measurands["mean_probe_1"]
    assert line(probe, "Pulses") == pytest.approx(0.02 * abs(probe.value), rel=1e-3)
    assert line(mean, "Windows") == pytest.approx(line(probe, "Windows"), rel=0.05)
    assert rms(result["v_std"]) ** 2 == pytest.approx(
        0.02**2 + 0.03**2 + (0.01 * rms(result["v"])) ** 2, rel=0.15
    )
    assert not any("time base" in cause for cause in probe.not_covered)


def test_rewording_the_labels_changes_no_number():
    measurement = with_own_errors()
    reworded = tuple(
        replace(e, source=replace(e.source, label="noise")) for e in measurement.errors
    )
    first, second = (
        run(replace(measurement, errors=e), steady=True) for e in (measurement.errors, reworded)
    )
    assert np.array_equal(first["mean_pressure_std"], second["mean_pressure_std"])
    second.errors = [replace(e, source=replace(e.source, label="Other")) for e in second.errors]
    stds = [
        uqflow.propagate(lambda f: f["pressure"][:, 2].sum(), r, samples=4).std
        for r in (first, second)
    ]
    assert stds[0] == stds[1]
