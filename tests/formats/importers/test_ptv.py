import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.ndimage import map_coordinates

from tests.formats.importers.writers import SAVED_AS, write_frames
from uqflow.core.errors import InputError
from uqflow.formats.importers.arrays.images import ImageFile
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.ptv import PtvImport, import_ptv
from uqflow.formats.importers.ptv.optics import refracted
from uqflow.formats.ptv import read_measurement
from uqflow.ptv.cameras.calibration import calibrate

WORLD = np.random.default_rng(0).uniform(-5, 5, (30, 3)).round(2)
PICTURE = np.random.default_rng(1).integers(0, 4096, (24, 32)).astype(np.uint16)


def lines(array, sep=" "):
    return "".join(sep.join(f"{value:g}" for value in row) + "\n" for row in np.atleast_2d(array))


def pinhole(world):
    """A camera 100 mm up the z axis that looks down, with 2 px per mm at the origin."""
    return [15.5, 11.5] + world[:, :2] * [1, -1] * 200 / (100 - world[:, 2:])


def openptv(folder):
    texts = {
        "parameters/ptv.par": "2\nimg/cam1.1\ncal/cam1.tif\nimg/cam2.1\ncal\\cam2.tif\n"
        + lines(np.c_[[1, 0, 1, 32, 24, 0.01, 0.01, 0, 1, 1, 1, 6]]),
        "parameters/sequence.par": "img/cam1.\nimg/cam2.%d\n9\n11\n",
        "parameters/criteria.par": lines(np.c_[[-5.5, -4, 4, 5.5, -4, 4, 0.02]]),
        "res/ptv_is.9": "2\n-1 1 1.5 2 3\n-1 -2 4 4 4\n",
        "res/ptv_is.10": "2\n-1 -2 0 0 0.5\n0 -2 1.5 2.5 3\n",
    }
    for name in ("cam1", "cam2"):
        texts[f"cal/{name}.tif.ori"] = (
            "0 0 100.0\n0 0 0\n\n" + lines(np.eye(3)) + "\n0 0\n2.0\n\n0 0 50\n"
        )
        texts[f"cal/{name}.tif.addpar"] = "0 0 0 0 0 1.0 0"
        write_frames(folder / "img", name + ".{}", range(8, 13))
    return texts, ""


def myptv(folder):
    texts = {
        "params_file.yml": "- matching:\n    camera_names: cam1, cam2\n"
        "    ROI: -5.5, 5.5, -5, 5, -4, 4\n",
        "Calibration/cam1_cal_points": lines(np.c_[pinhole(WORLD).round(4), WORLD], "\t"),
        "cam2": f"Tsai model camera\ncam2\n32 24\n0 0 100\n{np.pi} 0 0\n200\n"
        "-0.5 -0.5\n" + lines(np.zeros((3, 5))),
        "trajectories": lines(
            [
                [7, 1.5, 2, 3, 0, 0, 0.1, 0],
                [-1, 4, 4, 4, 1, 1, 0.1, 0],
                [-1, 0, 0, 0.5, 1, 1, 0.1, 1],
                [7, 1.5, 2.5, 3, 0, 0, 0.1, 1],
            ],
            "\t",
        ),
    }
    for name in ("cam1", "cam2"):
        write_frames(folder / f"Images_{name}", "{}.tif", range(9, 12))
    return texts, ""


def openlpt(folder):
    turn = lines(np.diag([1, -1, -1]), ",")
    camera = (
        "# Camera Model\nPINHOLE\nNone\n0.1,0.2\n24,32\n200,0,15.5\n0,200,11.5\n0,0,1\n0,0,0,0,0\n"
    )
    camera += f"3.14,0,0\n{turn}{turn}0,0,100.0\n0,0,100\n"
    texts = {
        "config.txt": "# Frame Range: [startID,endID]\n1,3\n1000\n0\n2\n"
        "D:\\work\\camFile\\cam1.txt,255\ncamFile/cam2.txt,255\n"
        "cam1ImageNames.txt\ncam2ImageNames.txt\n-5.5,5.5,-5,5,-4,4\n0.04\nResults/\n",
        "Results/ConvergeTrack/LongTrackActive_3.csv": "TrackID,FrameID,WorldX,WorldY,WorldZ\n"
        "0,1,1.5,2,3\n1,1,4,4,4\n2,2,0,0,0.5\n0,2,1.5,2.5,3\n",
    }
    for name in ("cam1", "cam2"):
        texts[f"camFile/{name}.txt"] = camera
        texts[f"{name}ImageNames.txt"] = "".join(
            f"/data/run/{name}/{n}.tif\n" for n in range(8, 13)
        )
        write_frames(folder / name, "{}.tif", range(8, 13))
    return texts, ""


