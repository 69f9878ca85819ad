"""Continuing a field smoothly across its gaps, which the preconditioner needs."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from uqflow.fields.grid import Flags, Floats, Grid, Indices
from uqflow.fields.priors.stationary import StationaryCovariance
from uqflow.fields.resident import Resident
from uqflow.fields.vectors.noise import NoiseCorrelation

_NEIGHBOURS = 40
# In nodes, by the grid's dimension; 1 serves the paper's worked example.
_SEARCH_RADIUS = {1: 40, 2: 6, 3: 3}
_AT_ONCE = 128


class GapFiller:
    """Fills gaps from the rim inwards, each node by Kriging from the 40 nearest known ones.

    With B the weights of measured neighbours and L those of neighbours filled earlier, the filled
    values are (I − L)⁻¹B times the field, and L is triangular. ``variance`` is each component's
    noise variance in m²/s², and ``observed`` flags the nodes with a vector. Fields are on the
    prior's device.
    """

    def __init__(
        self,
        prior: StationaryCovariance,
        correlation: NoiseCorrelation,
        variance: Floats,
        observed: Flags,
    ) -> None:
        grid, components = prior.grid, np.arange(len(variance))
        depth = ndimage.distance_transform_cdt(~observed.reshape(grid.shape)).ravel()
        missing = np.flatnonzero(~observed)
        missing = missing[np.argsort(depth[missing], kind="stable")]
        offsets = _by_distance(grid)
        chosen = _earlier_neighbours(grid, missing, offsets)
        patterns, pattern = np.unique(chosen, axis=0, return_inverse=True)
        weights = np.concatenate(
            [
                _kriging_weights(prior, correlation, variance, offsets, part)
                for part in np.array_split(patterns, -(-len(patterns) // _AT_ONCE))
            ]
        )[pattern.ravel()]
        steps = np.array([grid.stride(axis) for axis in range(grid.ndim)]) @ offsets
        neighbours = missing[:, None] + steps[chosen] * (chosen >= 0)
        columns = (neighbours[:, None, None] + grid.size * components[:, None]).astype(np.int32)
        count, width = len(missing) * len(components), len(components) * chosen.shape[1]
        predict = sparse.csr_array(
            (
                weights.ravel(),
                np.broadcast_to(
                    columns, (len(missing), len(components), *columns.shape[2:])
                ).ravel(),
                width * np.arange(count + 1),
            ),
            (count, len(components) * grid.size),
        )
        predict.eliminate_zeros()
        entries = (missing[:, None] + grid.size * components).ravel()
        place = sparse.eye_array(predict.shape[1], format="csr")[:, entries]
        self._device, self._among = prior.device, sparse.csr_array(predict[:, entries])
        self._forth = Resident([predict, self._among, place], prior.device)
        self._back = Resident([place.T, self._among.T, predict.T], prior.device)

    def fill(self, fields: Any) -> Any:
        """``(batch, component, node)`` that is zero in the gaps, with the gaps filled."""
        return self._apply(fields, self._forth, "N")

    def adjoint(self, fields: Any) -> Any:
        """The transpose of `fill`."""
        return self._apply(fields, self._back, "T")

    def _apply(self, fields: Any, matrices: Resident, transposed: str) -> Any:
        xp, (take, among, spread) = self._device.xp, matrices.like(fields)
        values = direct = take @ xp.reshape(fields, (fields.shape[0], -1)).T
        if self._device.is_cpu:
            values = self._in_turn.solve(direct.astype(float), transposed).astype(fields.dtype)
        else:  # each sweep makes one more link of every chain of predictions exact
            for _ in range(self._longest_chain):
                values = direct + among @ values
        return fields + xp.reshape((spread @ values).T, fields.shape)

    @cached_property
    def _in_turn(self) -> Any:
        triangle = sparse.eye_array(self._among.shape[0]) - self._among
        return splu(triangle.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0)

    @cached_property
    def _longest_chain(self) -> int:
        """The most filled values that depend on each other in a row, less one."""
        starts, earlier = self._among.indptr, self._among.indices
        links = np.zeros(len(starts) - 1, int)
        for row in np.flatnonzero(np.diff(starts)):
            links[row] = 1 + links[earlier[starts[row] : starts[row + 1]]].max()
        return int(links.max())


def _by_distance(grid: Grid) -> Indices:
    radius = _SEARCH_RADIUS[grid.ndim]
    offsets = np.indices((2 * radius + 1,) * grid.ndim).reshape(grid.ndim, -1) - radius
    distance = np.linalg.norm(offsets.T * np.array(grid.spacing) / grid.mean_spacing, axis=1)
    return offsets[:, np.argsort(distance.round(6), kind="stable")[1:]]


def _earlier_neighbours(grid: Grid, missing: Indices, offsets: Indices) -> Indices:
    """For each missing node the numbers of its offsets, padded with −1."""
    turn = np.full(grid.size, -1)
    turn[missing] = np.arange(len(missing))
    chosen = []
    for nodes in np.array_split(missing, -(-len(missing) // (16 * _AT_ONCE))):
        neighbours, inside = grid.around(nodes, offsets)
        known = inside & (turn[neighbours] < turn[nodes, None])
        nearest = np.argsort(~known, axis=1, kind="stable")[:, :_NEIGHBOURS]
        chosen.append(np.where(np.take_along_axis(known, nearest, axis=1), nearest, -1))
    return np.concatenate(chosen)


def _kriging_weights(
    prior: StationaryCovariance,
    correlation: NoiseCorrelation,
    variance: Floats,
    offsets: Indices,
    chosen: Indices,
) -> Floats:
    """``(pattern, component, component × neighbour)``."""
    places = np.pad(offsets[:, chosen], [(0, 0), (0, 0), (0, 1)])  # the node itself comes last
    used = np.pad(chosen >= 0, [(0, 0), (0, 1)], constant_values=True)
    lags = places[..., :, None] - places[..., None, :]
    blocks = prior.between(lags) + np.multiply.outer(np.diag(variance), correlation.between(lags))
    blocks = (blocks * (used[:, :, None] & used[:, None, :])).transpose(2, 0, 3, 1, 4)
    size = len(variance) * chosen.shape[1]
    among = blocks[:, :, :-1, :, :-1].reshape(-1, size, size)
    among[:, np.arange(size), np.arange(size)] += np.tile(chosen < 0, len(variance))
    towards = blocks[:, :, :-1, :, -1].reshape(-1, size, len(variance))
    return np.linalg.solve(among, towards).transpose(0, 2, 1)
