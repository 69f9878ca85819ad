"""Joining the tiles' fields into one on the grid."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from uqflow.fields.grid import Floats
from uqflow.fields.tracks.tiles import Tile


class TileBlend:
    """The weighted mean of the tiles at each of ``size`` nodes, for ``batch`` fields at once.

    Tiles are added one by one, so only their sum is held. Their weights fade where they overlap,
    which leaves no step between one tile's fit and the next.
    """

    def __init__(self, size: int, batch: int) -> None:
        self._sum, self._weight = np.zeros((size, batch), np.float32), np.zeros(size)
        self._tiles: list[Tile] = []
        self._totals: list[Floats] = []

    def add(self, tile: Tile, values: Floats) -> None:
        """``values`` is ``(tile's node, batch)``."""
        weighted = values * tile.weight[:, None].astype(values.dtype)
        self._sum[tile.nodes] += weighted
        self._weight[tile.nodes] += tile.weight
        self._tiles.append(tile)
        self._totals.append(weighted.sum(axis=0, dtype=float))

    def field(self) -> Floats:
        """``(node, batch)``."""
        return np.asarray(self._sum / self._weight[:, None].astype(np.float32))

    def potential(self) -> Floats:
        """Like `field`, for values that each tile knows only up to a constant.

        The constants are those that make the tiles agree best where they overlap, by least squares.
        This is the integration of the pressure from tile to tile.
        """
        field, tiles = self.field(), self._tiles
        nodes, weights = (
            np.concatenate([getattr(t, n) for t in tiles]) for n in ("nodes", "weight")
        )
        starts = np.arange(len(tiles) + 1) * len(tiles[0].nodes)
        weight = sparse.csr_array((weights, nodes, starts), (len(tiles), len(field)))
        share = sparse.csr_array(weight.T / self._weight[:, None])
        matrix = sparse.diags_array(weight.sum(axis=1) * (1 + 1e-9)) - weight @ share
        misfit = weight @ field - np.array(self._totals)
        misfit -= np.outer(weight.sum(axis=1), misfit.sum(axis=0) / weight.sum())  # rounding only
        constants = splu(sparse.csc_array(matrix)).solve(misfit)
        return np.asarray(field + share.astype(np.float32) @ constants.astype(np.float32))
