"""Measurement files as MATLAB and other tools write them, and those that reach outside."""

import h5py
import numpy as np
import pytest

from tests.formats.importers.writers import complex_noise, write_mat73
from uqflow.core.errors import InputError
from uqflow.formats import mri, piv, ptv

KSPACE = complex_noise((2, 20, 24))
MASK = np.arange(20 * 24).reshape(20, 24) % 7 == 0
U = np.arange(3 * 5 * 6.0).reshape(3, 5, 6)


def check_scan(path):
    scan = mri.read_measurement(path)
    assert np.array_equal(scan.read(0, 0)[0].squeeze(), KSPACE)
    assert np.array_equal(scan.mask, MASK)
    assert scan.venc == (1.2,)


def test_scan_saved_by_matlab(tmp_path):
    kspace = np.moveaxis(KSPACE, 0, -1)
    write_mat73(
        tmp_path / "m.mat", kspace=kspace, axes="ky,kx,encoding", mask=MASK, venc="120 cm/s"
    )
    check_scan(tmp_path / "m.mat")


@pytest.mark.parametrize(
    ("axes", "marked"),
    [("ky,kx,encoding", False), ("encoding,kx,ky", True), ("ky,kx,encoding", True)],
)
def test_scan_with_reversed_axes_compounds_and_bytes(tmp_path, axes, marked):
    kspace = KSPACE.swapaxes(1, 2)
    with h5py.File(tmp_path / "m.h5", "w") as file:
        compound = np.rec.fromarrays([kspace.real, kspace.imag], [("real", ">f8"), ("imag", ">f8")])
        file.create_dataset("kspace", data=compound, compression="gzip").attrs["axes"] = np.bytes_(
            axes
        )
        file["mask"] = MASK.T.astype(">u2")
        file.attrs["venc"] = np.array([[1.2]], ">f8")
        for name in file if marked else ():
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    check_scan(tmp_path / "m.h5")


@pytest.mark.parametrize("time_last", [False, True])
def test_fields_saved_by_matlab(tmp_path, time_last):
    u = np.moveaxis(U, 0, -1) if time_last else U
    grid = {"x": np.arange(6.0), "y": np.arange(5.0), "t": np.arange(3.0)}
    write_mat73(
        tmp_path / "m.mat", u=u, v=-u, mask=U[0] > 20, u_std=0.1, v_std=0.2, density=998.0, **grid
    )
    fields = piv.read_measurement(tmp_path / "m.mat")
    assert np.array_equal(fields.v[2], -U[2])
    assert np.array_equal(fields.mask[...], U[0] > 20)
    assert (fields.density, fields.v_std) == (998, 0.2)


@pytest.mark.parametrize("writer", ["save", "h5write"])
def test_recording_from_matlab(tmp_path, writer):
    images, volume = (
        np.arange(2 * 20 * 24.0).reshape(2, 20, 24),
        np.array([[0, 1], [2, 3], [4, 5.0]]),
    )
    camera = {
        "images": images,
        "target_world": U.reshape(30, 3),
        "target_pixel": U[:2].reshape(30, 2),
    }
    if writer == "save":
        write_mat73(tmp_path / "m.h5", cameras={"a": camera, "b": camera}, volume=volume, dt=0.1)
    else:
        with h5py.File(tmp_path / "m.h5", "w") as file:
            file.update(
                {f"cameras/{c}/{name}": array.T for c in "ab" for name, array in camera.items()}
            )
            file.attrs.update(volume=volume.T, dt=[0.1])
    recording = ptv.read_measurement(tmp_path / "m.h5")
    assert np.array_equal(recording.cameras[1].images[1], images[1])
    assert np.array_equal(recording.cameras[1].target_world, camera["target_world"])
    assert np.array_equal(recording.volume, volume)


def link(file, target):
    file["kspace"] = h5py.ExternalLink(target, "k")


def virtual(file, target):
    layout = h5py.VirtualLayout((20, 24), "c8")
    layout[...] = h5py.VirtualSource(target, "k", (20, 24))
    file.create_virtual_dataset("kspace", layout)


@pytest.fixture
def linking(tmp_path):
    folder = tmp_path / "scan"
    folder.mkdir()
    for place in (folder / "near.h5", tmp_path / "far.h5"):
        with h5py.File(place, "w") as file:
            file["k"] = KSPACE[0]
    with h5py.File(folder / "relay.h5", "w") as file:
        file["k"] = h5py.ExternalLink("../far.h5", "k")
    (folder / "alias.h5").symlink_to(tmp_path / "far.h5")

    def read(how, target):
        with h5py.File(folder / "m.h5", "w") as file:
            how(file, target.replace("ABSOLUTE", str(tmp_path)))
        return mri.read_measurement(folder / "m.h5")

    return read


