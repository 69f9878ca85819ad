"""Importing: memory against the number of frames, and speed against the formats' usual readers."""

import resource
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from PIL import Image
from scipy.io import savemat

from tests.benchmarks.harness import Figure, Unavailable, best_time, run_measured
from tests.formats.importers.writers import complex_noise, write_mrd

IMPORT = (sys.executable, "-m", "uqflow", "import")
SI = ("--length-unit", "mm", "--velocity-unit", "m/s")


def vector_text(side):
    x, y = np.meshgrid(np.arange(side, dtype=float), np.arange(side, dtype=float))
    table = np.c_[x.ravel(), y.ravel(), np.random.default_rng(0).normal(size=(side**2, 2))]
    return "".join(f"{a:.4f} {b:.4f} {u:.6f} {v:.6f}\n" for a, b, u, v in table.tolist())


def text_files(folder, frames):
    text = "x y u v\n" + vector_text(200)
    for frame in range(frames):
        (folder / f"B{frame}.txt").write_text(text)
    return "piv", folder, *SI


def tecplot_zones(folder, frames):
    zone = "ZONE I=200, J=200\n" + vector_text(200)
    with (folder / "zones.dat").open("w") as file:
        file.writelines(["VARIABLES = x y u v\n", *[zone] * frames])
    return "piv", folder / "zones.dat", *SI


def camera_images(folder, frames):
    world = np.random.default_rng(0).uniform(-9, 9, (40, 3))
    listing = 'dt = 1\nlength_unit = "mm"\n'
    for name, axes in (("a", [0, 1]), ("b", [2, 1])):
        table = np.c_[world, 512 + 50 * world[:, axes]]
        np.savetxt(folder / f"{name}.txt", table, header="x y z col row")
        listing += f'[cameras.{name}]\nimages = "*.tif"\ntarget = "{name}.txt"\n'
    for frame in range(frames):
        Image.fromarray(np.full((1024, 1024), frame, np.uint16)).save(folder / f"{frame}.tif")
    (folder / "rig.toml").write_text(listing)
    return "ptv", folder / "rig.toml"


def mrd_scan(folder, frames):
    samples = complex_noise((8, 256))
    lines = [(samples, (), {"phase": frame, "ky": ky}) for frame, ky in np.ndindex(frames, 128)]
    write_mrd(folder / "scan.mrd", lines, (256, 128, 1))
    return "mri", folder / "scan.mrd"


def matlab_scan(folder, frames):
    savemat(folder / "k.mat", {"k": np.ones((128, 128, 8, frames), "c8")}, do_compression=True)
    return "mri", folder / "k.mat", "--axes", "ky,kx,coil,frame"


def bench_memory(folder):
    for source in (text_files, tecplot_zones, camera_images, mrd_scan, matlab_scan):
        peaks = []
        for frames in (8, 80):
            place = folder / f"{source.__name__}{frames}"
            place.mkdir()
            # Written by a child, since a program's peak counts its parent's size at the fork.
            with ProcessPoolExecutor(1) as pool:
                arguments = pool.submit(source, place, frames).result()
            peaks.append(run_measured(*IMPORT, *arguments, "-o", place / "m.h5")[1])
        name = f"Peak memory, 80 frames over 8: {source.__name__.replace('_', ' ')}"
        yield Figure(
            name, peaks[1] / peaks[0], at_most=1.1, note="{:.0f} → {:.0f} MB".format(*peaks)
        )


def bench_refusal_under_a_memory_cap(folder):
    with (folder / "huge.txt").open("w") as file:
        file.write("x y u v\n" + vector_text(60))
        file.truncate(2**33)
    (folder / "huge.dat").write_text("VARIABLES = x y u v\nZONE I=999999, J=999999\n1 2 3 4\n")
    write_mrd(folder / "huge.mrd", [(complex_noise((8, 64)), (), {})], (65000, 65000, 1))

    def seconds(*arguments, status):
        start = time.perf_counter()
        done = subprocess.run(
            [*IMPORT, *arguments, "-o", folder / "m.h5"],
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30)),
            capture_output=True,
            check=False,
        )
        assert done.returncode == status, done.stderr
        return time.perf_counter() - start

    start_up = seconds("piv", "--help", status=0)
    for kind, name in (("piv", "huge.txt"), ("piv", "huge.dat"), ("mri", "huge.mrd")):
        ratio = seconds(kind, folder / name, status=2) / start_up
        yield Figure(f"Time to refuse {name} within 1 GiB, over that of --help", ratio, at_most=1.5)


def bench_speed(folder):
    from uqflow.formats.importers.mri import import_mri
    from uqflow.formats.importers.piv import PivImport, import_piv

    path = folder / "field.txt"
    path.write_text("x y u v\n" + vector_text(400))
    settings = PivImport(length_unit="mm", velocity_unit="m/s")
    ratio = best_time(lambda: import_piv([path], settings)) / best_time(
        lambda: np.loadtxt(path, skiprows=1)
    )
    yield Figure("Time for 160,000 vectors as text, over numpy.loadtxt's bare parse", ratio)
    try:
        import ismrmrd
    except ImportError:
        raise Unavailable("the ismrmrd package is not installed") from None
    _, path = mrd_scan(folder, 4)

    def theirs():
        with ismrmrd.Dataset(path, create_if_needed=False) as file:
            return [file.read_acquisition(n) for n in range(file.number_of_acquisitions())]

    ratio = best_time(theirs) / best_time(lambda: import_mri([path]).kspace[...])
    yield Figure("Speed of reading MRD, over ismrmrd's read_acquisition", ratio, at_least=5)
