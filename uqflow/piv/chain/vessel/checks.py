"""Warnings about a scan that would give a wrong pressure."""

from itertools import permutations, product

import numpy as np

from uqflow.core.result import Result
from uqflow.fields.grid import Floats
from uqflow.fields.scan import Scan
from uqflow.piv.chain.domain import Differences, Domain
from uqflow.piv.chain.vessel.lumen_pressure import CORE_POWER, LumenPressure

# Other directions are suspected if they leave less than this share of the squared divergence.
_CLEARLY_SMALLER = 0.6
_NARROWEST = 5.0  # voxels across


def check_scan(scan: Scan, method: LumenPressure, velocity: Floats, result: Result) -> float:
    """Warn of aliasing, wrong directions, a single slice and a narrow lumen.

    ``velocity`` is ``(component, node, frame)`` in m/s, along x, y[, z]. The warnings go to
    ``result``. Returns the lumen's mean hydraulic diameter in voxels.
    """
    domain, ndim = method.domain, method.domain.grid.ndim
    _check_aliasing(velocity, domain, scan.venc, result)
    if ndim == 3:
        _check_directions(velocity, method.differences, method.laminar_speed**CORE_POWER, result)
    else:
        result.warn(
            "A single slice cannot show how the flow changes across it. The pressure lacks the "
            "momentum that flow through the slice brings, which no error bar covers. It holds for "
            "a slice along the axis of a straight vessel without swirl."
        )
    # The hydraulic diameter is 4V/A. A staircase has 4/π times the surface of the round wall.
    lumen = domain.fluid.reshape(domain.grid.shape)
    faces = sum(np.count_nonzero(np.diff(lumen, axis=axis)) for axis in range(ndim))
    diameter = (16 / np.pi if ndim == 3 else 2) * lumen.sum() / max(faces, 1)
    diameter = float(min(diameter, max(lumen.shape)))
    if diameter < _NARROWEST:
        result.warn(
            f"The lumen is only about {diameter:.1f} voxels wide. Nearly all of it touches the "
            "wall, so the error from partial volume may exceed its estimate. Use smaller voxels."
        )
    return diameter


def _check_directions(
    velocity: Floats, differences: Differences, weight: Floats, result: Result
) -> None:
    """Warn if the flow has clearly less divergence with its components swapped or reversed.

    ``velocity`` is ``(component, node, frame)``. ``weight`` ``(node,)`` keeps the wall out of it.
    """
    axes = range(len(velocity))
    slopes = np.array([along @ part for part in velocity for along in differences.first])
    products = np.einsum("int,jnt,n->ij", slopes, slopes, weight, optimize=True)

    def squared_divergence(order: tuple[int, ...], signs: tuple[int, ...]) -> float:
        terms = [order[axis] * len(axes) + axis for axis in axes]
        return float(np.array(signs) @ products[np.ix_(terms, terms)] @ np.array(signs))

    options = product(permutations(axes), product((1, -1), repeat=len(axes)))
    stated, *others = (squared_divergence(*option) for option in options)
    if min(others) < _CLEARLY_SMALLER * stated:
        result.warn(
            "The flow has far less divergence with its components swapped or reversed, so their "
            "directions are probably wrong, and the pressure with them. Check --directions.",
            "serious",
        )


def _check_aliasing(velocity: Floats, domain: Domain, venc: Floats | None, result: Result) -> None:
    """Warn if neighbouring voxels of the lumen differ by more than the highest ``venc``."""
    if venc is None:
        return
    whole = domain.on_grid(np.moveaxis(velocity, 1, 0).astype(np.float32), np.nan)
    jumps = sum(
        np.sum(np.abs(np.diff(whole, axis=a)) > venc.max()) for a in range(domain.grid.ndim)
    )
    if jumps:
        result.warn(
            f"The velocity jumps by more than the venc between {jumps} pairs of voxels in the "
            "lumen. It is probably aliased, and then the pressure is wrong; run mri-ut with "
            "--unwrap.",
            "serious",
        )
