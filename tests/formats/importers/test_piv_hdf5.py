"""netCDF-4 as xarray writes it, plain HDF5, and valid files of kinds that are not read."""

import gzip
import pickle
import zipfile

import h5py
import numpy as np
import pytest
import xarray
from PIL import Image

from tests.formats.importers.test_piv import BAD, PIXELS, SI, U, V, X, Y, bad_as, check
from tests.formats.importers.test_piv_stresses import UU, UV, VV, assert_stresses
from uqflow.core.errors import InputError
from uqflow.formats.piv import read_measurement


def pivpy(factor, length, speed):
    """Two frames in pivpy's layout: (y, x, t), with the flag chc and times that count frames."""
    series = {"u": (factor * U, speed), "v": (factor * V, speed), "chc": (1.0 - BAD, "")}
    return xarray.Dataset(
        {k: (("y", "x", "t"), np.dstack([a, a]), {"units": u}) for k, (a, u) in series.items()},
        {
            "x": ("x", factor * X[0], {"units": length}),
            "y": ("y", factor * Y[:, 0], {"units": length}),
            "t": ("t", [3.0, 4.0], {"units": "frame"}),
        },
        {"delta_t": 0.0, "files": ["a.vec", "b.vec"]},
    )


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_pivpy(vectors, tmp_path, engine):
    data = pivpy(2, "pix", "pix").assign_attrs(files="a.vec")
    data.to_netcdf(tmp_path / "f.nc", engine=engine)
    fields = vectors(name="f.nc", **PIXELS)
    check(fields, 1)
    assert (fields.t.tolist(), vectors.notes.warnings) == ([0, 1e-3], [])


def test_a_method_does_not_take_pivpys_file_and_lose_its_flags(vectors, tmp_path):
    pivpy(1, "mm", "m/s").to_netcdf(tmp_path / "f.nc", engine="h5netcdf")
    with pytest.raises(InputError, match="uqflow import piv"):
        read_measurement(tmp_path / "f.nc")
    assert vectors(name="f.nc").t is None


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_pivpys_shear_stress_has_a_minus_sign(vectors, tmp_path, engine):
    fields = {"u_mean": U, "v_mean": V, "uu_prime": UU, "vv_prime": VV, "uv_prime": -UV}
    data = {name: (("y", "x"), array) for name, array in fields.items()}
    xarray.Dataset(data, {"x": X[0], "y": Y[:, 0]}, {"delta_t": 0.0, "snapshots": 40}).to_netcdf(
        tmp_path / "f.nc", engine=engine
    )
    assert_stresses(mean := vectors(name="f.nc", **SI))
    assert mean.snapshots == 40


def test_dimensions_packing_dates_and_other_names(vectors, tmp_path):
    """The field is square, and only its dimensions tell the order of its axes."""
    u = np.add.outer(np.arange(5.0), 10 * np.arange(5.0))
    u[1, 2] = np.nan
    data = xarray.Dataset(
        {name: (("time", "i", "j"), [u, u], {"units": "cm s-1"}) for name in ("east", "north")},
        {
            "east_pos": ("i", np.arange(5), {"units": "mm"}),
            "y": ("j", np.arange(5), {"units": "mm"}),
            "time": np.datetime64("2024-05-03") + np.array([0, 20], "timedelta64[ms]"),
        },
        {"density": "0.998 g/cm3"},
    )
    packing = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 20, "_FillValue": -1000}
    data.to_netcdf(tmp_path / "f.nc", engine="h5netcdf", encoding={"east": packing})
    with pytest.raises(InputError, match=r"holds .*east.*--names"):
        vectors(name="f.nc")
    fields = vectors(name="f.nc", names="x=east_pos,u=east,v=north")
    assert np.allclose(fields.u[1], u.T / 100, equal_nan=True)
    assert [*fields.t, fields.density] == pytest.approx([0, 0.02, 998])


@pytest.mark.parametrize("form", ["root", "group", "frames", "vectors", "measurement"])
def test_plain_hdf5(vectors, tmp_path, form):
    u, v = bad_as(np.nan)
    layouts = {
        "root": {"X": X, "Y": Y, "U": [V, u], "V": [U, v]},
        "group": {"piv/x": X[0], "piv/y": Y[:, 0], "piv/u": [V.T, u.T], "piv/v": [U.T, v.T]},
        "frames": {"x": X[0], "y": Y[:, 0], "f9/u": V, "f9/v": U, "f10/u": u, "f10/v": v},
        "vectors": {
            "x": X[0],
            "y": Y[:, 0],
            "velocity": np.stack([[V, V, V, u], [U, U, U, v]], -1),
        },
        "measurement": {"x": X[0] / 1e3, "y": Y[:, 0] / 1e3, "u": [V, u], "v": [U, v]},
    }
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file.update(layouts[form])
        file.attrs["density" if form == "measurement" else "operator"] = 1.2
    check(vectors(name="f.h5", **({} if form == "measurement" else SI)), -1)


def test_an_earlier_import_in_the_folder_is_no_recording(uqflow, tmp_path):
    np.savez(tmp_path / "f.npz", x=X[0], y=Y[:, 0], u=U, v=V)
    line = "import piv . --length-unit mm --velocity-unit m/s -o m.h5 --overwrite"
    assert [uqflow(*line.split()).stderr for _ in range(2)] == ["", ""]


def write_zip(path):
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("a.txt", "1 2 3 4")


OTHER_KINDS = {
    "f.plt": (b"#!TDV112\1\0\0\0", "binary Tecplot.*ASCII"),
    "f.vtk": (b"# vtk DataFile Version 3.0\nPOINTS 2 float\n0 0 0\n1 0 0\n", "VTK.*CSV"),
    "f.nc": (b"CDF\5" + bytes(40), "CDF-5.*netCDF-4"),
    "B00001.im7": (bytes(300), "DaVis image"),
    "f.txt.gz": (gzip.compress(b"1 2 3 4"), "compressed.*unpack"),
    "f.zip": (write_zip, "ZIP.*unpack"),
    "f.png": (lambda path: Image.new("L", (4, 4)).save(path), "an image.*import ptv"),
    "f.mat": (b"# Created by Octave 9.1\n# name: u\n" + 200 * b" ", "save -v7"),
    "f.npy": (pickle.dumps([1, 2]), "pickle.*numpy.savez"),
    "f.cine": (b"CI\x2c\0" + bytes(40), "an image.*import ptv"),
}


@pytest.mark.parametrize("name", OTHER_KINDS)
def test_a_valid_file_of_another_kind_is_named_and_not_called_damaged(vectors, tmp_path, name):
    content, words = OTHER_KINDS[name]
    (tmp_path / name).write_bytes(content) if isinstance(content, bytes) else content(
        tmp_path / name
    )
    readers = [lambda: vectors(name=name), lambda: vectors(name="")]
    for read in readers + [lambda: read_measurement(tmp_path / name)] * (
        name[-3:] not in "mat npy"
    ):
        with pytest.raises(InputError, match=words) as refusal:
            read()
        assert "damaged" not in str(refusal.value).replace(str(tmp_path), "")
