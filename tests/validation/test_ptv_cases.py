"""Flawed recordings from another simulator than ours, with default settings.

The files lie in ``cases/ptv``, beside the folder of real data.
"""

import h5py
import pytest

from tests.validation.misses import TooNarrowError, missed
from tests.validation.test_ptv_flaws import check
from uqflow.formats.ptv import read_measurement
from uqflow.ptv import PtvSettings, analyse

pytestmark = pytest.mark.real_data

FEWEST_FOUND = {
    "streaks": 0.95,
    "short_streaks": 0.95,
    "astigmatic": 0.97,
    "outside_light": 0.97,
    "dim_edges": 0.95,
    "slow_glare": 0.97,
    "target_planes": 0.97,
    "all_cameras_off": 0.97,
    "long": 0.92,
    "dense": 0.88,
}
MOVED = ("target_planes", "all_cameras_off")
# No image shows a shift of all cameras together, so one of a pixel is stated.
STATED = {"all_cameras_off": {"target_position": {"std": "0.1 mm"}}}


@pytest.mark.parametrize(
    "name",
    [
        missed(n, by="89% of one velocity component", raises=TooNarrowError) if n in STATED else n
        for n in FEWEST_FOUND
    ],
)
def test_a_flawed_recording(real_data, name):
    path = real_data.parent / f"cases/ptv/{name}.h5"
    if not path.exists():
        pytest.skip(f"{path} is absent")
    result = analyse(read_measurement(path), PtvSettings(type_b=STATED.get(name, {})))
    with h5py.File(path) as file:
        truth = {
            f"{group}/{key}": (values[...],)
            for group in ("particles", "vectors")
            for key, values in file["truth"][group].items()
        }
    truth["pixel_size"] = (result.findings["pixel_size"],)
    print(f"\nmean u {result.measurands['mean_velocity_x'].interval}")
    check(name, result, truth, FEWEST_FOUND[name], moved=name in MOVED)
