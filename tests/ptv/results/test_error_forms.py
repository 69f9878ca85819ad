"""The stored error sources: they give each std, and they tie particles and frames together."""

import numpy as np
import pytest

import uqflow
from uqflow.ptv import PtvSettings, analyse
from uqflow.ptv.tracking.track_fit import FIT_FIELDS
from uqflow.ptv.uncertainty.published import step_variances
from uqflow.ptv.uncertainty.sources import LABELS
from uqflow.simulate.ptv import VortexRingRecording
from uqflow.uncertainty.field_error import Part
from uqflow.uncertainty.propagation import field_variance

FIELDS = ("particles/position", "vectors/velocity", *FIT_FIELDS)
STATED = {"dt": {"std": "1 %"}, "target_scale": {"std": 1e-3}, "target_position": {"std": "5 µm"}}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """With every source but another tracker's, in three blocks of work, and read from its file."""
    flaws = {"displacement": 1, "vibration": 0.03}
    measurement, _ = VortexRingRecording(size=64, ppp=0.015, frames=13, **flaws).simulate()
    path = tmp_path_factory.mktemp("ptv") / "result.h5"
    analyse(measurement, PtvSettings(recon="ipr", type_b=STATED)).save(path)
    with uqflow.open(path) as result:
        yield result


def contributions(quantity):
    return {line.key: line.contribution for line in quantity.budget}


@pytest.mark.parametrize("name", FIELDS)
def test_each_std_is_the_rms_of_its_sources_and_of_their_realisations(saved, name):
    std = saved[f"{name}_std"]
    known = np.isfinite(std)
    variance = field_variance(saved, saved.errors, name, Part())
    assert np.sqrt(variance[known]) == pytest.approx(std[known], rel=3e-4)
    found = uqflow.propagate(lambda fields: fields[name], saved, samples=60)
    assert np.sqrt(np.mean((found.std / std)[known] ** 2)) == pytest.approx(1, abs=0.04)
    for error in (error for error in saved.errors if name in error.form.names):
        expected = np.sqrt(error.form.variance(saved, name, Part())[known].mean())
        realised = np.sqrt(np.mean(contributions(found)[error.source.key][known] ** 2))
        assert realised == pytest.approx(expected, rel=0.15, abs=1e-9 * float(np.nanmax(std)))
    assert not found.assumptions
    assert len(saved["errors/roughness_frame"]) == 3


def test_velocities_err_as_the_positions_do(saved):
    def mismatch(fields):
        position = fields["particles/position"]
        step = position[fields["vectors/end"]] - position[fields["vectors/start"]]
        return step / saved.findings["dt"] - fields["vectors/velocity"]

    lines = contributions(uqflow.propagate(mismatch, saved, samples=4))
    assert lines.pop("dt") == pytest.approx(0.01 * np.abs(saved["vectors/velocity"]), abs=1e-7)
    assert max(line.max() for line in lines.values()) < 1e-4 * saved["vectors/velocity_std"].min()


def test_a_mean_over_vectors_keeps_the_errors_that_they_share(saved):
    mean = uqflow.propagate(lambda fields: fields["vectors/velocity"][:, 2].mean(), saved)
    lines, stated = contributions(mean), saved.measurands["mean_velocity_z"]
    assert lines["dt"] == pytest.approx(0.01 * abs(mean.value), rel=1e-4)
    assert lines["target_scale"] == pytest.approx(1e-3 * abs(mean.value), rel=1e-4)
    for line in stated.budget[1:]:
        assert lines[line.key] == pytest.approx(line.contribution, rel=0.15)
    assert {"calibration", "vibration"} < {line.key for line in stated.budget}
    centre = uqflow.propagate(lambda fields: fields["particles/position"].mean(axis=0), saved)
    assert contributions(centre)["target_position"] == pytest.approx(5e-6)


def test_the_covariance_holds_the_stds(saved):
    covariance = saved["particles/position_cov"]
    assert np.allclose(
        np.einsum("nii->ni", covariance), saved["particles/position_std"] ** 2, atol=0
    )
    assert np.linalg.eigvalsh(covariance).min() > 0


def test_labels_change_no_number(tiny, monkeypatch):
    settings = PtvSettings(recon="triangulation", frames=":3", type_b=STATED)
    before = analyse(tiny[0], settings)
    for number, key in enumerate(LABELS):
        monkeypatch.setitem(LABELS, key, f"Line {number}")
    after = analyse(tiny[0], settings)
    assert all(np.array_equal(before[name], after[name], equal_nan=True) for name in before)
    assert (
        before.measurands["mean_velocity_x"].interval
        == after.measurands["mean_velocity_x"].interval
    )
    first, second = (
        uqflow.propagate(lambda fields: fields["vectors/velocity"].sum(), result, samples=4).std
        for result in (before, after)
    )
    assert first == second


def test_the_published_step_is_eq_11_as_printed():
    noise, bias = np.array([[[2.0], [3.0]]]), np.ones((1, 2, 1))
    assert sum(step_variances(noise, 0 * noise, bias, 0.5).values()) == 1 + 4 + 9 - 0.5 * 6
