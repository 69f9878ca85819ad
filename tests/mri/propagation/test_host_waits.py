"""How often a scan makes the host wait for the GPU, under the real array-api-compat layer."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np


def count_waits():
    from tests.gpu import numpy_cupy

    numpy_cupy.install()
    from tests.mri.cines import Cine, lines_by_frame
    from tests.mri.phantoms import body_scan, pattern
    from uqflow.compute import device
    from uqflow.mri import MriSettings, analyse

    device._require_gpu, device._free_on_gpu = lambda: None, lambda: 2**33
    cine = Cine(size=16, frames=4, coils=1, radius=3)
    scans = {
        "l1": body_scan((32, 32), 1, pattern((32, 32), 0.5, "lines"))[0],
        "kt": cine.scan(lines_by_frame(4, 16, 2, np.random.default_rng(0))),
    }
    found = {}
    for name, scan in scans.items():
        numpy_cupy.waits.clear()
        gpu = analyse(scan, MriSettings(samples=4, device="gpu"))
        cpu = analyse(scan, MriSettings(samples=2, undersampling_error=False))
        apart = float(np.abs(gpu["image_real"] - cpu["image_real"]).max() / cpu["magnitude"].max())
        found[name] = {"waits": dict(numpy_cupy.waits), "apart": apart, **gpu.findings}
    print(json.dumps(found))


def test_a_small_scan_makes_the_host_wait_under_200_times():
    command = [sys.executable, "-c", f"from {__name__} import count_waits; count_waits()"]
    done = subprocess.run(command, capture_output=True, cwd=Path(__file__).parents[3], text=True)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert sum(found["l1"]["waits"].values()) < 200, found["l1"]["waits"]
    assert [each["device"] for each in found.values()] == ["gpu", "gpu"]
    assert max(each["apart"] for each in found.values()) < 1e-3
