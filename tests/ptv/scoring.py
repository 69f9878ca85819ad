"""Errors of a result against a simulation's truth. A particle is found within one pixel."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree


@dataclass
class Errors:
    """``error`` and ``std`` ``(n, 3)`` in pixels, or in pixels per frame."""

    error: np.ndarray
    std: np.ndarray

    @property
    def rms(self):
        return np.sqrt(np.mean(self.error**2, axis=0))

    @property
    def ratio(self):
        return np.sqrt(np.mean(self.std**2, axis=0)) / self.rms

    @property
    def coverage(self):
        return np.mean(np.abs(self.error) <= 1.96 * self.std, axis=0)

    @property
    def contrast(self):
        """RMS error of the quarter with the largest std over that with the smallest."""
        quarters = np.array_split(np.argsort(np.linalg.norm(self.std, axis=1)), 4)
        return np.sqrt(
            np.mean(self.error[quarters[3]] ** 2) / np.mean(self.error[quarters[0]] ** 2)
        )


@dataclass
class Score:
    found: float
    ghosts: float
    linked: float
    wrong_links: float
    position: Errors
    velocity: Errors
    true_row: np.ndarray  # of each particle; -1 for a ghost


def score(result, truth, moved=False):
    """If the scene ``moved`` as a whole, that is taken off to pair particles, but is an error."""
    pixel, true = float(truth["pixel_size"][0]), truth["particles/position"][0]
    frame, track = truth["particles/frame"][0], truth["particles/track"][0]
    position = result["particles/position"]
    tree = cKDTree(np.column_stack([true / pixel, 10 * frame]))
    frames, place = 10 * result["particles/frame"], position / pixel
    for reach in (4, 3, 2, 1.5, 1) if moved else ():
        distance, row = tree.query(np.column_stack([place, frames]))
        design, near = np.column_stack([np.ones(len(place)), place]), distance < reach
        place = design @ np.linalg.lstsq(design[near], true[row[near]] / pixel)[0]
    distance, row = tree.query(np.column_stack([place, frames]))
    real, error = distance <= 1, (position - true[row]) / pixel
    start, end = result["vectors/start"], result["vectors/end"]
    right = real[start] & real[end] & (track[row[start]] == track[row[end]])
    found = np.isin(np.arange(len(true)), row[real])
    linkable = np.sum(found[truth["vectors/start"][0]] & found[truth["vectors/end"][0]])
    step_std = result["vectors/velocity_std"] * result.findings["dt"] / pixel
    low, high = np.array(result.findings["volume"]).T
    return Score(
        found=found[np.all((true >= low) & (true <= high), axis=1)].mean(),
        ghosts=1 - real.mean(),
        linked=right.sum() / max(linkable, 1),
        wrong_links=np.sum(~right) / max(len(right), 1),
        position=Errors(error[real], result["particles/position_std"][real] / pixel),
        velocity=Errors((error[end] - error[start])[right], step_std[right]),
        true_row=np.where(real, row, -1),
    )
