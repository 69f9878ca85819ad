"""Runs of successive frames: the blocks of work of ``ptv-uq``."""

from itertools import pairwise

import numpy as np

from uqflow.ptv.arrays import Integers
from uqflow.ptv.linking.links import Links
from uqflow.ptv.reconstruction.reconstructor import Reconstructor
from uqflow.ptv.reconstruction.shake_the_box import Run, relink, shake_the_box


def divide_frames(frames: range, pairing: str, longest: int) -> list[range]:
    """Cut the frames into runs: double frames as they are, and a sequence into equal parts."""
    if pairing == "pairs":
        ends = [frames.start, *(k for k in frames[1:] if k % 2 == 0), frames.stop]
    else:
        parts = -(-len(frames) // longest)
        ends = (frames.start + np.arange(parts + 1) * len(frames) // parts).tolist()
    return [range(first, last) for first, last in pairwise(ends)]


def reconstruct_run(
    reconstructor: Reconstructor, indices: range, earlier: Run, reach: float | None, sweeps: range
) -> Run:
    """Reconstruct the frames ``indices``, and link each to its neighbours.

    Shake-The-Box takes the frames together, in ``sweeps``; the other methods take each on its own.
    ``earlier`` holds results of a former pass to start from, and ``reach`` is the longest step in
    metres, if given. Another tracker's track numbers are kept as the links.
    """
    if reconstructor.method == "stb":
        return shake_the_box(reconstructor, indices, earlier, reach, sweeps)
    run, given = Run(), reconstructor.given
    for index in indices:
        run.frames[index] = reconstructor(index, earlier.frames.get(index))
        if given is None or given.track is None:
            relink(run, index, 1, reach, reconstructor.rig.cameras.pixel_size)
        elif (last := run.neighbour(index, -1)) is not None:
            links = same_tracks(given.track[given.frame == last], given.track[given.frame == index])
            run.links[last, index], run.links[index, last] = links, links.reversed()
    return run


def same_tracks(first: Integers, second: Integers) -> Links:
    """Link the particles of two frames that have the same track number, unless it is negative."""
    track, start, end = np.intersect1d(first, second, return_indices=True)
    return Links(start, end, np.zeros(len(track)))[track >= 0]
