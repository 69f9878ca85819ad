"""CPU time of ``mri-ut`` against its number of points: ``mri_timing.py OUT CONFIG SCAN...``.

The command runs inside this process, so that starting Python is not counted.
"""

import io
import json
import sys
import time
from contextlib import redirect_stderr
from pathlib import Path

from uqflow.cli.app import run

FLAGS = ("--workers=1", "--no-report", "--quiet", "--overwrite", "--no-undersampling-error")
FIXED_POINT_COUNTS = (16, 64, 256, 1024, 4096)
L1_COUNTS = (16, 64, 256, 1024)


def series(scan: str, options: list[str], counts: tuple[int, ...], scratch: Path) -> dict:
    seconds = []
    for count in (counts[0], *counts):  # the first run loads the compiled kernels
        points = ["--sigma-points=spread", f"--samples={count}"]
        start = time.process_time()
        with redirect_stderr(io.StringIO()) as messages:  # the same warnings, dozens of times
            status = run(["mri-ut", scan, *options, *points, *FLAGS, "-o", str(scratch)])
        if status:
            sys.exit(messages.getvalue())
        seconds.append(time.process_time() - start)
    findings = json.loads(scratch.with_suffix(".json").read_text("utf-8"))["findings"]
    return {
        "recon": findings["reconstruction"],
        "percent": round(100 * findings["sampled_share"]),
        "points": counts,
        "seconds": seconds[1:],
    }


def main(output: str, config: str, *scans: str) -> None:
    scratch = Path(output).with_name("timed.h5")
    timings = [series(scan, ["--config", config], FIXED_POINT_COUNTS, scratch) for scan in scans]
    timings.append(series(scans[1], ["--recon=l1"], L1_COUNTS, scratch))
    Path(output).write_text(json.dumps(timings, indent=1), encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
