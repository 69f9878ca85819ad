"""``ptv-uq`` beside OpenLPT on one core, and how its time and memory grow.

OpenLPT brings a gigabyte of packages, so it lives in an environment of its own:
``python3 -m venv build/openlpt && build/openlpt/bin/pip install openlpt``.
"""

import os
import sys
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from tests.benchmarks.harness import Figure, Unavailable, run_measured

ROOT = Path(__file__).parents[2]
UQFLOW = (sys.executable, "-m", "uqflow")
ONE_CORE = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
QUIETLY = ("--workers", 1, "--no-report", "--quiet", "--overwrite")


def analyse(path, *flags):
    """Seconds and megabytes of the whole command."""
    output = path.with_suffix(".result.h5")
    return run_measured(*UQFLOW, "ptv-uq", path, "-o", output, *QUIETLY, *flags, env=ONE_CORE)


def simulate(path, *flags):
    run_measured(*UQFLOW, "simulate", "vortex-ring", "-o", path, "--overwrite", *flags)
    return path


def bench_against_openlpt(folder):
    import h5py

    data = ROOT / os.environ.get("UQFLOW_REAL_DATA", "../shared/data") / "ptv/openlpt_synthetic"
    peer = ROOT / os.environ.get("UQFLOW_OPENLPT", "build/openlpt") / "bin/python"
    if not data.is_dir():
        raise Unavailable("OpenLPT's test frame is absent; set UQFLOW_REAL_DATA")
    if not peer.exists():
        raise Unavailable(
            "run: python3 -m venv build/openlpt && build/openlpt/bin/pip install openlpt"
        )
    script = Path(__file__).with_name("ptv_peer.py")
    run_measured(peer, script, data.resolve() / "ipr", folder / "peer.npz", env=ONE_CORE)
    theirs = dict(np.load(folder / "peer.npz"))
    one, five = folder / "one.h5", folder / "five.h5"
    run_measured(*UQFLOW, "import", "ptv", data, "--dt", 1, "-o", one)
    with h5py.File(one) as source, h5py.File(five, "w") as copy:
        copy.attrs.update(source.attrs)
        for name, camera in source["cameras"].items():
            copy[f"cameras/{name}/images"] = np.repeat(camera["images"], 5, axis=0)
            for key in ("target_world", "target_pixel"):
                copy[f"cameras/{name}/{key}"] = camera[key][...]
    whole = min(analyse(one)[0] for _ in range(2))
    # The first two frames are the survey's; the other three show the steady pace.
    per_frame = (analyse(five)[0] - analyse(five, "--frames", ":2")[0]) / 3
    true = 1e-3 * np.loadtxt(data / "ipr/pt3d_list_img.csv", delimiter=",")
    with h5py.File(one.with_suffix(".result.h5")) as file:
        ours, peers = (
            100 * np.mean(cKDTree(position).query(true)[0] < 4e-5)
            for position in (file["particles/position"][...], theirs["position"])
        )
    seconds = float(theirs["seconds"])
    yield Figure(
        "Particles found",
        ours,
        "%",
        at_least=max(99.5, peers),
        note=f"{ours:.2f}% against {peers:.2f}%",
    )
    yield Figure(
        "Whole command on one frame, against OpenLPT's IPR alone",
        seconds / whole,
        at_least=2,
        note=f"{whole:.1f} s against {seconds:.1f} s",
    )
    yield Figure(
        "Each further frame, tracks and uncertainty included",
        seconds / per_frame,
        at_least=4,
        note=f"{per_frame:.2f} s",
    )


def bench_growth(folder):
    """Images of 256² and 810² at one seeding density: ten times the particles."""
    analyse(simulate(folder / "warm.h5", "--size", 64))
    paces = []
    for size, surveyed, frames in ((256, 10, 20), (810, 2, 4)):
        path = simulate(folder / "ring.h5", "--ppp", 0.02, "--size", size, "--frames", frames)
        (short, _), (long, memory) = analyse(path, "--frames", f":{surveyed}"), analyse(path)
        paces.append((long - short) / (frames - surveyed))
    note = f"{paces[0]:.2f} s and {paces[1]:.2f} s per frame; {memory:.0f} MB"
    yield Figure("Time for ten times the particles", paces[1] / paces[0], at_most=15, note=note)
    path = simulate(folder / "long.h5", "--ppp", 0.02, "--size", 128, "--frames", 300)
    few, many = analyse(path, "--frames", ":30")[1], analyse(path)[1]
    yield Figure(
        "Memory for ten times the frames",
        many / few,
        at_most=1.15,
        note=f"{few:.0f} and {many:.0f} MB",
    )
