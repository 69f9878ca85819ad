"""``python -m tests.compute.counted SIGNAL N …`` is uqflow, sent SIGNAL when N blocks are taken.

With signal 0 it runs to the end, and prints how many blocks it computed.
"""

import os
import sys
import time

from uqflow.cli import app
from uqflow.compute import threads

threads.limit_future_libraries()
from uqflow.compute import blocks, checkpoint  # noqa: E402

number, last = int(sys.argv.pop(1)), int(sys.argv.pop(1))
taken = 0


def counting(*arguments):
    global taken
    for outcome in threads.in_threads(*arguments):
        if number and taken == last:
            os.kill(os.getpid(), number)
            time.sleep(60)
        taken += 1
        yield outcome


blocks.in_threads = counting
checkpoint.Checkpoint.total_is_due = lambda self: True
app.main()
print(taken)
