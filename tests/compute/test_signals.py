import subprocess
import sys

import pytest

PROGRAM = """
import os, signal, time
from uqflow.compute.interrupts import handling_signals, uninterrupted

def terminate():
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(0.4)

with handling_signals():
    exec({body!r})
    time.sleep(20)
"""
IN_A_FINALISER = """
class Closing:
    def __del__(self):
        terminate()
Closing()
print("done")
"""
DURING_THE_LAST_RENAMES = """
with uninterrupted():
    terminate()
    print("done")
"""
TWICE = """
try:
    terminate()
finally:
    terminate()
    print("done")
"""


@pytest.mark.parametrize(
    "body", [IN_A_FINALISER, DURING_THE_LAST_RENAMES, TWICE], ids=["finaliser", "renames", "twice"]
)
def test_a_signal_is_neither_lost_nor_cuts_the_cleaning_short(body):
    command = [sys.executable, "-c", PROGRAM.format(body=body)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (143, "done\n", "")
