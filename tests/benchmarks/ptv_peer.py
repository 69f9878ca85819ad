"""OpenLPT on a folder of images. Runs in OpenLPT's environment, and imports no uqflow.

Usage: python ptv_peer.py FOLDER FRAMES. The folder holds camN.txt, imagesN.txt (a list of files)
and volume.txt. One frame is reconstructed by IPR, and more by Shake-The-Box. FOLDER/peer.npz gets
the last frame's positions in metres, and each frame's CPU seconds.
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
    **{f"predictor grid {axis}": 21 for axis in "xyz"},
    "predictor radius": 50,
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


def main(folder, frames):
    numbers = range(1, 5)
    lists = [folder / f"images{number}.txt" for number in numbers]
    tracer, main_config = folder / "tracer.txt", folder / "config.txt"
    tracer.write_text("\n".join(map(str, TRACER_SETTINGS.values())) + "\n")
    lines = [f"0,{frames}", 1, 1, 4]  # frames, rate, threads, cameras; it saves after the last
    lines += [f"{folder}/cam{number}.txt,255" for number in numbers] + lists
    lines += [(folder / "volume.txt").read_text(), 0.04, f"{folder}/", "Tracer", tracer, "0,-1"]
    main_config.write_text("\n".join(map(str, lines)) + "\n")
    basic = lpt.BasicSetting()
    basic.readConfig(str(main_config))
    readers, seconds = [lpt.ImageIO("", str(path)) for path in lists], []
    if frames == 1:
        config = lpt.TracerConfig()
        config.readConfig(str(tracer), basic)
    else:
        tracker = lpt.STB(basic, "Tracer", str(tracer))
    for frame in range(frames):
        images = [reader.loadImg(frame) for reader in readers]
        start = time.process_time()
        if frames == 1:
            particles = lpt.IPR(basic._cam_list).runIPR(config, images)
        else:
            tracker.process_frame(frame, images)
        seconds.append(time.process_time() - start)
    if frames > 1:
        tracks = [*tracker._long_track_active, *tracker._short_track_active]
        particles = [track._obj3d_list[-1] for track in tracks]
    points = [[particle._pt_center[axis] for axis in range(3)] for particle in particles]
    np.savez(folder / "peer.npz", position=1e-3 * np.array(points), seconds=seconds)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
