"""``python -m tests.benchmarks.batch_profile OUT.json …`` is uqflow on one worker, with a clock on
every block, on what is done with its result, and on the checkpoint."""

import json
import sys
import time
from functools import wraps
from pathlib import Path

from uqflow.cli import app
from uqflow.compute.threads import limit_future_libraries

limit_future_libraries()
from uqflow.cli import method  # noqa: E402
from uqflow.compute import blocks  # noqa: E402
from uqflow.compute.checkpoint import Checkpoint  # noqa: E402
from uqflow.compute.encoding import encode  # noqa: E402

profile = {"stages": [], "checkpoint": 0.0}


def timed_blocks(work, numbers, threads):
    stage = {"blocks": len(numbers), "work": 0.0, "taking": 0.0, "bytes": 0}
    profile["stages"].append(stage)
    for block in numbers:
        began = time.perf_counter()
        outcome = work(block)
        stage["work"] += time.perf_counter() - began
        stage["bytes"] += sum(map(len, encode(outcome)))
        began = time.perf_counter()
        yield outcome
        if block != numbers[-1]:  # what follows the last is no longer per block
            stage["taking"] += time.perf_counter() - began


def counted_as_checkpoint(owner, name):
    function = getattr(owner, name)

    @wraps(function)
    def timed(*arguments):
        began = time.perf_counter()
        outcome = function(*arguments)
        profile["checkpoint"] += time.perf_counter() - began
        return outcome

    setattr(owner, name, timed)


blocks.in_threads = timed_blocks
for name in ("__init__", "save", "save_total", "close"):
    counted_as_checkpoint(Checkpoint, name)
counted_as_checkpoint(blocks, "stage_key")
counted_as_checkpoint(method, "fingerprint")
counted_as_checkpoint(method, "remove_checkpoints")
destination = Path(sys.argv.pop(1))
app.main()
destination.write_text(json.dumps(profile))
