import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

from uqflow.formats.ptv import read_measurement
from uqflow.formats.result import open_result

ROOT = Path(__file__).parents[2]


def test_a_plain_file_in_millimetres_to_its_report(uqflow, tiny):
    measurement, truth = tiny
    with h5py.File("plain.h5", "w") as file:
        file.attrs.update(volume=measurement.volume, dt="1 ms")
        for name, camera in zip(("<b>", "b", "c", "d"), measurement.cameras, strict=True):
            file[f"cameras/{name}/images"] = camera.images
            file[f"cameras/{name}/target_pixel"] = camera.target_pixel
            file[f"cameras/{name}/target_world"] = 1e3 * camera.target_world
            file[f"cameras/{name}/target_world"].attrs["units"] = "mm"
    assert "1575 target points" in uqflow("inspect", "plain.h5").stdout
    outcome = uqflow("ptv-uq", "plain.h5", "--config", ROOT / "configs/ptv.toml", "--track-fit", 3)
    assert "Mean velocity z" in outcome.stdout
    assert "left out of the checkpoint" not in outcome.stderr
    with xarray.open_dataset("plain.result.h5", group="particles", engine="h5netcdf") as particles:
        assert particles.position_cov.dims == ("particle", "axis", "axis2")
        assert particles.fit_acceleration_std.units == "m s-2"
        assert particles.sizes["particle"] == pytest.approx(len(truth["particles/frame"][0]), abs=3)
    budget = json.loads(Path("plain.result.json").read_text())["measurands"]["mean_velocity_z"][
        "budget"
    ]
    assert [line["type"] for line in budget] == ["A", "A", "B", "B"]
    page = Path("plain.result.html").read_text()
    assert page.count("<img") >= 8
    assert "&lt;b&gt;" in page


def test_one_frame_gives_positions_and_says_why_no_velocities(uqflow):
    uqflow("simulate", "ptv-pipe", "--size", 64, "--frames", 1, "-o", "one.h5")
    assert "no velocities" in uqflow("ptv-uq", "one.h5").stderr
    with h5py.File("one.result.h5") as file:
        assert file["vectors/velocity"].shape == (0, 3)
        assert np.all(file["particles/track"][...] == -1)


@pytest.mark.parametrize("entry", ["dt", "volume", "cameras/cam2/target_pixel"])
def test_a_missing_entry_is_named(uqflow, entry):
    uqflow("simulate", "ptv-pipe", "--size", 32, "--frames", 1, "-o", "m.h5")
    with h5py.File("m.h5", "r+") as file:
        del (file if entry in file else file.attrs)[entry]
    message = uqflow("ptv-uq", "m.h5", status=2).stderr
    assert "m.h5" in message
    assert f"'{entry.rpartition('/')[2]}'" in message


def test_a_target_point_with_nan_pixels_is_left_out_for_that_camera(uqflow):
    uqflow("simulate", "ptv-pipe", "--size", 32, "--frames", 1, "-o", "m.h5")
    with h5py.File("m.h5", "r+") as file:
        file["cameras/cam2/target_pixel"][7] = np.nan
    first, second, *_ = read_measurement("m.h5").cameras
    assert np.array_equal(second.target_world, np.delete(first.target_world, 7, axis=0))


def test_released_files_still_open():
    assert read_measurement(ROOT / "tests/released/ptv-v1.h5").frames == 2
    with open_result(ROOT / "tests/released/ptv-v1.result.h5") as result:
        assert result["particles/position_cov"].shape == (result.findings["particles"], 3, 3)
        assert result.measurands["mean_velocity_x"].std > 0
