"""Small files as other programs write them. None of this shares code with the readers."""

import codecs
import re
import struct
import zlib

import h5py
import numpy as np
import pytest
from PIL import Image


def complex_noise(shape, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return (real + 1j * imaginary).astype(np.complex64)


def to_kspace(image):
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(image, (-2, -1)), norm="ortho"), (-2, -1))


def stored(path, name):
    with h5py.File(path) as file:
        return file.attrs[name[1:]] if name.startswith("@") else file[name][()]


def open_mat73(path):
    h5py.File(path, "w", userblock_size=512).close()
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return h5py.File(path, "r+")


def put_mat73(group, name, value):
    if isinstance(value, dict):
        inner = group.create_group(name)
        inner.attrs["MATLAB_class"] = np.bytes_("struct")
        for key, item in value.items():
            put_mat73(inner, key, item)
        return
    kind = "char" if isinstance(value, str) else "double"
    array = np.atleast_2d(np.array(list(map(ord, value)), "<u2") if kind == "char" else value).T
    if array.dtype.kind == "c":
        array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
    elif array.dtype == bool:
        kind, array = "logical", array.astype("u1")
    group.create_dataset(name, data=array).attrs["MATLAB_class"] = np.bytes_(kind)


def write_mat73(path, **variables):
    with open_mat73(path) as file:
        for name, value in variables.items():
            put_mat73(file, name, value)


def write_cfl(path, array):
    path.with_suffix(".hdr").write_text("# Dimensions\n" + " ".join(map(str, array.shape)) + "\n")
    path.with_suffix(".cfl").write_bytes(array.astype("<c8").tobytes("F"))


