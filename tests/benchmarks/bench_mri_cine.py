"""A clinical cine, from its DICOM folder to the report, against the sample scan."""

import json
import sys
from pathlib import Path

from tests.benchmarks.harness import Figure, run_measured
from tests.conftest import ROOT
from tests.formats.importers.dicom_writers import pulsing_pipe, save, siemens

UQFLOW = Path(sys.executable).with_name("uqflow")


def bench_dicom_to_report(folder):
    cine, _, volume = pulsing_pipe(frames=30, shape=(192, 192), noise=12.0, radius=9.0)
    save(folder / "dicom", siemens(cine))
    scan, quietly = folder / "scan.h5", ("--overwrite", "--quiet")
    flags = ("--seed-point", "95,98", "--background-order", "auto")
    commands = [
        ("mri-ut", ROOT / "sample_data/mri-pipe.h5", "-o", folder / "sample.h5"),
        ("import", "mri", folder / "dicom", "-o", scan),
        ("mri-ut", scan, *flags, "-o", folder / "flow.h5"),
    ]
    # The commands take turns, and the first round compiles their kernels.
    rounds = [[run_measured(UQFLOW, *each, *quietly) for each in commands] for _ in range(3)]
    sample, importing, analysing = map(min, zip(*rounds[1:], strict=True))
    yield Figure(
        "30 frames of 192², DICOM to report, over the sample scan",
        (importing[0] + analysing[0]) / sample[0],
        at_most=3,
        note=f"{importing[0]:.1f} + {analysing[0]:.1f} s against {sample[0]:.1f} s",
    )
    yield Figure("  peak memory", max(importing[1], analysing[1]), "MB", at_most=500)
    found = json.loads((folder / "flow.json").read_text())["measurands"]["stroke_volume"]
    yield Figure("  stroke volume, off the truth", 100 * abs(found["value"] / volume - 1), "%")