@pytest.mark.parametrize("how", [link, virtual])
def test_links_are_followed_only_within_the_folder(linking, how):
    assert np.array_equal(linking(how, "near.h5").kspace[...], KSPACE[0])
    for target in ("../far.h5", "ABSOLUTE/far.h5", "relay.h5", "alias.h5"):
        with pytest.raises(InputError, match="outside the file's folder"):
            linking(how, target)
    with pytest.raises(InputError, match="which is absent"):
        linking(how, "gone.h5")


def test_raw_external_storage_is_refused(linking):
    def external(file, target):
        file.create_dataset("kspace", (20, 24), "c8", external=[(target, 0, 8 * 480)])

    with pytest.raises(InputError, match="external raw storage"):
        linking(external, "ABSOLUTE/far.h5")


def test_an_absurd_declared_size_is_refused(linking):
    with pytest.raises(InputError, match=r"declares the size \(1000000, 1000000\)"):
        linking(
            lambda file, _: file.create_dataset("kspace", (10**6, 10**6), "c8", chunks=(8, 8)), ""
        )


def write(path, attrs=(), units=(), **datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets)
        file.attrs.update(attrs)
        for name, unit in dict(units).items():
            file[name].attrs["units"] = unit
    return path


def test_a_column_of_noise_does_not_turn_the_scan(tmp_path):
    noise = complex_noise((50, 1))
    scan = mri.read_measurement(write(tmp_path / "m.h5", kspace=KSPACE[0], noise=noise))
    assert np.array_equal(scan.kspace[...], KSPACE[0])
    assert np.array_equal(scan.noise, noise.T)


def test_a_scan_that_is_turned_says_so(tmp_path):
    axes = {"axes": "encoding,ky,kx", "venc": 1.2}
    scan = mri.read_measurement(write(tmp_path / "m.h5", axes, kspace=KSPACE.T, mask=MASK.T))
    assert "encoding 2, ky 20, kx 24" in scan.notes[0]
    assert not mri.read_measurement(write(tmp_path / "m.h5", axes, kspace=KSPACE)).notes


def test_a_square_series_with_time_last_is_told_by_continuity(tmp_path):
    x, y = np.meshgrid(axis := np.arange(8.0), axis)
    u, v, grid = np.array([x + 3 * y] * 3), np.array([2 * x - y] * 3), {"x": axis, "y": axis}
    fields = piv.read_measurement(write(tmp_path / "m.h5", u=u.T, v=v.T, mask=(x > 5).T, **grid))
    assert np.array_equal(fields.u[0], u[0]) and not fields.notes
    assert np.array_equal(fields.mask[...], x > 5)
    with pytest.raises(InputError, match=r"seems to be \(y, x, t\)"):
        piv.read_measurement(
            write(tmp_path / "m.h5", u=np.moveaxis(u, 0, -1), v=np.moveaxis(v, 0, -1), **grid)
        )
    plain = piv.read_measurement(write(tmp_path / "m.h5", u=0 * u.T, v=0 * v.T, **grid))
    assert "read as (x, y, t)" in plain.notes[0]


GRID = {"x": np.arange(6.0), "y": np.arange(5.0)}


def test_a_std_without_the_unit_of_its_velocity_is_pointed_out(tmp_path):
    units = {"u": "mm/s", "v": "mm/s", "v_std": "mm/s"}
    path = write(tmp_path / "m.h5", units=units, u=U, v=U, u_std=2.0, v_std=2.0, **GRID)
    fields = piv.read_measurement(path)
    assert (fields.u_std, fields.v_std) == (2, 0.002)
    (note,) = fields.notes
    assert note.startswith("'u_std' states no unit")


def test_a_constant_may_be_a_dataset_of_text(tmp_path):
    path = write(tmp_path / "m.h5", u=U, v=U, density="0.998 g/cm3", **GRID)
    assert piv.read_measurement(path).density == pytest.approx(998)


def test_an_empty_matlab_coordinate_is_named(tmp_path):
    with h5py.File(write(tmp_path / "m.h5", u=U, v=U, **GRID), "r+") as file:
        file["x"].attrs["MATLAB_empty"] = 1
    with pytest.raises(InputError, match="no dataset 'x'"):
        piv.read_measurement(tmp_path / "m.h5")


@pytest.mark.parametrize("shape", [(3,), (3, 1, 1)])
def test_one_std_per_frame_is_written(tmp_path, shape):
    std = np.reshape([0.1, 0.2, 0.3], shape)
    piv.write_measurement(tmp_path / "m.h5", piv.Measurement(u=U, v=U, u_std=std, **GRID))
    fields = piv.read_measurement(tmp_path / "m.h5")
    assert np.array_equal(fields.in_frame(fields.u_std, 1), np.full((5, 6), 0.2))
