"""piv-uq against OpenPIV, on more workers, and on a longer recording."""

import os
import resource
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from tests.benchmarks.harness import Figure, Unavailable, run_measured

ROOT = Path(__file__).parents[2]
WINDOWS = (64, 32, 16)
FEW, MANY = 8, 40  # pairs. Both runs pay for the same survey, so their difference is the pairs'.
ONE_CORE = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def theirs(folder, images, windows):
    """OpenPIV's displacements ``(pair, 2, y, x)``, their columns and rows, and its CPU seconds."""
    python = ROOT / os.environ.get("UQFLOW_OPENPIV", "build/openpiv") / "bin/python"
    if not python.exists():
        raise Unavailable(
            "run: python3 -m venv build/openpiv && build/openpiv/bin/pip install openpiv"
        )
    np.savez(folder / "images.npz", windows=windows, pairs=images)
    script = Path(__file__).with_name("correlation_peer.py")
    run_measured(python, script, folder / "images.npz", folder / "peer.npz", env=ONE_CORE)
    with np.load(folder / "peer.npz") as file:
        return tuple(file[f"pairs{end}"] for end in ("", "_x", "_y", "_seconds"))


def write_recordings(folder):
    """Four clean pairs of 1024², repeated to the two lengths."""
    from uqflow.formats.correlation import write_measurement
    from uqflow.simulate.images.recordings import ShearLayerImages

    measurement, truth = ShearLayerImages(size=1024, pairs=4, thickness=96).simulate()
    for pairs in (FEW, MANY):
        images = np.tile(measurement.images, (pairs // 4, 1, 1))
        write_measurement(folder / f"{pairs}.h5", replace(measurement, images=images))
    true = np.array([truth[name][0] for name in "uv"]) / measurement.speed_per_pixel
    np.savez(folder / "true.npz", images=measurement.images, displacement=true)


def ours(folder, pairs, workers):
    """The whole command's CPU seconds, wall seconds and peak memory in MB."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    wall, memory = run_measured(
        *(sys.executable, "-m", "uqflow", "piv-uq", folder / f"{pairs}.h5", "-o", folder / "v.h5"),
        *("--windows", ",".join(map(str, WINDOWS)), "--workers", workers),
        *("--no-report", "--overwrite", "--quiet"),
    )
    return np.array([sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, wall, memory])


def errors(folder, true, other, x, y):
    """Our RMS error in px and OpenPIV's, on the same pairs."""
    from scipy import ndimage

    import uqflow
    from tests.correlation.scoring import Score, rms

    with uqflow.open(folder / "v.h5") as result:
        per_pixel = result.findings["pixel_size_m"] / result.findings["pulse_separation_s"]
        own = Score.of(result, *(per_pixel * true)).errors[:, : len(other)]
    places = np.meshgrid(y, x, indexing="ij")
    return rms(own), rms(other - [ndimage.map_coordinates(each, places) for each in true])


def bench_pairs(folder):
    # In a process of its own: a child's peak memory counts its parent's size at the fork.
    subprocess.run([sys.executable, "-m", __name__, folder], check=True)
    ours(folder, FEW, 1)  # compiles the kernels
    short, long = ours(folder, FEW, 1), ours(folder, MANY, 1)
    cpu, wall, _ = (long - short) / (MANY - FEW)
    on_two = (ours(folder, MANY, 2) - ours(folder, FEW, 2))[1] / (MANY - FEW)
    yield Figure("Two workers over one, for each further pair", wall / on_two, at_least=1.7)
    note = f"{short[2]:.0f} and {long[2]:.0f} MB"
    yield Figure(f"Memory, {MANY} pairs over {FEW}", long[2] / short[2], at_most=1.1, note=note)
    with np.load(folder / "true.npz") as file:
        other, x, y, seconds = theirs(folder, file["images"], WINDOWS)
        own, its = errors(folder, file["displacement"], other, x, y)
    note = f"{cpu:.2f} and {min(seconds):.2f} s"
    yield Figure(
        "CPU time of a further 1024² pair, over OpenPIV's",
        cpu / min(seconds),
        at_most=0.3,
        note=note,
    )
    yield Figure(
        "Error over OpenPIV's", own / its, at_most=1.25, note=f"{own:.4f} and {its:.4f} px"
    )


if __name__ == "__main__":
    write_recordings(Path(sys.argv[1]))