def listing(folder):
    texts = {
        "rig.toml": 'volume = "-5.5, 5.5, -5, 5, -4, 4 mm"\nparticle_file = "found.csv"\n'
        '[cameras.a]\nimages = "a/*.tif"\ntarget = "a.csv"\n'
        '[cameras.b]\nimages = ["b"]\ntarget = "b.txt"\n'
        'target_columns = "row,col,x [cm],y [cm],z [cm]"\npixel_origin = 1\n',
        "a.csv": "X [mm],Y [mm],Z [mm],col,row\n" + lines(np.c_[WORLD, pinhole(WORLD)], ","),
        "b.txt": lines(np.c_[pinhole(WORLD)[:, ::-1] + 1, WORLD / 10]),
        "found.csv": "frame,track,x [mm],y [mm],z [mm]\n"
        "0,3,1.5,2,3\n0,-1,4,4,4\n1,-1,0,0,0.5\n1,3,1.5,2.5,3\n",
    }
    for name in "ab":
        write_frames(folder / name, "{}.tif", range(9, 12))
    return texts, "rig.toml"


def lay_out(folder, program, save=str.encode):
    texts, entry = program(folder)
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        holds_names = name.endswith((".yml", ".toml", "Names.txt"))
        (folder / name).write_bytes(text.encode() if holds_names else save(text))
    return folder / entry


def read(source, **settings):
    return import_ptv([source], PtvImport.parse({"dt": "1 ms"} | settings))


@pytest.mark.parametrize("way", ["clean", *(way for way in SAVED_AS if way != "upper case")])
@pytest.mark.parametrize("program", [openptv, myptv, openlpt, listing])
def test_each_program_however_saved(tmp_path, program, way):
    recording = read(lay_out(tmp_path, program, SAVED_AS.get(way, str.encode)), particles=True)
    assert np.allclose(recording.volume[[0, 2]], [[-5.5e-3, 5.5e-3], [-4e-3, 4e-3]])
    for camera in recording.cameras:
        assert camera.images[:, 0, 0].tolist() == [9, 10, 11]
        assert np.allclose(camera.target_pixel, pinhole(1e3 * camera.target_world), atol=1e-3)
    given = recording.particles
    assert given.frame.tolist() == [0, 0, 1, 1]
    assert np.allclose(given.position[3], [1.5e-3, 2.5e-3, 3e-3])
    assert (given.track == given.track[0]).tolist() == [True, False, False, True]


def test_particles_are_kept_only_on_request_and_follow_the_frames(tmp_path):
    source = lay_out(tmp_path, myptv)
    assert read(source).particles is None
    recording = read(source, particles=True, frames="1:")
    assert (recording.frames, recording.particles.frame.tolist()) == (2, [0, 0])


def test_myptv_volume_holds_the_particles_outside_its_roi(tmp_path):
    source = lay_out(tmp_path, myptv)
    (source / "particles").write_text("0 0 -1 0 0 0.1 0\n1 1 9 1 1 0.1 0\n")
    assert np.allclose(1e3 * read(source).volume, [[-5.5, 5.5], [-5, 5], [-4, 9.2]])


def test_pyptv_yaml_with_a_splitter(tmp_path):
    lay_out(tmp_path, openptv)
    (tmp_path / "parameters_Run1.yaml").write_text(
        "num_cams: 2\nptv: {splitter: true, imx: 32, imy: 24, pix_x: 0.01, pix_y: 0.01,\n"
        "  mmp_n1: 1, mmp_n2: 1, mmp_n3: 1, mmp_d: 1, img_cal: [cal/cam1.tif, cal/cam2.tif]}\n"
        "sequence: {base_name: ['all_%03d.png'], first: 1, last: 1}\n"
        "criteria: {X_lay: [-5, 5], Zmin_lay: [-4, -4], Zmax_lay: [4, 4]}\n"
    )
    Image.fromarray(np.kron([[1, 2], [4, 3]], np.ones((24, 32))).astype("u1")).save(
        tmp_path / "all_001.png"
    )
    assert [np.unique(c.images[0]).tolist() for c in read(tmp_path).cameras] == [[1], [2]]


