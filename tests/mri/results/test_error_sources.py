"""The sources that a result stores, against its maps and its flow rate's budget."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import uqflow
from tests.mri.phantoms import body_scan, pattern
from tests.mri.scans import PIXEL, VENC, body, cine_of, encoded, gaussian, linear
from uqflow.mri import Measurement, MriSettings, analyse
from uqflow.uncertainty.field_error import Batch, Part
from uqflow.uncertainty.propagation import field_variance

LEVEL, PROFILE, LUMEN, Y, X = body()
BUMP = 0.1 * np.exp(-((Y - 0.1) ** 2 + X**2) / 0.05)
TYPE_B = {"venc": {"std": "1 %"}, "velocity_offset": {"std": "2 mm/s"}}


def full(**settings):
    images = np.array([encoded(LEVEL, peak * PROFILE + BUMP) for peak in (1.0, 2.0)])
    return linear(cine_of(images, mask=LUMEN), type_b=TYPE_B, **settings)


def corrected():
    return full(background_order=2)


def undersampled():
    scan, *_ = body_scan((40, 48), 1, pattern((40, 48), 0.4, "points"))
    return analyse(replace(scan, mask=scan.mask == 1), MriSettings(samples=96))


def scanner_images():
    noise = 0.04 * gaussian_filter(gaussian((2, 2, 40, 40)), 0.8, axes=(2, 3), mode="wrap")
    axes, images = ("frame", "encoding", "y", "x"), encoded(LEVEL, PROFILE) + noise
    return analyse(Measurement(image=images, axes=axes, venc=VENC, pixel_size=PIXEL, mask=LUMEN))


def slices_of_three_components():
    images = [encoded(LEVEL, BUMP, 0.3 * PROFILE, peak * PROFILE) for peak in (1.0, 4.0)]
    scan = cine_of(np.array(images), mask=LUMEN, period=None, directions="x,y,z")
    scan = replace(scan, axes=("slice", "encoding", "ky", "kx"))
    return linear(scan, type_b=TYPE_B, background_order=1)


@pytest.fixture(
    scope="module",
    params=[full, corrected, undersampled, scanner_images, slices_of_three_components],
)
def result(request):
    return request.param()


def test_velocity_std_is_the_rms_of_the_sources(result):
    part = Part(0 if "frame" in result else None)
    variance = field_variance(result, result.errors, "velocity", part)
    np.testing.assert_allclose(variance**0.5, part.read(result, "velocity_std"), rtol=1e-3)


def test_the_identity_gives_velocity_std(result):
    found = uqflow.propagate(lambda fields: fields["velocity"], result, samples=100)
    ratios = (found.std / result["velocity_std"])[..., result["mask"] > 0]
    assert np.mean(ratios) == pytest.approx(1, abs=0.07)
    assert found.assumptions == ()


def test_the_sum_over_the_mask_has_the_budget_of_the_flow_rate(result):
    sliced = "slice" in result
    flow = result.measurands["flow_rate_slice_1" if sliced else "flow_rate"]

    def flow_rate(fields):
        velocity = fields["velocity"][1:, 2] if sliced else fields["velocity"]
        return velocity[:, result["mask"] > 0].sum(axis=1).mean() * PIXEL**2

    found = uqflow.propagate(flow_rate, result, samples=150)
    assert found.value == pytest.approx(flow.details.get("plain_sum", flow.value))
    lines = {line.key: line.contribution for line in found.budget}
    for line in (line for line in flow.budget if line.key != "partial_volume"):
        assert lines[line.key] == pytest.approx(line.contribution, rel=0.2), line.key


def test_a_region_of_the_background_is_that_part_of_the_whole():
    result, box = corrected(), (slice(5, 20), slice(8, 30))
    error = next(error for error in result.errors if error.source.key == "background")
    whole, part = (
        error.form.realise(result, ["velocity"], Batch(error.source, range(2), Part(0, region)))
        for region in ((), box)
    )
    np.testing.assert_allclose(part["velocity"], whole["velocity"][(..., *box)], atol=1e-8)


def test_rewording_the_labels_changes_no_number(monkeypatch, tmp_path):
    def numbers(result):
        total = uqflow.propagate(lambda fields: fields["velocity"].sum(), result, samples=4)
        return total.std, [(each.std, each.interval) for each in result.measurands.values()]

    expected = numbers(full())
    made = uqflow.uncertainty.source.Source.__init__

    def reworded(self, key, label, *more, **named):
        made(self, key, "Noise, shared and not removed", *more, **named)

    monkeypatch.setattr(uqflow.uncertainty.source.Source, "__init__", reworded)
    full().save(tmp_path / "result.h5")
    with uqflow.open(tmp_path / "result.h5") as result:
        assert result.errors[0].source.label == "Noise, shared and not removed"
        assert numbers(result) == expected
