"""The recordings of Phantom and Photron cameras."""

import struct

import numpy as np
import pytest

from uqflow.core.errors import InputError
from uqflow.formats.importers.arrays.image_series import list_images
from uqflow.formats.importers.arrays.images import ImageFile
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.ptv import import_ptv


def counts(bits):
    return np.random.default_rng(0).integers(0, 2**bits, (3, 16, 24)).astype(np.uint16)


def encoded(image, bits):
    if bits % 8 == 0:
        return image.astype(f"<u{bits // 8}").tobytes()
    text = "".join(f"{count:0{bits}b}" for count in image.ravel())
    return int(text, 2).to_bytes(len(text) // 8, "big")


def write_cine(path, frames, bits, times=(0, 0.002, 0.004), flip_rows=0):
    setup = bytearray(10000)
    struct.pack_into("<2sH", setup, 140, b"ST", len(setup))
    struct.pack_into("<i4xI", setup, 760, flip_rows, 1000)
    stamps = [2**32 * 1_700_000_000 + round(2**32 * time) for time in times]
    blocks = struct.pack(f"<IHH{len(times)}Q", 8 + 8 * len(times), 1002, 0, *stamps)
    data = [encoded(frame if bits % 8 else frame[::-1], bits) for frame in frames]
    data = [struct.pack("<II", 8, len(own)) + own for own in data]
    table, count = 84 + len(setup) + len(blocks), len(frames)
    starts = table + 8 * count + len(data[0]) * np.arange(count)
    head = struct.pack("<2s3HiIiI3I8x", b"CI", 44, 0, 1, 0, count, 0, count, 44, 84, table)
    packing = {10: 256, 12: 1024}.get(bits, 0)
    size = frames.shape[:0:-1]
    bitmap = struct.pack("<I2i2H2I16x", 40, *size, 1, 16 if packing else bits, packing, 0)
    path.write_bytes(
        head + bitmap + setup + blocks + starts.astype("<u8").tobytes() + b"".join(data)
    )
    return path


CIH = (
    "#Camera Information Header\r\nRecord Rate(fps) : 1000\r\nOriginal Total Frame : 9\r\n"
    "Total Frame : 3\r\nSave Step : 2\r\nImage Width : 24\r\nImage Height : 16\r\n"
    "Color Type : Mono\r\nColor Bit : {bits}\r\nFile Format : MRaw\r\nEffectiveBit Depth : 12\r\n"
    "EffectiveBit Side : Lower\r\n"
)
CIHX = (
    "\0\1CIHX\n<cih><recordInfo><recordRate>500</recordRate></recordInfo><frameInfo>"
    "<recordedFrame>3</recordedFrame><totalFrame>3</totalFrame></frameInfo><imageDataInfo>"
    "<resolution><width>24</width><height>16</height></resolution><colorInfo><bit>{bits}</bit>"
    "</colorInfo></imageDataInfo></cih>\n\0"
)


def write_mraw(path, frames, bits, header=".cih"):
    path.write_bytes(encoded(frames, bits))
    path.with_suffix(header).write_text({".cih": CIH, ".cihx": CIHX}[header].format(bits=bits))
    return path


def frames_of(path):
    file = ImageFile(path)
    assert file.frame_interval == pytest.approx(0.002)
    return np.array([file.read(page) for page in range(len(file))])


@pytest.mark.parametrize("bits", [8, 12, 16])
def test_the_counts_are_read_as_stored(tmp_path, bits):
    frames = counts(bits)
    assert np.array_equal(frames_of(write_cine(tmp_path / "a.cine", frames, bits)), frames)
    for header in (".cih", ".cihx"):
        path = write_mraw(tmp_path / f"{header[1:]}.mraw", frames, bits, header)
        assert np.array_equal(frames_of(path), frames)
        assert np.array_equal(frames_of(path.with_suffix(header)), frames)


def test_ten_bit_codes_become_linear_counts(tmp_path):
    codes = np.resize([64, 80, 512, 1014, 1023], (3, 16, 24))
    read = frames_of(write_cine(tmp_path / "a.cine", codes, 10))
    assert read.ravel()[:5] == pytest.approx([64, 79, 998, 4064, 4095], abs=2)


def test_a_flip_in_the_setup_is_applied(tmp_path):
    path = write_cine(tmp_path / "a.cine", counts(16), 16, flip_rows=1)
    assert np.array_equal(frames_of(path), counts(16)[:, ::-1])


@pytest.mark.parametrize("write", [write_cine, write_mraw])
def test_a_recording_that_is_cut_off_is_refused(tmp_path, write):
    path = write(tmp_path / f"a.{write.__name__[-4:]}", counts(16), 16)
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(InputError, match="cut off"):
        ImageFile(path)


def test_each_movie_is_a_recording(tmp_path):
    first = write_mraw(tmp_path / "run1.mraw", counts(8), 8)
    assert list_images([tmp_path], Notes(), False) == [first]
    write_mraw(tmp_path / "run2.mraw", counts(8), 8)
    with pytest.raises(InputError, match="two recordings"):
        list_images([tmp_path], Notes(), False)


def test_a_rig_takes_its_time_step_from_even_stamps_only(tmp_path):
    points = np.random.default_rng(0).uniform(0, 5, (30, 5))
    np.savetxt(tmp_path / "t.txt", points, header="x[mm] y[mm] z[mm] col row")
    rig = tmp_path / "rig.toml"
    rig.write_text("".join(f'[cameras.{n}]\nimages = "{n}.cine"\ntarget = "t.txt"\n' for n in "ab"))
    for name in "ab":
        write_cine(tmp_path / f"{name}.cine", counts(12), 12)
    assert import_ptv([rig]).dt == pytest.approx(0.002)
    write_cine(tmp_path / "b.cine", counts(12), 12, times=(0, 0.002, 0.006))
    with pytest.raises(InputError, match="give --dt"):
        import_ptv([rig])