def test_soloff_and_polynomial_camera_files(tmp_path):
    source = lay_out(tmp_path / "my", myptv)
    terms = {(0, 0): 15, (1, 0): 2, (11, 0): 0.01, (0, 1): 11, (2, 1): -2, (9, 1): 0.02}
    entries = "".join(f"A {i} {j} \t {terms.get((i, j), 0)} \n" for i, j in np.ndindex(19, 2))
    (source / "cam2").write_text(f"extendedZolof model camera\ncam2\nO 0 1.5\n{entries}")
    other = lay_out(tmp_path / "lpt", openlpt)
    (other / "camFile/cam2.txt").write_text(
        "POLYNOMIAL\nNone\n24,32\nREF_Z,1,5\n3\n"
        "15,0,0,0\n2,1,0,0\n0.01,1,2,0\n11,0,0,0\n-2,0,1,0\n0.02,1,0,1\n"
    )
    for folder in (source, other):
        camera = read(folder).cameras[1]
        x, y, z = 1e3 * camera.target_world.T
        assert np.allclose(
            camera.target_pixel.T, [15 + 2 * x + 0.01 * x * y**2, 11 - 2 * y + 0.02 * z * x]
        )


@given(
    angle=st.floats(0, 1.2), indices=st.tuples(*[st.floats(1, 1.6)] * 2), depth=st.floats(1, 200)
)
def test_refraction_finds_the_ray_that_snell_traces(angle, indices, depth):
    indices, depths = np.array([1, *indices]), [300, 8, depth]
    reach = np.tan(np.arcsin(np.sin(angle) / indices)) @ depths
    point = np.array([[0.6 * reach, 0.8 * reach, sum(depths)]])
    seen = refracted(np.zeros(3), point, np.array([0, 0, 1.0]), depths, indices)
    assert np.allclose(seen, [0.6 * np.tan(angle), 0.8 * np.tan(angle), 1])


def test_two_views_on_one_sensor_in_a_multi_page_tiff(uqflow, tmp_path):
    sensor = np.array([np.hstack([PICTURE, PICTURE[::-1]]) >> shift for shift in range(4)])
    tifffile.imwrite(tmp_path / "all.tif", sensor, photometric="minisblack", compression="zlib")
    Image.fromarray(sensor[0] > 4000).save(tmp_path / "glare.png")
    text = 'dt = "2 ms"\nlength_unit = "mm"\npairing = "pairs"\n'
    for name, first, axes in (("left", 0, [0, 1]), ("right", 32, [2, 1])):
        pixel = WORLD[:, axes] * 2 + [15.5 + first, 11.5]
        (tmp_path / f"{name}.csv").write_text("x,y,z,col,row\n" + lines(np.c_[WORLD, pixel], ","))
        text += f'[cameras.{name}]\nimages = "all.tif"\ntarget = "{name}.csv"\n'
        text += f'crop = [{first}, 0, 32, 24]\nmask = "glare.png"\n'
    (tmp_path / "rig.toml").write_text(text)
    assert "12 of 16 bits" in uqflow("import", "ptv", "rig.toml", "-o", "m.h5").stdout
    recording = read_measurement(tmp_path / "m.h5")
    right = recording.cameras[1]
    assert (recording.dt, recording.pairing) == (0.002, "pairs")
    assert np.array_equal(right.images[...], sensor[..., 32:])
    assert np.array_equal(right.mask, PICTURE[::-1] > 4000)
    assert np.allclose(right.target_pixel, WORLD[:, [2, 1]] * 2 + [15.5, 11.5])


SMALL = (PICTURE >> 4).astype(np.uint8)
IMAGES = {
    "16.png": (PICTURE, lambda path: Image.fromarray(PICTURE).save(path)),
    "lzw.tif": (PICTURE, lambda path: Image.fromarray(PICTURE).save(path, compression="tiff_lzw")),
    "big-endian.tif": (
        PICTURE << 4,
        lambda path: tifffile.imwrite(path, PICTURE << 4, byteorder=">"),
    ),
    "rgb16.tif": (
        PICTURE,
        lambda path: tifffile.imwrite(
            path, [PICTURE] * 3, photometric="rgb", planarconfig="separate"
        ),
    ),
    "inverted.tif": (SMALL, lambda path: tifffile.imwrite(path, ~SMALL, photometric="miniswhite")),
    "grey.bmp": (SMALL, lambda path: Image.fromarray(SMALL).save(path)),
    "palette.png": (SMALL, lambda path: Image.fromarray(SMALL).convert("P").save(path)),
    "rgba.png": (SMALL, lambda path: Image.fromarray(SMALL).convert("RGBA").save(path)),
}


@pytest.mark.parametrize("name", IMAGES)
def test_images_keep_their_values_and_are_refused_when_cut(tmp_path, name):
    expected, write = IMAGES[name]
    path = tmp_path / name
    write(path)
    assert np.array_equal(ImageFile(path).read(), expected)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=f"{name} is cut off"):
        ImageFile(path).read()


