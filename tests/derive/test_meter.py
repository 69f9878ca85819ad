"""Meters in profiles whose readings have closed forms."""

import numpy as np
import pytest

from tests.derive.flows import derived, pipe
from uqflow import mri
from uqflow.core.errors import InputError
from uqflow.simulate.mri import CASES


def skewed(z):
    """One diameter reads 1/3 + 0.16·cos 2α too high, and point electrodes 0.05·cos 2α."""
    return (1 - abs(z) ** 2) * (1 + 0.6 * (z * z).real)


@pytest.mark.parametrize("stated", [{}, {"pipe_diameter": "24.6 mm"}])
@pytest.mark.parametrize(
    ("profile", "errors"),
    [
        (lambda z: 1 - abs(z) ** 2, {"diameter": 1 / 3, "gauss_4": 0, "magnetic": 0}),
        (lambda z: (1 - abs(z)) ** (1 / 7), {"diameter": 1 / 14, "magnetic": 0}),
        (skewed, {"diameter": 1 / 3 + 0.16, "gauss_4": 0, "magnetic": 0.05}),
    ],
)
def test_each_reading_is_within_one_percent_and_inside_its_bar(profile, errors, stated):
    result = derived(pipe(profile, noise=2e-3), "meter", **stated)
    for meter, true in errors.items():
        found = result.measurands[f"meter_error_{meter}"]
        assert abs(found.value - true) < min(0.01, 3 * found.std)


def test_the_error_turns_with_the_path_and_the_swirl_has_its_angle():
    result = derived(pipe(skewed, swirl=0.2), "meter", meter_angle="90 degree")
    turned = 1 / 3 + 0.16 * np.cos(2 * np.radians(result["meter_angle"]))
    assert result["meter_error_diameter_by_angle"] == pytest.approx(turned, abs=0.005)
    assert result.measurands["meter_error_magnetic"].value == pytest.approx(-0.05, abs=0.002)
    swirl = np.degrees(np.arctan(0.2 * 2 / 3 / 0.5))
    assert result.measurands["swirl_angle"].value == pytest.approx(swirl, rel=0.01)


def test_an_oval_section_is_refused():
    vectors = pipe(skewed)
    vectors.mask[:8] = vectors.mask[-8:] = True
    with pytest.raises(InputError, match="not round"):
        derived(vectors, "meter")


def test_in_a_scan_the_fitted_wall_gives_the_bore():
    scan, _ = CASES["mri-pipe"].parse({"shape": "40,40", "subpixels": 4, "snr": 80}).simulate()
    result = derived(
        mri.analyse(scan, mri.MriSettings(method="linear")), "meter", kinematic_viscosity=1e-6
    )
    found = result.measurands["meter_error_diameter"]
    assert result.findings["pipe_diameter"] == pytest.approx(0.024, rel=0.003)
    assert abs(found.value - 1 / 3) < 2 * found.std < 0.02
