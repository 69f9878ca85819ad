"""Velocity aliasing: finding it, and undoing it."""

import numpy as np
import scipy  # loads a subpackage on first use, and most runs need none of these

from uqflow.core.arrays import Array


def wrap(phase: Array) -> Array:
    return np.angle(np.exp(1j * phase))


def neighbour_pairs(inside: Array) -> tuple[Array, Array]:
    """The flat indices of all adjacent pixels that are both ``inside``."""
    index = np.arange(inside.size).reshape(inside.shape)
    turned = [np.moveaxis(index, axis, 0) for axis in range(inside.ndim)]
    first = np.concatenate([each[:-1].ravel() for each in turned])
    second = np.concatenate([each[1:].ravel() for each in turned])
    both = inside.ravel()[first] & inside.ravel()[second]
    return first[both], second[both]


def count_jumps(phase: Array, inside: Array) -> int:
    """How many neighbours inside differ by more than π, which is one venc."""
    first, second = neighbour_pairs(inside)
    return int(np.count_nonzero(np.abs(phase.ravel()[first] - phase.ravel()[second]) > np.pi))


def unwrap(phase: Array, snr: Array, inside: Array) -> Array:
    """Add whole turns to ``(z, y, x)`` so that it is smooth along its most reliable paths.

    The paths are a minimum spanning tree of the pixels ``inside``. Each connected part is then
    shifted so that most of its rim, where a wall holds the fluid still, is as measured.
    """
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
    rim = inside & ~scipy.ndimage.binary_erosion(inside.squeeze()).reshape(inside.shape)
    at_rim = (
        np.rint(scipy.ndimage.median(turns, parts * rim, np.arange(1, count + 1))) if count else []
    )
    return phase + 2 * np.pi * (turns - np.append(0, at_rim)[parts])
