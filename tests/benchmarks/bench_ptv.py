"""``ptv-uq`` beside OpenLPT on one core, and how its time and memory grow.

OpenLPT brings a gigabyte of packages, so it lives in an environment of its own:
``python3 -m venv build/openlpt && build/openlpt/bin/pip install openlpt``. The variable
``UQFLOW_OPENLPT`` names another place for it.
"""

import json
import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from tests.benchmarks.harness import Figure, Unavailable, run_measured
from uqflow.compute.blocks import Runner
from uqflow.compute.threads import single_threaded
from uqflow.formats.result import create_result
from uqflow.ptv import analyse
from uqflow.simulate.ptv import VIEWS, VortexRingRecording

ROOT = Path(__file__).parents[2]
UQFLOW = (sys.executable, "-m", "uqflow")
ONE_CORE = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
QUIETLY = ("--no-report", "--quiet", "--overwrite")
PEER_FRAMES = 7  # OpenLPT's four initial frames, and three converged ones
CAVITY_SPOTS = 22_000  # in the mean camera
BLACK = 28  # counts of the simulated background, which OpenLPT needs taken off


def command(path, *flags, workers=1):
    """Seconds and megabytes of the whole command."""
    job = ("ptv-uq", path, "-o", path.with_suffix(".result.h5"), "--workers", workers)
    return run_measured(*UQFLOW, *job, *QUIETLY, *flags, env=ONE_CORE)


def simulate(path, *flags):
    run_measured(*UQFLOW, "simulate", "vortex-ring", "-o", path, "--overwrite", *flags)
    return path


@dataclass
class Clocked(Runner):
    """Notes the CPU time at which tracking begins, and that of its blocks."""

    tracking_began: float = 0.0
    in_blocks: float = 0.0

    def map(self, stage, work, count, memory=0):
        if stage != "Tracking":
            return super().map(stage, work, count, memory)
        self.tracking_began = time.process_time()

        def clocked(block):
            began, outcome = time.process_time(), work(block)
            self.in_blocks += time.process_time() - began
            return outcome

        return super().map(stage, clocked, count, memory)


def ours(measurement):
    """The result, and the CPU seconds of the survey and of all that follows it."""
    runner = Clocked()
    with single_threaded():
        analyse(VortexRingRecording(size=48, ppp=0.02, frames=3).simulate()[0])  # loads the kernels
        began = time.process_time()
        result = analyse(measurement, runner=runner)
    return result, runner.tracking_began - began, time.process_time() - runner.tracking_began


def peer_python():
    python = ROOT / os.environ.get("UQFLOW_OPENLPT", "build/openlpt") / "bin/python"
    if not python.exists():
        raise Unavailable(
            "run: python3 -m venv build/openlpt && build/openlpt/bin/pip install openlpt"
        )
    return python


def theirs(folder, recording, measurement, frames):
    """OpenLPT's positions in the last frame, and its seconds per frame. It gets exact cameras."""
    for number, (camera, view) in enumerate(zip(measurement.cameras, VIEWS, strict=True), 1):
        (folder / f"cam{number}.txt").write_text(camera_file(recording.pinhole(view)))
        names = [folder / f"cam{number}_{frame}.tif" for frame in range(frames)]
        for name, image in zip(names, camera.images, strict=False):
            tifffile.imwrite(name, np.clip((image - 1.0 * BLACK) / 2, 0, 255).astype(np.uint8))
        # Its OTF reads several frames.
        (folder / f"images{number}.txt").write_text("".join(f"{name}\n" for name in 10 * names))
    (folder / "volume.txt").write_text(",".join(map(str, 1e3 * recording.flow().volume.ravel())))
    script = Path(__file__).with_name("ptv_peer.py")
    run_measured(peer_python(), script, folder, frames, env=ONE_CORE)
    with np.load(folder / "peer.npz") as file:
        return file["position"], file["seconds"]


def camera_file(pinhole):
    """A simulated camera in OpenLPT's format, in millimetres."""
    focal, middle = pinhole.distance * pinhole.pixels_per_metre, (pinhole.shape[0] - 1) / 2
    turn, move = pinhole.rotation, np.array([0, 0, 1e3 * pinhole.distance])
    matrix = [[focal, 0, middle], [0, focal, middle], [0, 0, 1]]
    rows = [*matrix, [pinhole.distortion, 0, 0, 0, 0], Rotation.from_matrix(turn).as_rotvec()]
    rows += [*turn, *turn.T, move, -turn.T @ move]
    lines = ["PINHOLE", "None", "None", f"{pinhole.shape[0]},{pinhole.shape[1]}"]
    return "\n".join(lines + [",".join(f"{value:.12f}" for value in row) for row in rows]) + "\n"


def found(result, positions, truth, frame):
    """A `Figure` of the true particles of that frame that each program has within a pixel."""
    true = truth["particles/position"][0][truth["particles/frame"][0] == frame]
    own = result["particles/position"][result["particles/frame"] == frame]
    pixel, shares, ghosts = truth["pixel_size"][0], [], []
    for position in (own, positions):
        shares.append(100 * np.mean(cKDTree(position).query(true)[0] < pixel))
        ghosts.append(100 * np.mean(cKDTree(true).query(position)[0] >= pixel))
    note = f"{shares[0]:.2f}% against {shares[1]:.2f}%; ghosts {ghosts[0]:.2f}%, {ghosts[1]:.2f}%"
    return Figure("Particles found", shares[0], "%", at_least=shares[1], note=note)


