"""piv-pressure against Monte Carlo in plain NumPy, and its growth with size."""

import sys
from functools import partial

from threadpoolctl import threadpool_limits

from tests.benchmarks.harness import Figure, best_time, run_measured
from tests.piv.flows import plain_monte_carlo, run, vortex

UQFLOW = (sys.executable, "-m", "uqflow")
RUN_FLAGS = ("--workers", 1, "--no-report", "--quiet", "--overwrite")


def bench_exact_against_monte_carlo(folder):
    """The whole analysis on one core, against sampling with a DST solver at its best batch size."""
    for size in (50, 128):
        measurement, _ = vortex(size=size, noise=0.15)
        with threadpool_limits(1):
            exact = best_time(
                partial(run, measurement, method="exact", steady=True, boundary="bernoulli")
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


def bench_large_volume(folder):
    source = folder / "volume.h5"
    run_measured(*UQFLOW, "simulate", "convected-eddies", "--size", 64, "--frames", 1, "-o", source)
    flags = (
        "--steady",
        "--prior",
        "solenoidal",
        "--samples",
        100,
        "-o",
        folder / "volume.result.h5",
    )
    seconds, megabytes = run_measured(*UQFLOW, "piv-pressure", source, *flags, *RUN_FLAGS)
    name = "Memory for 64³ with the solenoidal prior"
    yield Figure(
        name, megabytes, "MB", at_most=4000, note=f"{seconds:.0f} s for 100 samples on one core"
    )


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