def write_mrd(path, lines, matrix, fov=(200, 100, 5), shown=None, centre=None, **header):
    """``lines`` are ``(samples, flags, fields)``; ``matrix`` and ``fov`` are x, y, z."""
    ismrmrd = pytest.importorskip("ismrmrd")

    def space(name, sizes, lengths):
        size, length = ("<x>{}</x><y>{}</y><z>{}</z>".format(*v) for v in (sizes, lengths))
        fields = f"<matrixSize>{size}</matrixSize><fieldOfView_mm>{length}</fieldOfView_mm>"
        return f"<{name}>{fields}</{name}>"

    shown = shown or fov
    zoom = header.get("interpolation", 1)
    image = (zoom * matrix[0] * shown[0] // fov[0], zoom * matrix[1], matrix[2])
    xml = f"""<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">{header.get("extra", "")}
        <encoding>{space("encodedSpace", matrix, fov)}{space("reconSpace", image, shown)}
        <encodingLimits><kspace_encoding_step_1><center>{centre or matrix[1] // 2}</center>
        </kspace_encoding_step_1></encodingLimits>{header.get("encoding", "")}
        <trajectory>{header.get("trajectory", "cartesian")}</trajectory>
        </encoding></ismrmrdHeader>"""
    records = np.zeros(len(lines), ismrmrd.hdf5.acquisition_dtype)
    for record, (samples, flags, fields) in zip(records, lines, strict=True):
        head = record["head"]
        head["active_channels"], head["number_of_samples"] = samples.shape
        head["flags"] = sum(1 << (getattr(ismrmrd, f"ACQ_IS_{flag}") - 1) for flag in flags)
        defaults = {"center_sample": samples.shape[1] // 2, "sample_time_us": 5}
        for name, value in (defaults | fields).items():
            name = {"ky": "kspace_encode_step_1", "kz": "kspace_encode_step_2"}.get(name, name)
            (head if name in head.dtype.names else head["idx"])[name] = value
        record["data"] = np.ascontiguousarray(samples, np.complex64).view(np.float32).ravel()
        record["traj"] = np.zeros(0, np.float32)
    with h5py.File(path, "w") as file:
        file.create_dataset("dataset/xml", data=[xml.encode()], dtype=h5py.string_dtype("ascii"))
        file["dataset/data"] = records


def twix_measurement(lines, protocol, vb=False):
    """``lines`` are ``(samples, flags, counters)``. The structures are those of twixtools."""
    mdh = pytest.importorskip("twixtools.mdh_def")
    listing = "".join(f"{name}\t = \t{value}\n" for name, value in protocol.items())
    sections = {
        "Config": '<ParamDouble."flReadoutOSFactor">  { <Precision> 6  1.000000  }\n',
        "MeasYaps": f"### ASCCONV BEGIN ###\n{listing}### ASCCONV END ###\n",
    }
    text = b"".join(
        f"{name}\0".encode() + struct.pack("<I", len(body)) + body.encode()
        for name, body in sections.items()
    )
    parts = [struct.pack("<II", 8 + len(text), len(sections)), text]
    for samples, flags, counters in [*lines, (np.zeros((1, 16)), ["ACQEND"], {})]:
        head = mdh.VB17_header() if vb else mdh.Scan_header()
        head.UsedChannels, head.SamplesInScan = samples.shape
        head.CenterCol = samples.shape[1] // 2
        mdh.set_flags(head, list(flags))
        for name, value in counters.items():
            setattr(head if name.startswith("Center") else head.Counter, name, value)
        channels = [
            (bytes(head) if vb else bytes(32)) + row.astype("<c8").tobytes() for row in samples
        ]
        parts += channels if vb else [bytes(head), *channels]
    return b"".join(parts)


def write_twix(path, *measurements):
    table, offset = struct.pack("<II", 0, len(measurements)), 10240
    for measurement in measurements:
        table += struct.pack("<IIQQ128x", 1, 1, offset, len(measurement))
        offset += len(measurement)
    path.write_bytes(table.ljust(10240, b"\0") + b"".join(measurements))


def write_vc7(path, choice, candidates, std=None, packed=False):
    """A 2-D field with four candidates per vector: 0.1 mm per pixel, y falling, 0.5 m/s a count."""
    ny, nx = choice.shape

    def block(array):
        data = np.asarray(array, "<f4").tobytes()
        return struct.pack("<i", len(zlib.compress(data))) + zlib.compress(data) if packed else data

    def text(words):
        return struct.pack("<i", len(words)) + words + b"\0"

    scales = [b"0.1 -3\0mm\0\0", b"-0.1 7\0mm\0\0", b"1 0\0pixel\0\0", b"0.5 0\0m/s\0\0"]
    body = struct.pack("<4h4i3h", 0, 2 * packed, 1, 0, nx, ny, 1, 1, 0, 8, 1).ljust(256, b"\0")
    body += block([choice, *candidates.reshape(8, ny, nx)])
    offsets = [len(body), 0, 0, 0, 0, 0]
    for kind, data in [*enumerate(scales, 1), (6, b"InterrogationWindowSize0=32"), (0, b"")]:
        body += struct.pack("<ii", kind, len(data)) + data
    if std is not None:
        offsets[3 + packed] = len(body)
        body += struct.pack("<i", 2)
        for name in (b"Uncertainty Vx", b"Uncertainty Vy"):
            body += struct.pack("<6i", nx, ny, 1, 1, 1, -3) + text(name)
            body += b"".join(map(text, [*scales, b"0.25 0\0m/s\0\0"]))
            body += struct.pack("<i", 2) * packed + block(std)
    path.write_bytes(body + struct.pack("<6Q", *offsets).ljust(256, b"\0"))


def write_frames(folder, pattern, numbers, shape=(24, 32)):
    """Each image is filled with its frame's number."""
    folder.mkdir(parents=True, exist_ok=True)
    for number in numbers:
        Image.fromarray(np.full(shape, number % 256, np.uint8)).save(
            folder / pattern.format(number), "TIFF"
        )


def _decimal_commas(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", re.sub(r",(?! )", ";", text))


# The ways in which people, Windows and spreadsheets save a text.
SAVED_AS = {
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: f"# Meßreihe, 20 °C\n{text}".encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "decimal commas": lambda text: _decimal_commas(text).encode(),
    "semicolons": lambda text: re.sub(r"(?<=\S)[,\t](?! )", ";", text).encode(),
    "upper case": lambda text: text.upper().encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "title": lambda text: f"Run 12, channel flow 2024\n{text}".encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}
