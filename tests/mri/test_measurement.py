"""The scan's optional parts, in memory and in its file."""

from dataclasses import fields, replace

import h5py
import numpy as np
import pytest

from tests.mri.scans import gaussian
from uqflow.core.errors import InputError
from uqflow.formats.mri import read_measurement, write_measurement
from uqflow.mri import Measurement

AXES = ("frame", "encoding", "coil", "ky", "kx")
SCAN = Measurement(gaussian((3, 4, 2, 16, 18)), AXES, venc=1.0)


def test_every_part_survives_the_file(tmp_path):
    scan = replace(
        SCAN,
        calibration=gaussian((2, 8, 18)),
        coil_maps=gaussian((2, 16, 18)),
        mask=np.arange(1, 4)[:, None, None] * np.ones((16, 18), int),
        fluid=np.ones((16, 18), bool),
        t=[0.0, 0.2, 0.5],
        period=0.9,
        directions="x, +Y, -z",
        scheme="balanced",
        maxwell_phase=gaussian((4, 16, 18)).real,
        flow_off=Measurement(image=gaussian((4, 16, 18)), axes=("encoding", "y", "x")),
    )
    write_measurement(tmp_path / "scan.h5", scan)
    again = read_measurement(tmp_path / "scan.h5")
    for name in {part.name for part in fields(scan)} - {"kspace", "flow_off"}:
        np.testing.assert_array_equal(getattr(again, name), getattr(scan, name), name)
    np.testing.assert_array_equal(again.flow_off.image[...], scan.flow_off.image)
    assert again.directions == ("x", "y", "-z")
    assert (again.region("mask", 0, frame=2) == 3).all()
    assert again.read_calibration(0).shape == (1, 2, 1, 8, 18)
    with h5py.File(tmp_path / "scan.h5") as file:
        assert file["flow_off/image"].attrs["axes"] == "encoding,y,x"


def test_images_with_units_and_a_list_of_directions(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["image"], file["t"] = gaussian((2, 4, 16, 18)), [10.0, 50.0]
        file["image"].attrs["axes"], file["t"].attrs["units"] = "frame,encoding,y,x", "ms"
        file.attrs.update(directions=["z", "y", "x"], period="80 ms")
    scan = read_measurement(tmp_path / "scan.h5")
    assert (*scan.times, scan.period) == pytest.approx((0.01, 0.05, 0.08))
    assert scan.directions == ("z", "y", "x")


@pytest.mark.parametrize(
    ("cause", "change"),
    [
        ("exactly one", {"image": SCAN.kspace}),
        ("no directions", {"directions": "x,y,head"}),
        ("names 2 axes for 3", {"directions": "x,y"}),
        ("simple or balanced", {"scheme": "hadamard"}),
        ("has 4 encodings", {"scheme": "balanced", "kspace": SCAN.kspace[:, :2]}),
        ("3 rising times", {"t": [0, 2, 1]}),
        ("must be one cycle", {"dt": 40.0, "period": 0.9}),
        ("2 coils", {"calibration": gaussian((3, 8, 18))}),
        ("'coil_maps' has the shape", {"coil_maps": gaussian((16, 18, 2))}),
        ("'static' has the shape", {"static": np.ones((3, 16, 18))}),
        ("same protocol", {"flow_off": Measurement(gaussian((16, 18)))}),
    ],
)
def test_a_part_that_does_not_fit_is_named(cause, change):
    with pytest.raises(InputError, match=cause):
        replace(SCAN, **change)
