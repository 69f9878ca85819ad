"""Velocity aliasing: finding it, and undoing it in space, in time and by a second venc."""

from dataclasses import dataclass

import numpy as np
import scipy  # loads a subpackage on first use

from uqflow.core.arrays import Array
from uqflow.mri.flow.components import Components, wrap

_SNR_TO_CARRY = 3.0
"""A fainter pixel's phase is too random to predict that of the next frame."""


def neighbour_pairs(inside: Array) -> tuple[Array, Array]:
    """The flat indices of all adjacent pixels that are both ``inside``."""
    index = np.arange(inside.size).reshape(inside.shape)
    turned = [np.moveaxis(index, axis, 0) for axis in range(inside.ndim)]
    first = np.concatenate([each[:-1].ravel() for each in turned])
    second = np.concatenate([each[1:].ravel() for each in turned])
    both = inside.ravel()[first] & inside.ravel()[second]
    return first[both], second[both]


def at_jumps(phase: Array, inside: Array) -> Array:
    """The pixels ``inside`` that differ from a neighbour inside by more than π, or one venc."""
    found = np.zeros(inside.shape, bool)
    for axis in range(inside.ndim):
        values, within, marks = (np.moveaxis(each, axis, 0) for each in (phase, inside, found))
        jumps = (np.abs(values[1:] - values[:-1]) > np.pi) & within[1:] & within[:-1]
        marks[1:] |= jumps
        marks[:-1] |= jumps
    return found


def unwrap(phase: Array, snr: Array, inside: Array) -> Array:
    """Add whole turns to ``(z, y, x)`` so that it is smooth along its most reliable paths.

    The paths are a minimum spanning tree of the pixels ``inside``. Each connected part is then
    shifted so that most of its rim, where a wall holds the fluid still, is as measured.
    """
    if not at_jumps(phase, inside).any():
        return phase
    flat, size = phase.ravel(), phase.size
    first, second = neighbour_pairs(inside)
    noise = 1 / np.maximum(snr.ravel(), 1e-3)
    doubt = np.abs(wrap(flat[first] - flat[second])) + noise[first] + noise[second]
    parts, count = scipy.ndimage.label(inside)
    # One extra node, tied to a pixel of each part, lets a single search reach them all.
    labels, roots = np.unique(parts, return_index=True)
    roots = roots[labels > 0]
    edges = np.append(first, roots), np.append(second, np.full(count, size))
    graph = scipy.sparse.csr_matrix(
        (np.append(doubt, np.ones(count)), edges), shape=(size + 1,) * 2
    )
    tree = scipy.sparse.csgraph.minimum_spanning_tree(graph)
    parent = scipy.sparse.csgraph.breadth_first_order(tree, size, directed=False)[1][:size]
    parent = np.where((parent < 0) | (parent == size), np.arange(size), parent)
    turns = np.rint((flat[parent] - flat) / (2 * np.pi))
    while (parent != parent[parent]).any():
        turns, parent = turns + turns[parent], parent[parent]
    turns = turns.reshape(phase.shape)
    rim = inside & ~_interior(inside)
    at_rim = (
        np.rint(scipy.ndimage.median(turns, parts * rim, np.arange(1, count + 1))) if count else []
    )
    return phase + 2 * np.pi * (turns - np.append(0, at_rim)[parts])


def _interior(inside: Array) -> Array:
    return scipy.ndimage.binary_erosion(inside.squeeze()).reshape(inside.shape)


@dataclass
class Unwrapper:
    """Unwraps a series of neighbouring frames, starting from one with little flow.

    The first is unwrapped in space. For each further one, the change from its predecessor is
    unwrapped in space instead. That change is small even where a blunt profile is aliased right up
    to its wall, which no single frame can show.
    """

    components: Components
    previous: Array | None = None

    def __call__(self, phase: Array, snr: Array, inside: Array) -> Array:
        """``phase`` ``(component, z, y, x)`` with whole turns added in the pixels ``inside``."""
        measured = self.components.differences(phase)
        fine = {pair[0] for pair in self.components.dual_pairs}
        solved = measured.copy()
        for index in set(range(len(measured))) - fine:
            before = None if self.previous is None else self.previous[index]
            solved[index] = _follow(measured[index], before, snr, inside)
        self.previous = np.where(inside & (snr > _SNR_TO_CARRY), solved, np.nan)
        return phase + self.components.from_differences(solved - measured)


def _follow(phase: Array, previous: Array | None, snr: Array, inside: Array) -> Array:
    if previous is None:
        return unwrap(phase, snr, inside)
    expected = np.where(inside & np.isfinite(previous), previous, phase)
    solved = expected + unwrap(wrap(phase - expected), snr, inside)
    turns = np.rint((solved - phase) / (2 * np.pi))
    if (turned := turns != 0).any():
        # A pixel that noise once sent round the wrong way must not stay there. Real aliasing is
        # a patch with an interior, or shows as a jump in this frame.
        backed = turned & (_interior(turned) | at_jumps(phase, inside))
        turns *= scipy.ndimage.binary_propagation(backed, mask=turned)
    return phase + 2 * np.pi * turns


def with_dual_venc(phase: Array, components: Components) -> Array:
    """Each low-venc component with the whole turns that bring it nearest to the higher venc's."""
    if pairs := components.dual_pairs:
        phase = phase.copy()
    for fine, coarse, factor in pairs:
        phase[fine] += 2 * np.pi * np.rint((factor * phase[coarse] - phase[fine]) / (2 * np.pi))
    return phase