def bench_sequence_against_openlpt(folder):
    """Clean images of 1024² with 12,000 particles. Our pace is the mean over a whole block of 20
    frames, with its start from nothing, the uncertainties and the result's fields.
    """
    peer_python()
    recording = VortexRingRecording(size=1024, ppp=12_000 / 1024**2, frames=20, displacement=5)
    measurement, truth = recording.simulate()
    result, survey, tracking = ours(measurement)
    positions, seconds = theirs(folder, recording, measurement, PEER_FRAMES)
    pace, converged = tracking / recording.frames, float(np.median(seconds[4:]))
    yield found(result, positions, truth, PEER_FRAMES - 1)
    note = f"{pace:.2f} s against {converged:.2f} s"
    yield Figure("A converged frame, against OpenLPT", converged / pace, at_least=2, note=note)
    note = f"{survey:.1f} s against {seconds[:4].sum():.1f} s"
    yield Figure("The survey, against its initial frames", seconds[:4].sum() / survey, note=note)


def bench_flawed_frame_against_openlpt(folder):
    """One frame of 384² at 0.03 ppp, with astigmatism, streaks and uneven light."""
    peer_python()
    flaws = {"astigmatism": 0.7, "streak": 0.5, "displacement": 5, "dimming": 4}
    recording = VortexRingRecording(size=384, ppp=0.03, frames=1, **flaws)
    measurement, truth = recording.simulate()
    result, *stages = ours(measurement)
    positions, (seconds,) = theirs(folder, recording, measurement, 1)
    yield found(result, positions, truth, 0)
    note = f"{sum(stages):.1f} s against {seconds:.1f} s"
    yield Figure(
        "A flawed frame, over OpenLPT's IPR", sum(stages) / seconds, at_most=1.5, note=note
    )


def bench_real_recording(folder):
    """OpenPTV's cavity, against clean images of 1024² with as many particles found, and with as
    many as its cameras show spots."""
    source = ROOT / os.environ.get("UQFLOW_REAL_DATA", "../shared/data") / "ptv/openptv_cavity"
    if not source.is_dir():
        raise Unavailable("set UQFLOW_REAL_DATA to the folder of third-party measurements")
    command(simulate(folder / "warm.h5", "--size", 64))
    run_measured(*UQFLOW, "import", "ptv", source, "--dt", "10 ms", "-o", folder / "real.h5")
    real = command(folder / "real.h5")[0]
    count = json.loads((folder / "real.result.json").read_text())["findings"]["particles_per_frame"]
    for particles, aim in ((count, 5), (CAVITY_SPOTS, None)):
        flags = ("--size", 1024, "--ppp", particles / 1024**2, "--frames", 5)
        clean = command(simulate(folder / "clean.h5", *flags))[0]
        name = f"The cavity over a clean recording of {particles:.0f} particles"
        yield Figure(name, real / clean, at_most=aim, note=f"{real:.0f} s against {clean:.0f} s")


def bench_two_workers(folder):
    """200 frames of 256² at 0.03 ppp."""
    command(simulate(folder / "warm.h5", "--size", 64))
    path = simulate(folder / "long.h5", "--ppp", 0.03, "--size", 256, "--frames", 200)
    (one, memory), (two, _) = command(path), command(path, workers=2)
    note = f"{two:.0f} s against {one:.0f} s"
    yield Figure("200 frames, two workers over one", one / two, at_least=1.7, note=note)
    few = command(path, "--frames", ":40")[1]
    note = f"{few:.0f} and {memory:.0f} MB"
    yield Figure("Memory for five times the frames", memory / few, at_most=1.15, note=note)


def bench_size_and_serial_share(folder):
    """60 frames of 320² at 0.015 ppp, written to a file. The survey does not grow with the
    recording, so the serial share is that of the tracking."""
    measurement, _ = VortexRingRecording(size=320, ppp=0.015, frames=60).simulate()
    ours(VortexRingRecording(size=48, ppp=0.02, frames=3).simulate()[0])
    with single_threaded(), create_result(folder / "result.h5", "ptv-uq") as result:
        particles = analyse(measurement, None, runner := Clocked(), result).findings["particles"]
    tracking = time.process_time() - runner.tracking_began
    size = (folder / "result.h5").stat().st_size / particles
    yield Figure("Bytes of the result per particle", size, at_most=160)
    yield Figure("Most gain from many nodes", tracking / (tracking - runner.in_blocks), at_least=50)


def bench_growth(folder):
    """Images of 192² and 607² at one seeding density: ten times the particles."""
    paces = []
    for size, frames in ((192, 40), (607, 10)):
        recording = VortexRingRecording(size=size, ppp=0.02, frames=frames)
        paces.append(ours(recording.simulate()[0])[2] / frames)
    note = f"{paces[0]:.2f} s and {paces[1]:.2f} s per frame"
    yield Figure("Time for ten times the particles", paces[1] / paces[0], at_most=15, note=note)
