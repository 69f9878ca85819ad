"""Wall shear and energy against the mri-ut run that made their source, and against the frames."""

import sys

import numpy as np

from tests.benchmarks.harness import Figure, run_measured
from tests.fields.tubes import PERIOD, VOXEL, Tube, kspace_of, noisy
from uqflow.formats.mri import write_measurement
from uqflow.mri import Measurement

UQFLOW = (sys.executable, "-m", "uqflow")
QUIETLY = ("--workers", 1, "--quiet", "--overwrite", "--no-report")
BLOOD = ("--density", 1060, "--kinematic-viscosity", 4e-6)


def bench_wall_shear_and_energy(folder):
    source, made, derived = (folder / name for name in ("source.h5", "made.h5", "derived.h5"))
    runs = []
    for frames in (4, 40):
        tube = Tube(steady=0.1, pulses=(0.25,), frames=frames)
        kspace = kspace_of(noisy(tube.images(), 30, 0), 3).astype(np.complex64)
        axes = ("frame", "encoding", "kz", "ky", "kx")
        known = {"noise_std": 1 / 30, "directions": "x,y,z", "period": PERIOD}
        source.unlink(missing_ok=True)
        write_measurement(source, Measurement(kspace, axes, 1, VOXEL, fluid=tube.lumen(), **known))
        making, _ = run_measured(*UQFLOW, "mri-ut", source, "-o", made, *QUIETLY)
        both = ("wall-shear", "energy", *BLOOD, "-o", derived, *QUIETLY)
        runs.append(run_measured(*UQFLOW, "derive", made, *both))
        name = f"wall shear and energy of {frames} frames, over mri-ut"
        yield Figure(name, runs[-1][0] / making, at_most=1, note=f"{runs[-1][0]:.1f} s")
    (few, small), (many, large) = runs
    yield Figure("40 frames over 4: time", many / few, at_most=10)
    yield Figure("40 frames over 4: memory", large / small, at_most=1.1, note=f"{large:.0f} MB")
