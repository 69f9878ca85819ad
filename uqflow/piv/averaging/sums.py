"""Running sums over snapshots, from which means, stresses and their sampling errors follow."""

import numpy as np

from uqflow.fields.grid import Flags, Floats
from uqflow.uncertainty.time_average import MOST_GROUPS

_LEAST_SHARE = 0.5  # of the snapshots that must have a vector at a node


class SnapshotSums:
    """Sums of 1, u and uu at each node, for up to 32 groups of successive snapshots.

    The scatter between the groups gives the sampling error, whatever the eddies' size. The memory
    does not grow with the number of snapshots.
    """

    def __init__(self, frames: range, components: int, nodes: int) -> None:
        self._frames, self._pairs = frames, np.triu_indices(components)
        groups = min(len(frames), MOST_GROUPS)
        # Sums are of differences from each node's first vector, so single precision is enough.
        self._origin = np.full((components, nodes), np.nan)
        self._sums = np.zeros((1 + components + len(self._pairs[0]), nodes, groups), np.float32)
        self._noise = np.zeros((components, nodes))
        self._counts, self._taps = np.zeros((2, groups))
        self.body = np.zeros(nodes, bool)

    def add(self, index: int, velocity: Floats, noise: Floats, body: Flags, tap: float) -> None:
        """``velocity`` and its ``noise`` variance are ``(component, node)``; NaN is no vector."""
        group = self._frames.index(index) * len(self._counts) // len(self._frames)
        known = np.isfinite(velocity[0])
        np.copyto(self._origin, velocity, where=np.isnan(self._origin))
        change = np.where(known, velocity - self._origin, 0)
        self._sums[:, :, group] += np.concatenate([[known], change, self._products(change)])
        self._noise += np.where(known, noise, 0)
        self._counts[group] += 1
        self._taps[group] += tap
        self.body |= body

    @property
    def snapshots(self) -> int:
        return int(self._counts.sum())

    @property
    def groups(self) -> int:
        return int(np.count_nonzero(self._counts))

    @property
    def known(self) -> Flags:
        """The nodes that have enough vectors, and that no body ever covers."""
        counts = self._sums[0]
        enough = counts.sum(axis=1) >= _LEAST_SHARE * self.snapshots
        return enough & (np.count_nonzero(counts, axis=1) > 1) & ~self.body

    @property
    def noise(self) -> Floats:
        """The mean noise variance of a snapshot, ``(component, node)`` in m²/s²."""
        return self._noise / np.maximum(self._sums[0].sum(axis=1), 1)

    def means(self) -> tuple[Floats, Floats, float]:
        """ū as ``(component, node)``, R as ``(component, component, node)``, and the tap's mean.

        R is divided by N and not N − 1, since ūū + R is then the unbiased mean of uu.
        """
        velocity, stress = self._moments(self._sums.sum(axis=2, dtype=float))
        return velocity + np.nan_to_num(self._origin), stress, self._taps.sum() / self.snapshots

    def left_out(self) -> tuple[Floats, Floats, Floats]:
        """How `means` change if a group is left out (the jackknife); the groups' axis is last."""
        used, total = np.flatnonzero(self._counts), self._sums.sum(axis=2, dtype=float)
        whole = self._moments(total)
        velocity, stress = (np.empty((*part.shape, len(used)), np.float32) for part in whole)
        for column, group in enumerate(used):
            rest = self._moments(total - self._sums[:, :, group])
            velocity[..., column] = rest[0] - whole[0]
            stress[..., column] = rest[1] - whole[1]
        taps = (self._taps.sum() - self._taps[used]) / (self.snapshots - self._counts[used])
        return velocity, stress, taps - self._taps.sum() / self.snapshots

    def _products(self, velocity: Floats) -> Floats:
        return velocity[self._pairs[0]] * velocity[self._pairs[1]]

    def _moments(self, sums: Floats) -> tuple[Floats, Floats]:
        components = len(self._origin)
        velocity, squares = np.split(sums[1:] / np.maximum(sums[0], 1), [components])
        stress = np.empty((components, *velocity.shape))
        stress[self._pairs] = stress[self._pairs[::-1]] = squares - self._products(velocity)
        return velocity, stress
