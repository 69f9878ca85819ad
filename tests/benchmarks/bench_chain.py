"""piv-pressure on another method's result: against that method's time, and its growth with size."""

import sys

import numpy as np

from tests.benchmarks.harness import Figure, run_measured
from tests.piv.chain.flows import abc_tracks

UQFLOW = (sys.executable, "-m", "uqflow")
RUN_FLAGS = ("--workers", 1, "--no-report", "--quiet", "--overwrite")
BLOOD = ("--density", 1060, "--kinematic-viscosity", 3.3e-6)
PROBES = ("--probe", "-12,-3,-1.4 mm", "--probe", "12,3,1.4 mm")
WATER = ("--density", 1000, "--kinematic-viscosity", 1e-6)


def step(method, source, output, *flags):
    """The wall time in seconds and the peak memory in MB of one command, on one core."""
    return run_measured(*UQFLOW, method, source, "-o", output, *flags, *RUN_FLAGS)


def both_steps(folder, case, method, flags):
    source, first = folder / "measurement.h5", folder / "first.h5"
    run_measured(*UQFLOW, "simulate", *case, "-o", source, "--overwrite")
    return step(method, source, first), step("piv-pressure", first, folder / "p.h5", *flags)


def against_the_step_before(name, before, pressure):
    note = f"{pressure[0]:.1f} s against {before[0]:.1f} s"
    return Figure(name, pressure[0] / before[0], at_most=1, note=note)


def growth(what, small, large):
    note = f"{large[0]:.1f} s against {small[0]:.1f} s"
    yield Figure(f"Time for ten times the {what}", large[0] / small[0], at_most=15, note=note)
    yield Figure("Memory for those", large[1] / 1024, "GB", at_most=4)


def bench_after_an_undersampled_scan(folder):
    """12 frames of 32 × 20 × 16 voxels, a third sampled. A tiny scan compiles the kernels first."""
    case = ("womersley", "--sampling", 1 / 3)
    both_steps(folder, (*case, "--frames", 1, "--shape", "12,14,16"), "mri-ut", BLOOD)
    steps = both_steps(folder, case, "mri-ut", (*BLOOD, *PROBES))
    yield against_the_step_before("Pressure over mri-ut, 12 undersampled frames", *steps)


def bench_after_a_recording(folder):
    """Four cameras of 256² pixels at 0.03 particles per pixel, 7 frames."""
    both_steps(folder, ("abc", "--size", 96, "--frames", 4), "ptv-uq", WATER)
    steps = both_steps(folder, ("abc",), "ptv-uq", WATER)
    yield against_the_step_before("Pressure over ptv-uq, 7 frames of 2,000 particles", *steps)


def bench_ten_times_the_voxels(folder):
    """The same vessel in 2,100 and in 21,000 voxels, over 12 frames, with 100 draws each."""
    runs = []
    for shape, diameter, voxel in (("16,20,32", 9, 2e-3), ("34,43,69", 19.4, 0.928e-3)):
        case = ("--shape", shape, "--diameter", diameter, "--pixel-size", voxel, "--subpixels", 1)
        scan, flow = folder / "scan.h5", folder / "flow.h5"
        run_measured(*UQFLOW, "simulate", "womersley", *case, "-o", scan, "--overwrite")
        step("mri-ut", scan, flow, "--method", "linear")
        runs.append(step("piv-pressure", flow, folder / "p.h5", *BLOOD, *PROBES, "--samples", 100))
    yield from growth("voxels", *runs)


def bench_ten_times_the_particles(folder):
    """Three frames of a table with 5,000 and with 50,000 particles in each."""
    runs, table = [], folder / "tracks.csv"
    for count in (5_000, 50_000):
        tracks = abc_tracks(count)
        rows = np.column_stack([tracks.track, tracks.frame, tracks.position])
        np.savetxt(table, rows, "%.8g", ",", header="track,frame,x [m],y [m],z [m]", comments="")
        flags = (*WATER, "--dt", 1e-3, "--frames", "2:5")
        runs.append(step("piv-pressure", table, folder / "p.h5", *flags))
    yield from growth("particles", *runs)
