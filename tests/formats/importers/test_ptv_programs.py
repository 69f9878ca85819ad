"""The habits of OpenPTV, MyPTV and OpenLPT, as their sources show them, and of cameras."""

import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from tests.formats.importers.test_ptv import (
    PICTURE,
    WORLD,
    lay_out,
    lines,
    listing,
    myptv,
    openlpt,
    openptv,
    pinhole,
    read,
)
from tests.formats.importers.writers import write_frames
from uqflow.core.errors import InputError
from uqflow.formats.importers.arrays.images import ImageFile
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.ptv import PtvImport, import_ptv

GLARE = np.zeros((24, 32), bool)
GLARE[2:5, 6:11] = True


def warnings_of(source):
    import_ptv([source], PtvImport(dt=1), notes := Notes())
    return " ".join(notes.warnings)


def assert_pinhole(camera):
    assert len(camera.target_world) > 20
    assert np.allclose(camera.target_pixel, pinhole(1e3 * camera.target_world), atol=1e-3)


def packed_tiff(picture, bits, order, compression):
    """One strip, with each row packed from the most significant bit and filled to a byte."""
    places = np.arange(bits)[::-1]
    data = np.packbits(
        (picture[..., None] >> places & 1).reshape(len(picture), -1), axis=1
    ).tobytes()
    data = zlib.compress(data) if compression == 8 else data
    height, width = picture.shape
    tags = {256: width, 257: height, 258: bits, 259: compression, 262: 1, 273: 8, 279: len(data)}
    directory = b"".join(struct.pack(f"{order}HHII", tag, 4, 1, n) for tag, n in tags.items())
    start = (b"II" if order == "<" else b"MM") + struct.pack(f"{order}HI", 42, 8 + len(data))
    return start + data + struct.pack(f"{order}H", len(tags)) + directory + bytes(4)


@pytest.mark.parametrize(
    ("bits", "order", "compression"), [(12, ">", 1), (12, "<", 1), (10, ">", 8), (14, "<", 1)]
)
def test_packed_tiff_keeps_its_counts(tmp_path, bits, order, compression):
    picture = PICTURE[:, :31] << 2 >> 14 - bits
    (tmp_path / "a.tif").write_bytes(packed_tiff(picture, bits, order, compression))
    assert np.array_equal(ImageFile(tmp_path / "a.tif").read(), picture)


def test_pgm_keeps_its_counts(tmp_path):
    path, small = tmp_path / "a.pgm", PICTURE % 100
    for content, expected in (
        (b"P5\n# camera 1\n32 24\n4095\n" + PICTURE.astype(">u2").tobytes(), PICTURE),
        (b"P5 32 24 100\n" + small.astype("u1").tobytes(), small),
        (b"P2 32 24 4095\n" + lines(PICTURE).encode(), PICTURE),
    ):
        path.write_bytes(content)
        assert np.array_equal(ImageFile(path).read(), expected)
        path.write_bytes(content[:-9])
        with pytest.raises(InputError, match="cut off"):
            ImageFile(path).read()


def test_a_compression_that_is_not_read_is_named(tmp_path):
    (tmp_path / "a.tif").write_bytes(packed_tiff(PICTURE, 16, "<", 34712))
    with pytest.raises(InputError, match="JPEG2000, which is not read"):
        ImageFile(tmp_path / "a.tif").read()


@pytest.mark.parametrize("density", [0.001, 0.1])
@pytest.mark.parametrize("ground", ["even", "glare and dead pixels"])
def test_only_dark_particles_are_inverted(tmp_path, density, ground):
    source, rng = lay_out(tmp_path, listing), np.random.default_rng(0)
    spots = ndimage.gaussian_filter(1.0 * (rng.random((96, 96)) < density), 0.8)
    bright = 20 + 300 * spots + rng.normal(size=spots.shape)
    if ground != "even":
        bright += np.linspace(0, 60, 96) + 30
        bright[::20, ::20] = 0
    bright = np.clip(bright, 0, 255).astype(np.uint8)
    for name, picture in (("a", bright), ("b", 255 - bright)):
        for file in (tmp_path / name).iterdir():
            tifffile.imwrite(file, picture)
    assert all(np.array_equal(camera.images[1], bright) for camera in read(source).cameras)
    assert "--no-invert" in warnings_of(source)
    assert np.array_equal(read(source, invert=False).cameras[1].images[1], 255 - bright)


