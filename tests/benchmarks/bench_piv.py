"""piv-pressure against Monte Carlo in plain NumPy, and its growth with size."""

import cProfile
import pstats
import subprocess
import sys
import time
from functools import partial
from unittest.mock import patch

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from threadpoolctl import threadpool_limits

from tests.benchmarks.harness import Figure, Unavailable, best_time, run_measured
from tests.piv.flows import plain_monte_carlo, run, taylor_green, vortex
from tests.strict_device import StrictDevice, counted_traffic
from uqflow.formats.piv import write_measurement
from uqflow.simulate.piv import ConvectedEddiesCase

UQFLOW = (sys.executable, "-m", "uqflow")
FIRST_RELEASE = "617f09f"
RUN_FLAGS = ("--workers", 1, "--no-report", "--quiet", "--overwrite")


def bench_exact_against_monte_carlo(folder):
    """The whole analysis on one core, against sampling with a DST solver at its best batch size."""
    for size in (50, 128):
        measurement, _ = vortex(size=size, noise=0.15)
        with threadpool_limits(1):
            exact = best_time(
                partial(
                    run, measurement, method="exact", order=2, steady=True, boundary="bernoulli"
                )
            )
            batch = min(
                (2, 10, 50),
                key=lambda b, m=measurement: best_time(partial(plain_monte_carlo, m, 100, b)),
            )
            sampled = best_time(partial(plain_monte_carlo, measurement, 10_000, batch), repeats=1)
        name = f"Exact pressure std, {size}², against 10,000 NumPy samples"
        yield Figure(
            name, sampled / exact, at_least=5, note=f"{exact:.2f} s against {sampled:.1f} s"
        )


def bench_each_further_frame(folder):
    """A time-resolved 200 × 150 recording with 3% outliers and the defaults, on one core."""
    runs = []
    for frames in (12, 42):
        measurement, _ = taylor_green((150, 200), frames, 0.02, 0.5, seed=0)
        rng = np.random.default_rng(1)
        spurious = rng.random(measurement.u.shape) < 0.03
        measurement.u[spurious] += rng.choice([-2, -1, 1, 2], spurious.sum())
        write_measurement(source := folder / f"plane-{frames}.h5", measurement)
        command = (*UQFLOW, "piv-pressure", source, "-o", folder / "plane.result.h5", *RUN_FLAGS)
        if not runs:
            run_measured(*command, "--frames", ":1")  # compiles the kernels
        runs.append(run_measured(*command))
    (short, small), (long, large) = runs
    lines = [
        sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) for n in (200, 150)
    ]
    with threadpool_limits(1):
        bare = best_time(partial(spsolve, sparse.kronsum(*lines, "csc"), np.ones(30_000)))
    each = (long - short) / 30
    note = f"{each:.2f} s against {bare:.2f} s"
    yield Figure("Each further 200 × 150 frame, over spsolve", each / bare, at_most=2, note=note)
    note = f"{small:.0f} MB and {large:.0f} MB"
    yield Figure("Memory for 42 such frames over 12", large / small, at_most=1.1, note=note)


def bench_five_thousand_frames(folder):
    """A time-resolved 64 × 48 recording with a probe, on one core."""
    runs, result = [], folder / "long.result.h5"
    for frames in (250, 5000):
        measurement, _ = taylor_green((48, 64), frames, seed=0, kinematic_viscosity=0.0)
        write_measurement(source := folder / "long.h5", measurement)
        flags = ("--samples", 20, "--probe", "1,1", "-o", result)
        runs.append(run_measured(*UQFLOW, "piv-pressure", source, *flags, *RUN_FLAGS))
    (_, small), (seconds, large) = runs
    note = f"{small:.0f} and {large:.0f} MB; {seconds:.0f} s; {result.stat().st_size / 1e6:.0f} MB"
    yield Figure("Memory for 5,000 PIV frames over 250", large / small, at_most=1.1, note=note)


def bench_large_volume(folder):
    """100 samples on all workers, against the first release on one core, taken from git."""
    archive = subprocess.run(["git", "archive", FIRST_RELEASE, "uqflow"], capture_output=True)
    if archive.returncode:
        raise Unavailable("the baseline needs the project's git history")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    source = folder / "volume.h5"
    old = partial(run_measured, sys.executable, "-Pm", "uqflow", env={"PYTHONPATH": str(folder)})
    old("simulate", "convected-eddies", "--size", 64, "--frames", 1, "-o", source)
    flags = ("--steady", "--prior", "solenoidal", "--samples", 100, "-o", folder / "v.result.h5")
    seconds, megabytes = run_measured(*UQFLOW, "piv-pressure", source, *flags, *RUN_FLAGS[2:])
    before, _ = old("piv-pressure", source, *flags, *RUN_FLAGS)
    name, note = "64³ with the solenoidal prior", f"{seconds:.0f} s against {before:.0f} s"
    yield Figure(f"{name}, against the first release", before / seconds, at_least=8, note=note)
    yield Figure(f"Memory for {name}", megabytes, "MB", at_most=2000)


def bench_share_left_on_the_host(folder):
    """A 48³ frame with a prior on the stand-in for a GPU. All time inside its calls is its own."""

    def on_device(function):
        return "array_api_strict" in function[0] or function[0].endswith("strict_device.py")

    measurement, _ = ConvectedEddiesCase(size=48, frames=1).simulate()
    small, _ = ConvectedEddiesCase(size=8, frames=1).simulate()
    run(small, method="mc", samples=10)  # loads the kernels
    profile = cProfile.Profile(time.process_time)
    with (
        threadpool_limits(1),
        patch("uqflow.piv.analysis.open_device", lambda _: StrictDevice()),
        counted_traffic() as traffic,
    ):
        profile.runcall(run, measurement, steady=True, prior="solenoidal", samples=100)
    stats = pstats.Stats(profile)
    device = sum(
        seconds
        for function, (*_, callers) in stats.stats.items()
        for caller, (*_, seconds) in callers.items()
        if on_device(function) and ("uqflow/piv" in caller[0] or "operator" in caller[2])
    )
    host = stats.total_tt - device
    name = "48³ with a prior on a stand-in GPU"
    note = f"{host:.1f} s of {stats.total_tt:.1f} s"
    yield Figure(f"{name}: CPU time on the host", 100 * host / stats.total_tt, "%", None, 5, note)
    note = f"{traffic.puts} puts, {traffic.gets} gets, {traffic.waits} waits"
    moved = (traffic.bytes_put + traffic.bytes_got) / 1e6
    yield Figure(f"{name}: data moved", moved, "MB", note=note)


def bench_ten_times_the_frames(folder):
    runs = []
    for frames in (15, 150):
        source = folder / f"series-{frames}.h5"
        run_measured(*UQFLOW, "simulate", "convected-eddies", "--frames", frames, "-o", source)
        flags = (
            "--method",
            "mc",
            "--samples",
            40,
            "--probe",
            "5,5,5 mm",
            "-o",
            folder / "series.result.h5",
        )
        runs.append(run_measured(*UQFLOW, "piv-pressure", source, *flags, *RUN_FLAGS))
    (short, small), (long, large) = runs
    yield Figure(
        "Time for ten times the PIV frames",
        long / short,
        at_most=11,
        note=f"{short:.1f} s and {long:.1f} s",
    )
    yield Figure(
        "Memory for ten times the PIV frames",
        large / small,
        at_most=1.1,
        note=f"{small:.0f} MB and {large:.0f} MB",
    )
