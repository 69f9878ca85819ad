"""A damaged file gives a result or one clear error, and a long one takes no more memory."""

import gc
import tracemalloc

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import netcdf_file, savemat

from tests.formats.importers import test_mri_raw as raw
from tests.formats.importers import test_piv as piv
from tests.formats.importers import test_ptv as ptv
from tests.formats.importers import writers
from uqflow.core.errors import InputError
from uqflow.formats.importers.mri import MriImport, import_mri
from uqflow.formats.importers.piv import PivImport, import_piv


def read_scan(path):
    axes = None if path.suffix in (".dat", ".hdr") else ("ky", "kx")
    import_mri([path], MriImport(axes=axes)).read(0, 0)


def read_fields(path, **settings):
    import_piv([path], PivImport.parse(settings)).u[...]


def read_recording(source):
    for camera in ptv.read(source, particles=True).cameras:
        camera.images[...]


def write_netcdf(path):
    with netcdf_file(path, "w") as file:
        for name, size in zip("zyxc", (1, 7, 9, 2), strict=True):
            file.createDimension(name, size)
        vectors = file.createVariable("velocity", "f", "zyxc")
        vectors[0] = np.stack([piv.U, piv.V], -1)
        vectors.coord_min, vectors.coord_max = np.zeros(3), np.array([8, 6, 0.0])
        vectors.units, vectors.coord_units = "m/s", "mm"
        file.createVariable("piv_flags", "b", "zyx")[:] = 1


KSPACE = raw.KSPACE[0, 0]
BINARY = {
    "k.npy": (lambda path: np.save(path, KSPACE), read_scan),
    "k.npz": (lambda path: np.savez_compressed(path, k=KSPACE), read_scan),
    "v6.mat": (lambda path: savemat(path, {"s": {"name": "a", "k": KSPACE}}), read_scan),
    "v7.mat": (lambda path: savemat(path, {"k": KSPACE}, do_compression=True), read_scan),
    "k.hdr": (lambda path: writers.write_cfl(path, KSPACE), read_scan),
    "vb.dat": (
        lambda path: path.write_bytes(writers.twix_measurement(raw.TWIX_LINES, raw.PROTOCOL, True)),
        read_scan,
    ),
    "vd.dat": (
        lambda path: writers.write_twix(
            path, writers.twix_measurement(raw.TWIX_LINES, raw.PROTOCOL)
        ),
        read_scan,
    ),
    "f.vc7": (
        lambda path: writers.write_vc7(path, 1 + piv.BAD, np.array([[piv.U, piv.V]] * 4), piv.X),
        read_fields,
    ),
    "f.nc": (write_netcdf, read_fields),
}
DAMAGE = st.tuples(
    st.floats(0, 1).map(lambda share: share**2),
    st.sampled_from([0, 1, 4, 10**9]),
    st.binary(max_size=4)
    | st.sampled_from([b"\n", b"-", b",", b'"', b"9e99", b"nan", b"0", b"\xff\xff\xff\x7f"]),
)


def damaged(content, damage):
    place, removed, put = damage
    start = int(place * len(content))
    return content[:start] + put + content[start + removed :]


def survives(path, damage, read, named=None):
    """``read`` succeeds, or raises an `InputError` that names a file."""
    whole = path.read_bytes()
    path.write_bytes(damaged(whole, damage))
    try:
        read()
    except InputError as error:
        assert str(named or path.parent) in str(error)
    finally:
        path.write_bytes(whole)


@pytest.mark.parametrize("name", BINARY)
def test_binary_files(tmp_path, name):
    write, read = BINARY[name]
    path = tmp_path / name
    write(path)
    read(path)
    given(DAMAGE)(lambda damage: survives(path, damage, lambda: read(path)))()
    for content in (path.read_bytes()[: path.stat().st_size * 3 // 4], b""):
        path.write_bytes(content)
        with pytest.raises(InputError, match=path.stem):
            read(path)


@pytest.mark.parametrize("kind", piv.TEXTS)
def test_vector_texts(tmp_path, kind):
    text, settings = piv.TEXTS[kind]
    path = tmp_path / "field.txt"
    path.write_text(text)
    given(DAMAGE)(lambda damage: survives(path, damage, lambda: read_fields(path, **settings)))()


@pytest.mark.parametrize("program", [ptv.openptv, ptv.myptv, ptv.openlpt, ptv.listing])
def test_parameter_files(tmp_path, program):
    folder = tmp_path / "a" / "b"
    source = ptv.lay_out(folder, program)

    @given(st.sampled_from(sorted(program(folder)[0])), DAMAGE)
    def run(name, damage):
        survives(folder / name, damage, lambda: read_recording(source), folder)

    run()


def scan_of(frames, folder):
    np.savez(folder / "k.npz", k=writers.complex_noise((frames, 4, 128, 128)))
    return "mri", folder / "k.npz", "--axes", "frame,coil,ky,kx"


def fields_of(frames, folder):
    x, y = np.meshgrid(np.arange(256.0), np.arange(256.0))
    np.savez(folder / "f.npz", x=x[0], y=x[0], u=[x] * frames, v=[-y] * frames)
    return (
        "piv",
        folder / "f.npz",
        "--axes",
        "t,y,x",
        "--length-unit",
        "m",
        "--velocity-unit",
        "m/s",
    )


def recording_of(frames, folder):
    source = ptv.lay_out(folder, ptv.listing)
    for name in "ab":
        for file in (folder / name).iterdir():
            file.unlink()
        tifffile.imwrite(
            folder / name / "all.tif", np.ones((frames, 256, 512), "u2"), photometric="minisblack"
        )
    return "ptv", source, "--dt", 1


@pytest.mark.parametrize("source_of", [scan_of, fields_of, recording_of])
def test_ten_times_the_frames_allocate_no_more(uqflow, tmp_path, source_of):
    peaks = []
    for frames in (2, 2, 20):  # the first run also loads modules
        arguments = source_of(frames, tmp_path)
        gc.collect()
        if peaks:
            tracemalloc.start()
        uqflow("import", *arguments, "-o", "m.h5", "--overwrite")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.2 * 18 * 2**19  # a frame has 2**19 bytes or more
