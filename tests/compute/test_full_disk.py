import subprocess
import sys

from tests.compute.processes import environment

PROGRAM = """
import resource
from pathlib import Path
import numpy as np
from uqflow.compute.errors import ResourceError
from uqflow.core.result import Label
from uqflow.formats.disk.output import replacing
from uqflow.formats.result import create_result

incompressible = np.random.default_rng(0).random
for limit in range(500, 100_000, 4600):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        with replacing(Path("r.h5")) as scratch, create_result(scratch, "toy") as result:
            field = result.allocate("a", Label(("t", "x"), "1", "a"), (3, 1000))
            for frame in range(3):
                field[frame] = 1
                result.append("p/b", Label(("n", "k"), "1", "b"), incompressible((1400, 3)))
    except ResourceError:
        print(end="3")
"""


def test_wherever_in_a_result_the_disk_fills_it_is_a_plain_error(tmp_path):
    command = [sys.executable, "-c", PROGRAM]
    done = subprocess.run(command, cwd=tmp_path, env=environment(), capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "3" * 22, "")
    assert not list(tmp_path.iterdir())
