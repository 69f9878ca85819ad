"""A large volume's result file."""

import h5py
import numpy as np
import pytest
import xarray

import uqflow
from tests.mri.phantoms import body_scan, pattern
from uqflow.formats.result import create_result
from uqflow.mri import MriSettings, analyse
from uqflow.mri.acquisition import receiver
from uqflow.mri.propagation import effort
from uqflow.mri.results import output

SHAPE = (6, 24, 24)


def test_it_keeps_every_name_and_value_in_under_ten_times_its_velocity(monkeypatch, tmp_path):
    monkeypatch.setattr(receiver, "_LARGE", 1)
    monkeypatch.setattr(effort, "_POOLED_WORK", 1)
    scan, *_ = body_scan(SHAPE, 1, pattern(SHAPE, 0.6, "lines", centre=3), 3, 4, directions="x,y,z")
    settings, path = MriSettings(background_order=1, max_iterations=10), tmp_path / "result.h5"
    plain = analyse(scan, settings)
    monkeypatch.setattr(output, "_COMPACT", 1)
    with create_result(path, "mri-ut") as result:
        analyse(scan, settings, result=result)
    with uqflow.open(path) as compact, xarray.open_dataset(path, engine="h5netcdf") as dataset:
        assert set(compact) == set(plain)
        for name in ("velocity", "velocity_std", "image_mean_real", "image_variance"):
            np.testing.assert_allclose(compact[name], plain[name], rtol=2e-3, atol=1e-5)
            np.testing.assert_array_equal(dataset[name], compact[name])
        for name, within in (("flow_rate_plain_sum", 1e-5), ("flow_rate", 1e-3)):
            assert compact[name] == pytest.approx(plain[name], rel=within, nan_ok=True)
    with h5py.File(path) as file:
        maps = {file[name].id for name in plain if file[name].shape[-3:] == SHAPE}
        assert sum(each.get_storage_size() for each in maps) < 10 * 4 * plain["velocity"].size