@pytest.mark.parametrize(
    ("header", "order"),
    [
        ("x,y,X,Y,Z", [3, 4, 0, 1, 2]),
        ("x,y,z,X,Y", range(5)),
        ("X,Y,X,Y,Z", [3, 4, 0, 1, 2]),
        ("X,x,Y,y,Z", [0, 3, 1, 4, 2]),
    ],
)
@pytest.mark.parametrize("unseen", ["nan", "", "-1"])
def test_target_tables(tmp_path, header, order, unseen):
    source = lay_out(tmp_path, listing)
    table = np.c_[WORLD, pinhole(WORLD)]
    table[[0, 7], 3:] = np.nan
    (tmp_path / "a.csv").write_text(
        f"{header}\n" + lines(table[:, order], ",").replace("nan", unseen)
    )
    camera = read(source, length_unit="mm").cameras[0]
    assert len(camera.target_world) == len(WORLD) - 2
    assert_pinhole(camera)


@pytest.mark.parametrize("others", ["--", "img/all%d.png"])
def test_an_image_splitter_in_par_files(tmp_path, others):
    source = lay_out(tmp_path, openptv)
    (source / "parameters/sequence.par").write_text(f"img/all%d.png\n{others}\n--\n--\n9\n9\n")
    quadrants = np.kron([[1, 2], [4, 3]], np.ones((24, 32))).astype("u1")
    Image.fromarray(quadrants).save(source / "img/all9.png")
    assert [np.unique(c.images[0]).tolist() for c in read(source).cameras] == [[1], [2]]
    Image.fromarray(quadrants[:24]).save(source / "img/all9.png")
    with pytest.raises(InputError, match="not its quadrants"):
        read(source)


def test_pyptvs_negative_images_and_masks(tmp_path):
    source = lay_out(tmp_path, openptv)
    Image.fromarray(GLARE).save(source / "mask1.png")
    Image.fromarray(np.where(GLARE, 255, PICTURE % 9).astype("u1")).save(source / "mask2.png")
    masking = '{"mask_flag": true, "mask_base_name": "mask%d.png"}'
    (source / "parameters/masking.json").write_text(masking)
    plain = read(source).cameras
    assert all(np.array_equal(camera.mask, GLARE) for camera in plain)
    assert "grey backgrounds" in warnings_of(source)
    (source / "parameters_Run1.yaml").write_text(
        "n_cam: 2\nptv: {negative: true, imx: 32, imy: 24, pix_x: 0.01, pix_y: 0.01,\n"
        "  mmp_n1: 1, mmp_n2: 1, mmp_n3: 1, mmp_d: 1, img_cal: [cal/cam1.tif, cal/cam2.tif]}\n"
        "sequence: {base_name: [img/cam1.%d, img/cam2.%d], first: 9, last: 11}\n"
        "criteria: {X_lay: [-5, 5], Zmin_lay: [-4, -4], Zmax_lay: [4, 4]}\n"
        f"masking: {masking}\n"
    )
    camera = read(source).cameras[0]
    white = np.iinfo(camera.images.dtype).max
    assert np.array_equal(camera.images[...], white - plain[0].images[...])
    assert np.array_equal(camera.mask, GLARE)
    first, second = read(source, masks=f"-,{source / 'mask1.png'}").cameras
    assert first.mask is None and np.array_equal(second.mask, GLARE)


def test_openptvs_particles_follow_the_parameters_frame_numbers(tmp_path):
    source = lay_out(tmp_path, openptv)
    for name in ("cam1", "cam2"):
        write_frames(source / "run", name + "_7{:03}.tif", range(9, 12))
    (source / "parameters/sequence.par").write_text(
        "run/cam1_7%03d.tif\nrun/cam2_7%03d.tif\n9\n11\n"
    )
    assert read(source, particles=True).particles.frame.tolist() == [0, 0, 1, 1]


