"""``derive`` against the method that made its source, and against the number of frames."""

import sys

from tests.benchmarks.harness import Figure, run_measured
from tests.derive.flows import Eddies
from uqflow.formats.piv import write_measurement

UQFLOW = (sys.executable, "-m", "uqflow")
QUIETLY = ("--workers", 1, "--quiet", "--overwrite")


def bench_after_each_method(folder):
    source, made, derived = (folder / name for name in ("source.h5", "made.h5", "derived.h5"))
    for method, case, quantities in (
        (
            "piv-uq",
            ("piv-images-turbulence", "--size", 1024, "--pairs", 12),
            ("vorticity", "statistics"),
        ),
        ("mri-ut", ("womersley", "--sampling", 0.5), ("vorticity",)),
        ("ptv-uq", ("ptv-eddies",), ("vorticity", "statistics")),
    ):
        run_measured(*UQFLOW, "simulate", *case, "-o", source, "--overwrite")
        making, _ = run_measured(*UQFLOW, method, source, "-o", made, *QUIETLY)
        for quantity in quantities:
            time, _ = run_measured(*UQFLOW, "derive", made, quantity, "-o", derived, *QUIETLY)
            name = f"{quantity} after {method}, over that step"
            yield Figure(name, time / making, at_most=1, note=f"{time:.1f} s")


def bench_ten_times_the_frames(folder):
    runs = []
    for frames in (40, 400):
        source = folder / f"{frames}.h5"
        write_measurement(source, Eddies(0, waves=4).snapshots(frames, nodes=64, dt=1e-3))
        wanted = ("vorticity", "statistics", "spectrum", "--probe", "0.01,0.01")
        runs.append(
            run_measured(*UQFLOW, "derive", source, *wanted, "-o", folder / "d.h5", *QUIETLY)
        )
    (few, small), (many, large) = runs
    yield Figure("400 frames over 40: time", many / few, at_most=10, note=f"{many:.1f} s")
    yield Figure("400 frames over 40: memory", large / small, at_most=1.1, note=f"{large:.0f} MB")
