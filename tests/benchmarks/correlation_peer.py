"""OpenPIV on image pairs. Runs in OpenPIV's environment, and imports no uqflow.

Usage: python correlation_peer.py IN.npz OUT.npz. IN holds ``windows`` and any number of stacks
``(2 · pairs, row, col)``. For each, OUT gets ``NAME_x``, ``NAME_y`` (the nodes' columns and rows),
``NAME`` (the displacement ``(pair, 2, y, x)`` along them, in px) and ``NAME_seconds`` (CPU time).
"""

import sys
import time

import numpy as np
from openpiv import windef
from openpiv.settings import PIVSettings


def vectors(first, second, windows):
    settings = PIVSettings()
    settings.windowsizes, settings.num_iterations = windows, len(windows)
    settings.overlap = tuple(window // 2 for window in windows)
    x, y, u, v, _ = windef.simple_multipass(first, second, settings)
    # It turns y and v upward, and counts from the first pixel's corner.
    return x[0] - 0.5, np.sort(y[:, 0]) - 0.5, np.array([u, -v])


def main(source, target):
    stacks, found = dict(np.load(source)), {}
    windows = tuple(stacks.pop("windows").tolist())
    for name, images in stacks.items():
        fields, seconds = [], []
        for first, second in zip(images[::2], images[1::2], strict=True):
            start = time.process_time()
            x, y, field = vectors(first.astype(float), second.astype(float), windows)
            seconds.append(time.process_time() - start)
            fields.append(field)
        found |= {name: fields, f"{name}_x": x, f"{name}_y": y, f"{name}_seconds": seconds}
    np.savez(target, **found)


if __name__ == "__main__":
    main(*sys.argv[1:])
