"""A small method with every kind of stage, run through the real command line.

``python -m tests.compute.toy toy INPUT …``. Beside the input, each block notes in ``log`` that it
ran, and waits for as long as a file ``hold-STAGE-FRAME-BLOCK`` exists.
"""

import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from uqflow.cli import app, resuming
from uqflow.cli.flags import ConfigFlag, with_flags
from uqflow.cli.method import MeasurementArgument, RunOptions, run_method
from uqflow.compute.blocks import block_rng
from uqflow.core.errors import InputError
from uqflow.core.result import Label
from uqflow.core.settings import MethodSettings
from uqflow.formats.containers import hdf5
from uqflow.uncertainty.measurand import BudgetLine, evaluate
from uqflow.uncertainty.moments import Moments

FRAMES, BLOCKS = 2, 8


class ToySettings(MethodSettings):
    pause: float = 0.0
    megabytes: float = 0.0
    padding: int = 1


def write_input(path, seed=0):
    with h5py.File(path, "w") as file:
        file["field"] = np.random.default_rng(seed).normal(size=(FRAMES, 40, 300)).astype("f4")
    return path


def read(path):
    with hdf5.open_measurement(path) as file:
        return hdf5.lazy_array(file, "field")


@dataclass(frozen=True)
class Step:
    folder: Path
    stage: str
    frame: int
    field: np.ndarray
    seed: int
    pause: float

    def __call__(self, block):
        name = f"{self.stage}-{self.frame}-{block}"
        with (self.folder / "log").open("a") as log:
            log.write(f"{name} {os.getpid()}\n")
        if (self.folder / f"stop-{name}").exists():
            raise KeyboardInterrupt
        if (self.folder / f"refuse-{name}").exists():
            raise InputError("this block is refused; remove it.")
        while (self.folder / f"hold-{name}").exists():
            time.sleep(0.01)
        time.sleep(self.pause)
        noise = block_rng(self.seed, self.frame, block).normal(size=(3, len(self.field)))
        # Single-precision sums along a strided axis: any change of layout shows in the bits.
        draws = (noise * self.field.sum(axis=1)).astype("f4")
        return Moments.of(draws) if self.stage == "sum" else draws.T


def analyse(fields, settings, runner, result):
    memory = settings.megabytes * 2**20
    label = Label(("frame", "x"), "1", "Spread")
    std = result.allocate("std", label, (FRAMES, fields.shape[2]))
    for frame in runner.rounds("Frame", range(FRAMES)):
        field = fields[frame].T

        def step(stage, values, frame=frame):
            return Step(fields.path.parent, stage, frame, values, settings.seed, settings.pause)

        draws = sum(runner.map("Drawing", step("draw", field), BLOCKS, memory))
        scaled = field * draws.sum(axis=1, keepdims=True)
        std[frame] = runner.reduce("Summing", step("sum", scaled), BLOCKS, Moments.merge).std()
    result.put("padding", Label(("n",), "1", "Bulk"), np.ones(settings.padding))
    result.measurands["size"] = evaluate(1.0, "1", [BudgetLine("Noise", "A", 0.1, "1")], 0.95)
    result.settings = settings.model_dump(mode="json")
    return result


@with_flags(ToySettings, RunOptions)
def command(measurement: MeasurementArgument, config: ConfigFlag = None, **flags: Any) -> None:
    run_method("toy", measurement, config, flags, ToySettings, read, analyse)


def result_page(result):
    return f"<p>seed {result.settings['seed']}</p>"


def install(put):
    """Make ``uqflow toy`` a command, through ``put(mapping, key, value)``."""
    put(app.COMMANDS, "toy", ("toy", "A toy."))
    put(sys.modules, "uqflow.cli.toy", sys.modules[__name__])
    put(sys.modules, "uqflow.report.html", sys.modules[__name__])
    put(vars(resuming), "code_digest", pinned_digest)


def pinned_digest():
    """Saving a source file while the tests run would otherwise turn them into another program."""
    return "pinned"


if __name__ == "__main__":
    from tests.compute import toy  # workers must find its classes by this name

    toy.install(dict.__setitem__)
    app.main()
