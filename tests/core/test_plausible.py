import pytest

from uqflow.core.plausible import implausible


@pytest.mark.parametrize(
    ("values", "meant"),
    [
        ({"voxel_size": 1.0}, "1 mm"),
        ({"venc": [1.5, 100]}, "100 cm/s"),
        ({"period": 800}, "800 ms"),
        ({"pulse_separation": 20}, "20 µs"),
        ({"pixel_size": 50}, "50 µm"),
        ({"kinematic_viscosity": 3.5}, "3.5 mm²/s"),
        ({"density": 1.2e-3}, "0.0012 g/cm³"),
    ],
)
def test_a_value_in_another_unit_is_named_with_that_unit(values, meant):
    (warning,) = implausible(**values)
    assert f"If {meant} was meant" in warning


def test_usual_and_absent_values_pass():
    assert not implausible(density=1.2, kinematic_viscosity=0, dt=None, voxel_size=[5e-4, 8e-3])