def test_myptvs_image_folder_roi_and_masks(tmp_path):
    source = lay_out(tmp_path, myptv)
    for number in (1, 2):
        write_frames(source / f"run_b/view{number}", "{}.png", range(20 * number, 20 * number + 2))
        write_frames(source / f"run_b/view{number}", "preview{}.tif", [1])
        Image.fromarray(~GLARE).save(source / f"keep{number}.png")
    with (source / "params_file.yml").open("a") as file:
        file.write(
            "    blob_files: blobs_a, blobs_b\n- segmentation:\n"
            "    images_folder: D:\\run_b\\view2\n"
            "    image_extension: '.png'\n    mask: keep2.png\n    ROI: 0, 29, 1, 23\n"
            "    save_name: blobs_b\n"
        )
    first, second = read(source).cameras
    assert (first.images[:, 0, 0].tolist(), second.images[:, 0, 0].tolist()) == ([20, 21], [40, 41])
    rows, columns = np.indices(GLARE.shape)
    assert np.array_equal(first.mask, GLARE)
    assert np.array_equal(second.mask, GLARE | (rows < 1) | (columns > 29))


@pytest.mark.parametrize(("terms", "resolution"), [(5, ""), (9, "    cam_resolution: 32, 24\n")])
def test_myptvs_older_camera_files(tmp_path, terms, resolution):
    source = lay_out(tmp_path, myptv)
    correction = np.zeros((3, terms))
    correction[0, -1] = 1e-4
    (source / "cam2").write_text(f"2\n0 0 100\n{np.pi} 0 0\n200\n-0.5 -0.5\n" + lines(correction))
    with (source / "params_file.yml").open("a") as file:
        file.write(resolution)
    camera = read(source).cameras[1]
    column, row = camera.target_pixel.T
    corrected = column + 1e-4 * (column * row if terms == 5 else row**3)
    assert np.allclose(np.c_[corrected, row], pinhole(1e3 * camera.target_world), atol=1e-6)


def test_an_openlpt_camera_that_looks_along_its_negative_z(tmp_path):
    source = lay_out(tmp_path, openlpt)
    (source / "camFile/cam2.txt").write_text(
        "PINHOLE\nNone\nNone\n24,32\n-200,0,15.5\n0,200,11.5\n0,0,1\n0,0,0,0,0\n0,0,0\n"
        + 2 * lines(np.eye(3), ",")
        + "0,0,-100\n0,0,100\n"
    )
    assert_pinhole(read(source).cameras[1])


@pytest.mark.parametrize("place", ["Tracer_0", "Tracer_0/ConvergeTrack"])
def test_openlpts_older_results_with_times_and_repeated_tracks(tmp_path, place):
    source = lay_out(tmp_path, openlpt)
    (source / "Results/ConvergeTrack/LongTrackActive_3.csv").unlink()
    folder, header = source / "Results" / place, "TrackID,FrameID,WorldX,WorldY,WorldZ\n"
    folder.mkdir(parents=True)
    (folder / "LongTrackActive_3.csv").write_text(header + "0,0.003,0,0,0\n")
    (folder / "ExitTrack_1.csv").write_text(header + "0,0.001,1,2,3\n")
    (folder / "ExitTrack_3.csv").write_text(header + "0,0.001,1,2,3\n0,0.002,1,2,3.5\n")
    given = read(source, particles=True).particles
    assert given.frame.tolist() == [2, 0, 1]
    assert given.track[1] == given.track[2] != given.track[0]


def test_openlpts_self_calibrated_cameras_replace_the_first(tmp_path):
    source = lay_out(tmp_path, openlpt)
    (source / "config.txt").unlink()
    (source / "camFile/vsc_cam2.txt").write_bytes((source / "camFile/cam2.txt").read_bytes())
    cameras = read(source, volume="-5,5,-5,5,-4,4 mm").cameras
    assert [camera.name for camera in cameras] == ["cam1", "vsc_cam2"]


def test_a_parameter_file_with_tabs_and_no_break_spaces(tmp_path):
    source = lay_out(tmp_path, myptv)
    (source / "params_file.yml").write_bytes(
        "- matching:\n\tcamera_names:\xa0cam1, cam2\n\tROI: -5, 5, -5, 5, -4, 3\n".encode()
    )
    assert read(source).volume[2].tolist() == [-4e-3, 3e-3]