def test_a_multi_page_tiff_cut_between_pages_is_refused(tmp_path):
    path = tmp_path / "all.tif"
    for _ in range(4):
        tifffile.imwrite(path, PICTURE, append=True)
    with tifffile.TiffFile(path) as file:
        end = file.pages[2].offset
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(InputError, match="cut off"):
        ImageFile(path)


@pytest.mark.parametrize("number", [9, 10, 11])
def test_a_missing_frame_is_named(tmp_path, number):
    source = lay_out(tmp_path, myptv)
    (source / f"Images_cam2/{number}.tif").unlink()
    with pytest.raises(
        InputError, match=f"Frame {number} is missing: there is no .*Images_cam2/{number}.tif"
    ):
        read(source)


def test_refusals(uqflow, tmp_path):
    source = lay_out(tmp_path / "run", openptv)

    def refusal(*flags):
        return uqflow("import", "ptv", *flags, "-o", "m.h5", status=2).stderr

    assert "give --dt" in refusal(source)
    assert "OpenPTV (parameters/ptv.par)" in refusal(source / "cal")
    assert f"uqflow import ptv {source}" in uqflow("inspect", source).stdout
    write_frames(source / "img", "cam2.{}", [11], shape=(24, 30))
    assert "cam2.11 has the shape (24, 30)" in refusal(source, "--dt", 1)
    (source / "cal/cam1.tif.ori").write_text("0 0 100\n0 0 0\n1 0 0\n")
    assert "cam1.tif.ori, line 3: the file ends too early" in refusal(source, "--dt", 1)


def test_a_listings_image_folder_is_relative_to_it(tmp_path):
    path = lay_out(tmp_path, listing)
    (tmp_path / "raw").mkdir()
    for name in "ab":
        (tmp_path / name).rename(tmp_path / "raw" / name)
    path.write_text('images = "raw"\n' + path.read_text())
    assert read(path).frames == 3


def test_particles_without_frames_are_pointed_out(tmp_path):
    path, notes = lay_out(tmp_path, listing), Notes()
    (tmp_path / "found.csv").write_text("t,x [mm],y [mm],z [mm]\n0,1,2,3\n1,1,2,3\n")
    import_ptv([path], PtvImport(dt=1e-3), notes)
    assert any("All particles lie in the first" in warning for warning in notes.warnings)


def test_frames_that_are_no_range_are_explained():
    with pytest.raises(InputError, match="write A:B"):
        PtvImport.parse({"frames": "5"})


def reprojected(recording, frame):
    cameras = calibrate(recording).cameras
    given = recording.particles
    return cameras.project(given.position[given.frame == frame])


@pytest.mark.real_data
def test_real_openptv_projects_as_liboptv(real_data):
    folder = real_data / "ptv/openptv_cavity"
    notes = Notes()
    recording = import_ptv([folder], PtvImport(dt=1, particles=True), notes)
    assert (recording.frames, len(recording.particles.frame)) == (5, 4553)
    assert "img_2" in notes.warnings[0]
    # Particles 0 and 1 of frame 10002 in camera 1, as liboptv 0.3.2 projects them, less 0.5.
    assert np.allclose(
        reprojected(recording, 2)[:2, 0], [[317.42, 165.289], [450.794, 468.583]], atol=0.03
    )


@pytest.mark.real_data
def test_real_myptv_particles_fall_on_its_blobs(real_data):
    folder = real_data / "ptv/myptv_example"
    rows = np.loadtxt(folder / "trajectories")
    blobs = np.loadtxt(folder / "blobs_cam2")
    theirs = blobs[blobs[:, -1] == 0][rows[rows[:, -1] == 0, 5].astype(int), 1::-1]
    for calibration in ("auto", "model"):
        recording = read(folder, particles=True, calibration=calibration)
        assert (recording.frames, len(recording.particles.frame)) == (7, 281)
        assert np.median(np.abs(reprojected(recording, 0)[:, 1] - theirs)) < 0.5


@pytest.mark.real_data
def test_real_openlpt_truth_falls_on_the_peaks(real_data):
    recording = read(real_data / "ptv/openlpt_synthetic", particles=True)
    pixels = reprojected(recording, 0)
    assert len(pixels) == 12299
    for number, camera in enumerate(recording.cameras):
        image, at = camera.images[0].astype(float), pixels[:, number, ::-1]
        shifts = [(0, 0), (0.2, 0), (-0.2, 0), (0, 0.2), (0, -0.2)]
        assert np.argmax([map_coordinates(image, (at + s).T, order=1).mean() for s in shifts]) == 0
