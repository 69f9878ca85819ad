"""OpenLPT's IPR on its own test frame. Runs in OpenLPT's environment, and imports no uqflow.

Usage: python ptv_peer.py FOLDER OUT.npz, which gets the positions and the IPR's CPU seconds.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pyopenlpt as lpt

# In the order of OpenLPT's file. Lengths are in voxels of 0.04 mm, or in pixels.
TRACER_SETTINGS = {
    "search radius": 10,
    "initial frames": 4,
    "particle spacing": 30,
    "shake width": 0.25,
    **{f"predictor grid {axis}": 51 for axis in "xyz"},
    "predictor radius": 25,
    "IPR loops": 4,
    "shake loops": 4,
    "ghost threshold": 0.1,
    "2-D tolerance": 0.8,
    "3-D tolerance": 0.6,
    "cameras left out": 1,
    "loops with fewer cameras": 2,
    "detection threshold": 30,
    "particle radius": 2,
}


def main(folder, output):
    numbers = range(1, 5)
    lists = [output.with_name(f"images{number}.txt") for number in numbers]
    for number, path in zip(numbers, lists, strict=True):
        path.write_text(f"{folder}/img_cam{number}.tif\n" * 10)  # its OTF reads several frames
    tracer, main_config = output.with_name("tracer.txt"), output.with_name("config.txt")
    tracer.write_text("\n".join(map(str, TRACER_SETTINGS.values())) + "\n")
    lines = ["0,0", 1, 1, 4]  # frames, rate, threads, cameras
    lines += [f"{folder}/cam{number}.txt,255" for number in numbers] + lists
    lines += ["-20,20,-20,20,-20,20", 0.04, f"{output.parent}/", "Tracer", tracer, "0,-1"]
    main_config.write_text("\n".join(map(str, lines)) + "\n")
    basic, config = lpt.BasicSetting(), lpt.TracerConfig()
    basic.readConfig(str(main_config))
    config.readConfig(str(tracer), basic)
    cameras = basic._cam_list
    images = [lpt.ImageIO("", str(path)).loadImg(0) for path in lists]
    start = time.process_time()
    particles = lpt.IPR(cameras).runIPR(config, images)
    seconds = time.process_time() - start
    points = [[particle._pt_center[axis] for axis in range(3)] for particle in particles]
    np.savez(output, position=1e-3 * np.array(points), seconds=seconds)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
