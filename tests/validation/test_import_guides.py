"""Every command of the three guides runs, on simulated data in the other programs' formats."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

from tests.conftest import ROOT
from tests.formats.importers.dicom_writers import pulsing_pipe, save, siemens
from tests.formats.importers.writers import (
    complex_noise,
    stored,
    to_kspace,
    twix_measurement,
    write_twix,
)
from uqflow.formats import ptv

PLATE_DEPTHS = (-8, 0, 8)


def scanner_files(uqflow):
    save(Path("dicom"), siemens(pulsing_pipe(30, (192, 192), noise=12.0, radius=9.0)[0]))
    radius = np.hypot(*np.ogrid[-16:16, -16:16]) / 8
    lumen = radius < 1
    images = 40 * lumen * np.exp(1j * np.array([0 * radius, 1 - radius**2]))
    kspace, noise = to_kspace(images) + complex_noise(images.shape), complex_noise((1, 512), 1)
    protocol = {
        "sKSpace.lBaseResolution": 32,
        "sKSpace.lPhaseEncodingLines": 32,
        "sRXSPEC.alDwellTime[0]": 15000,
        "sSliceArray.asSlice[0].dPhaseFOV": 32,
        "sSliceArray.asSlice[0].dReadoutFOV": 32,
        "sAngio.sFlowArray.lSize": 1,
        "sAngio.sFlowArray.asElm[0].nVelocity": 80,
    }
    lines = [(kspace[e, ky : ky + 1], [], {"Set": e, "Lin": ky}) for ky, e in np.ndindex(32, 2)]
    write_twix(
        Path("meas.dat"), twix_measurement([(noise, ["NOISEADJSCAN"], {}), *lines], protocol)
    )
    Image.fromarray(lumen).save("lumen.png")
    savemat("k.mat", {"k": np.moveaxis(kspace, 0, -1), "lumen": lumen, "noise": noise})


def in_pixels(camera, world):
    """Where the camera sees points in mm, by a quadratic through its target."""

    def terms(points):
        ones = np.c_[points, np.ones(len(points))]
        return (ones[:, :, None] * ones[:, None]).reshape(len(points), -1)

    return terms(world) @ np.linalg.lstsq(terms(1e3 * camera.target_world), camera.target_pixel)[0]


def photograph(camera, depth):
    """Bright dots 4 mm apart, of which the one beside the origin is missing."""
    plate = [
        (x, y, depth) for x in range(-16, 17, 4) for y in range(-16, 17, 4) if (x, y) != (4, 0)
    ]
    rows, columns = np.indices(camera.images.shape[1:])
    dots = (np.hypot(columns - col, rows - row) for col, row in in_pixels(camera, np.array(plate)))
    return Image.fromarray(np.uint8(20 + 200 * sum(np.clip(3 - each, 0, 1) for each in dots)))


def with_origins(rig):
    """The guide's rig, with the pixels that a user would read off these photographs."""
    cameras = iter(ptv.read_measurement("simulated.h5").cameras)
    origins = np.outer(PLATE_DEPTHS, [0, 0, 1])
    return re.sub(
        r"plate_origin = .*",
        lambda _: f"plate_origin = {in_pixels(next(cameras), origins).round().tolist()}",
        rig,
    )


def camera_files(uqflow):
    uqflow(
        "simulate",
        "vortex-ring",
        "--ppp",
        0.02,
        "--size",
        128,
        "--frames",
        3,
        "-o",
        "simulated.h5",
    )
    recording = ptv.read_measurement("simulated.h5")
    Path("experiment/Calibration").mkdir(parents=True)
    for number, camera in enumerate(recording.cameras):
        world, pixel = 1e3 * camera.target_world, camera.target_pixel
        np.savetxt(f"experiment/Calibration/cam{number}_cal_points", np.c_[pixel, world])
        for folder in (f"experiment/Images_cam{number}", *["left", "right"][number : number + 1]):
            Path(folder).mkdir()
            for frame in range(recording.frames):
                Image.fromarray(camera.images[frame]).save(f"{folder}/{frame}.tif")
        if number == 0:
            np.savetxt("left.csv", np.c_[world, pixel], delimiter=",", header="x,y,z,col,row")
        elif number == 1:
            np.savetxt("right.txt", np.c_[pixel + 1, world])
    for side, camera in zip(("left", "right"), recording.cameras, strict=False):
        for number, depth in enumerate(PLATE_DEPTHS):
            photograph(camera, depth).save(f"{side}_plate{number}.tif")
    names = ", ".join(f"cam{number}" for number in range(len(recording.cameras)))
    Path("experiment/params_file.yml").write_text(f"- matching:\n    camera_names: {names}\n")
    frame, position = (
        stored("simulated.h5", f"truth/particles/{n}") for n in ("frame", "position")
    )
    blobs = np.zeros((len(frame), len(recording.cameras) + 1))
    np.savetxt("experiment/particles", np.c_[1e3 * position, blobs, frame])


def vector_files(uqflow):
    uqflow("simulate", "piv-images", "--size", 128, "--pairs", 2, "-o", "pairs.h5")
    Path("images").mkdir()
    for number, image in enumerate(stored("pairs.h5", "images")):
        Image.fromarray(image).save(f"images/{number:03}.tif")
    around = np.linspace(0, 2 * np.pi, 41)
    np.savetxt(
        "wing.dat",
        np.c_[1 + np.cos(around), 0.12 * np.sin(around)] / 2,
        header="Ellipse",
        comments="",
    )
    x, y = np.meshgrid(np.arange(0.0, 150, 2.5), np.arange(-5.0, 65, 2.5))
    cells = np.array([15 + np.sin(x / 15) * np.cos(y / 15), -np.cos(x / 15) * np.sin(y / 15)])
    headers = {
        "run1": 'VARIABLES = "x [mm]" "y [mm]" "u [m/s]" "v [m/s]"\nZONE I=60, J=28',
        "openpiv": "# x y u v",
    }
    for folder, header in headers.items():
        Path(folder).mkdir()
        for frame in range(4):
            vectors = cells + np.random.default_rng(frame).normal(0, 0.01, cells.shape)
            table = np.reshape([x, y, *vectors], (4, -1)).T
            np.savetxt(f"{folder}/B{frame}.txt", table, "%.5f", header=header, comments="")
    stresses = np.multiply.outer([0.04, 0.01, 0.03], 1 + cells[0] ** 2)
    header = "x [mm];y [mm];Velocity u [m/s];Velocity v [m/s]" + "".join(
        f";Reynolds stress R{axes} [(m/s)^2]" for axes in ("xx", "xy", "yy")
    )
    table = np.reshape([x, y, *vectors, *stresses], (7, -1)).T
    np.savetxt("mean.csv", table, "%.5f", ";", header=header, comments="")


@pytest.mark.parametrize(
    ("guide", "lay_out"), [("mri", scanner_files), ("ptv", camera_files), ("piv", vector_files)]
)
def test_guide(uqflow, guide, lay_out):
    text = (ROOT / f"docs/guide-{guide}.md").read_text()
    lay_out(uqflow)
    for listing in re.findall(r"```toml\n(.*?)```", text, re.DOTALL)[:1]:
        Path("rig.toml").write_text(with_origins(listing))
    commands = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).replace("\\\n", "")
    for command in commands.splitlines():
        uqflow(*shlex.split(command)[1:])
    assert Path(re.search(r"open `(\w+\.html)`", text)[1]).is_file()
