"""What flow meters read in a round section, as weights of its nodes.

Points are complex, x + iy, in radii from the pipe's centre. An angle runs from x towards y.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import roots_chebyu, roots_legendre

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError

METERS = ("diameter", "gauss_4", "magnetic")

_NEIGHBOURS = 24
# The electrodes' weight function is singular at them. Its series is cut where a ring of the
# quadrature still resolves it.
_POINTS_PER_HARMONIC = 4


def reading_weights(nodes: Array, angles: Array, wall_layer: bool = False) -> Array:
    """Weights ``(1 + meter · angle, node)`` of the axial velocity at the section's ``nodes``.

    The first row gives the true mean over the section. The others give each of `METERS` at each of
    the ``angles`` (rad). The profile between the nodes is a local quadratic; with ``wall_layer``,
    a cubic plus the seventh root of the distance to the wall, as in turbulent flow.

    - One path reads the mean along a diameter.
    - Four paths read their chords' means, at the abscissae and with the weights of Gauss–Jacobi
      quadrature (IEC 60041).
    - Point electrodes at the ends of a diameter, in a uniform magnetic field, weight the section by
      Re 1/(1 − z²) = Σ Re z²ⁿ, with z along that diameter (Shercliff 1962).
    """
    count = int(np.clip(np.sqrt(len(nodes)), 24, 64))
    along, of_path = roots_legendre(count)
    radii, turns = (along + 1) / 2, np.exp(2j * np.pi * np.arange(3 * count) / (3 * count))
    disc = np.outer(radii, turns).ravel()
    of_disc = np.repeat(of_path * radii / len(turns), len(turns))
    harmonics = len(turns) // _POINTS_PER_HARMONIC
    direction = np.exp(1j * angles)
    squared = (disc / direction[:, None]) ** 2
    magnetic = ((1 - squared ** (harmonics + 1)) / (1 - squared)).real * of_disc
    areas = np.vstack([of_disc, magnetic]) @ interpolation(nodes, disc, wall_layer)

    offsets, of_chord = roots_chebyu(4)
    chords = (
        np.outer(np.sqrt(1 - np.append(0, offsets) ** 2), along)
        + 1j * np.append(0, offsets)[:, None]
    )
    of_points = np.kron([[1, 0, 0, 0, 0], [0, *of_chord / of_chord.sum()]], of_path / 2)
    paths = [
        of_points @ interpolation(nodes, chords.ravel() * each, wall_layer) for each in direction
    ]
    return np.vstack([areas[:1], *np.swapaxes(paths, 0, 1), areas[1:]])


def interpolation(nodes: Array, points: Array, wall_layer: bool) -> sparse.csr_array:
    """``(point, node)``: moving least squares, which also reaches the wall."""
    if len(nodes) < _NEIGHBOURS:
        raise InputError(
            f"the section has only {len(nodes)} vectors clear of its wall, and a meter needs "
            f"{_NEIGHBOURS}; measure with smaller voxels or windows."
        )
    tree = KDTree(np.column_stack([nodes.real, nodes.imag]))
    distance, near = tree.query(np.column_stack([points.real, points.imag]), _NEIGHBOURS)
    offset = (nodes[near] - points[:, None]) / distance[:, -1:]
    count = 4 if wall_layer else 3
    terms = [offset.real**a * offset.imag**b for a in range(count) for b in range(count - a)]
    if wall_layer:
        at_nodes, at_points = (np.abs(1 - np.abs(each)) ** (1 / 7) for each in (nodes, points))
        terms.append(at_nodes[near] - at_points[:, None])
    design = np.stack(terms, axis=-1)
    weighted = design * np.exp(-4 * np.abs(offset) ** 2)[..., None]
    weights = np.linalg.solve(weighted.mT @ design + 1e-12 * np.eye(len(terms)), weighted.mT)[:, 0]
    starts = _NEIGHBOURS * np.arange(len(points) + 1)
    return sparse.csr_array((weights.ravel(), near.ravel(), starts), (len(points), len(nodes)))
