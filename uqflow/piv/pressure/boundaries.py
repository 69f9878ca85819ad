"""What fixes the pressure: its value on sides, a tap, or else its mean."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from uqflow.fields.grid import Flags, Floats, Grid, Indices
from uqflow.piv.pressure.interpolation import point_weights
from uqflow.piv.settings import GivenSide, PivSettings
from uqflow.piv.vectors.recording import UnusableFrame


@dataclass(frozen=True)
class Boundaries:
    """Fields over the nodes.

    Attributes
    ----------
    shares : for each side with a pressure, its share in each node's; sides meet at corners.
    bernoulli : the share of all Bernoulli sides.
    given : the pressure that the settings state there, in Pa.
    region : 1, 2, … for the connected parts of the fluid, and 0 elsewhere.
    floating : ``(node, k)``, the nodes of each part that touches no side with a pressure.
    reference : ``(k, node)``, the weights of that part's zero: its mean, or the tap.
    tapped : the nodes whose pressure is relative to the tap.
    """

    shares: dict[str, Floats]
    bernoulli: Floats
    given: Floats
    region: Indices
    floating: sparse.csr_array
    reference: sparse.csr_array
    tapped: Flags

    @property
    def fixed(self) -> Flags:
        return sum(self.shares.values(), np.zeros(len(self.region))) > 0

    @property
    def relative(self) -> Flags:
        """The nodes whose pressure is relative to a mean."""
        return (self.floating.sum(axis=1) > 0) & ~self.tapped


def set_boundaries(grid: Grid, fluid: Flags, body: Flags, settings: PivSettings) -> Boundaries:
    """Work out which nodes have a fixed pressure, and what sets the level of the others.

    ``fluid`` flags the nodes that get a pressure, and ``body`` those inside a body. A connected
    part of the fluid that touches no side with a pressure is relative to the tap, or else to its
    own mean.
    """
    conditions = settings.conditions(grid.ndim)
    # Bernoulli's law holds wherever the vectors end; a given pressure only at the grid's own edge.
    (box,) = ndimage.find_objects((fluid | body).reshape(grid.shape).astype(np.int8))
    of_data = [end for extent in box for end in (extent.start, extent.stop - 1)]
    of_grid = [end for count in grid.shape for end in (0, count - 1)]
    positions = grid.positions()
    on_side = {
        name: fluid
        & (positions[number // 2] == (of_data if condition == "bernoulli" else of_grid)[number])
        for number, (name, condition) in enumerate(conditions.items())
        if condition != "neumann"
    }
    count = sum(on_side.values(), np.zeros(grid.size))
    shares = {name: nodes / np.maximum(count, 1) for name, nodes in on_side.items()}
    bernoulli, given = np.zeros((2, grid.size))
    for number, (name, condition) in enumerate(conditions.items()):
        if isinstance(condition, GivenSide):
            given += shares[name] * _profile(grid, number // 2, condition)
        elif condition == "bernoulli":
            bernoulli += shares[name]
    given += settings.total_pressure * bernoulli
    region = ndimage.label(fluid.reshape(grid.shape))[0].ravel()
    nodes = np.flatnonzero(fluid & ~np.isin(region, region[count > 0]))
    labels, column = np.unique(region[nodes], return_inverse=True)
    floating = sparse.csr_array((np.ones(len(nodes)), (nodes, column)), (grid.size, len(labels)))
    reference = sparse.csr_array(floating.T / np.bincount(column)[:, None])
    tapped = np.zeros(grid.size, bool)
    if settings.tap is not None:
        weights = point_weights(
            grid, region, settings.tap.position, settings.order, wall=settings.wall
        )
        if weights is None:
            raise UnusableFrame("the tap lies in a body or a gap")
        label = region[weights.indices[0]]
        row = int(np.searchsorted(labels, label))
        reference = sparse.vstack([reference[:row], weights, reference[row + 1 :]], format="csr")
        tapped = region == label
    return Boundaries(shares, bernoulli, given, region, floating, reference, tapped)


def _profile(grid: Grid, axis: int, side: GivenSide) -> Floats:
    """The side's pressure, interpolated along it and repeated across the grid."""
    others = [other for other in range(grid.ndim) if other != axis]
    values: Floats = np.array(side.pressure)
    values = values[0] if len(others) == 1 else values
    positions = grid.positions()
    places = [
        positions[other] * (count - 1) / (grid.shape[other] - 1)
        for other, count in zip(others, values.shape, strict=True)
    ]
    return ndimage.map_coordinates(values, places, order=1, mode="nearest")
