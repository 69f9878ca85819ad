"""Where the pressure is read: at probes, and as its mean over cross-sections of the fluid."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from uqflow.core.errors import InputError
from uqflow.fields.grid import AXIS_NAMES, Floats
from uqflow.fields.stencils import Scheme
from uqflow.piv.chain.domain import Domain
from uqflow.piv.pressure.interpolation import point_weights
from uqflow.piv.settings import PivSettings
from uqflow.uncertainty.uncertain import Uncertain

# A plane without a normal is laid across the flow within this many nodes of its point.
_FLOW_RADIUS = 3.0


@dataclass(frozen=True)
class Gauges:
    """The probes, then the planes, counted together from 1.

    Attributes
    ----------
    positions : ``(gauge, axis)`` in metres.
    normals : ``(plane, axis)``, unit vectors.
    weights : ``(gauge, node)``; times a pressure field, the readings.
    pairs : the gauges of each difference, first less second.
    """

    positions: Floats
    normals: Floats
    weights: sparse.csr_array
    pairs: list[tuple[int, int]]

    @property
    def names(self) -> list[str]:
        probes = len(self.positions) - len(self.normals)
        return [f"{'probe' if k < probes else 'plane'}_{k + 1}" for k in range(len(self.positions))]

    @property
    def differences(self) -> Floats:
        """``(pair, gauge)``: times the readings, each pair's first less its second."""
        unit = np.eye(len(self.positions))
        rows = [unit[first - 1] - unit[second - 1] for first, second in self.pairs]
        return np.reshape(rows, (len(rows), len(unit)))

    def read(self, pressures: Floats) -> Floats:
        """The readings ``(batch, gauge)`` of pressures ``(batch, node)``."""
        nodes = np.unique(self.weights.indices)
        return np.asarray(pressures[:, nodes] @ self.weights[:, nodes].toarray().T)

    def readings(self, pressure: Uncertain) -> Uncertain:
        """The same for one field ``(node,)`` with its errors."""
        effects = tuple(effect.mapped(self.read) for effect in pressure.effects)
        return Uncertain(self.weights @ pressure.value, effects)


def place_gauges(domain: Domain, settings: PivSettings, velocity: Floats | None = None) -> Gauges:
    """Turn ``settings.probe`` and ``settings.plane`` into weights on the fluid's nodes.

    ``velocity`` is ``(component, node, frame)``; it orients a plane that was given without a
    normal. Raises `InputError` for a gauge outside the fluid, and for a difference between two
    parts of it that do not touch.
    """
    ndim, rows, normals = domain.grid.ndim, [], []
    spelled = ",".join(AXIS_NAMES[:ndim].upper())
    second = domain.operators("second", Scheme(2)) if settings.probe else []
    for number, point in enumerate(settings.probe, start=1):
        if len(point) != ndim:
            raise InputError(f"probe {number} has {len(point)} coordinate(s); give {spelled}.")
        rows.append(_with_curvature(domain, _at_point(domain, point, f"probe {number}"), second))
    for number, plane in enumerate(settings.plane, start=len(rows) + 1):
        if len(plane.point) != ndim or len(plane.normal or plane.point) != ndim:
            raise InputError(f"plane {number} needs {ndim} coordinates; give {spelled}.")
        start = _at_point(domain, plane.point, f"plane {number}")
        normal = np.array(plane.normal or _flow_direction(domain, plane.point, velocity))
        normals.append(normal / np.linalg.norm(normal))
        rows.append(_section(domain, plane.point, normals[-1], int(start.argmax())))
    region = domain.boundaries.region[domain.nodes]
    pairs = settings.difference or [(other, 1) for other in range(2, len(rows) + 1)]
    for first, other in pairs:
        if region[rows[first - 1].argmax()] != region[rows[other - 1].argmax()]:
            raise InputError(
                f"no fluid joins the probes or planes {other} and {first}, so the pressure between "
                "them is unknown; move one, or mend the lumen ('fluid' in the scan)."
            )
    positions = [*settings.probe, *(plane.point for plane in settings.plane)]
    weights = sparse.csr_array(np.reshape(rows, (-1, len(region))))
    return Gauges(
        np.reshape(positions, (-1, ndim)), np.reshape(normals, (-1, ndim)), weights, pairs
    )


def _at_point(domain: Domain, point: tuple[float, ...], what: str) -> Floats:
    """Weights ``(node,)`` that interpolate linearly."""
    grid = domain.grid
    place = (np.array(point) - grid.origin) / grid.spacing
    within = np.all((place > -0.5) & (place < np.array(grid.shape) - 0.5))
    weights = point_weights(grid, domain.boundaries.region, point) if within else None
    if weights is None:
        nearest = domain.points[np.linalg.norm(domain.points - point, axis=1).argmin()]
        raise InputError(
            f"{what} is outside the fluid, whose nearest point is "
            f"'{','.join(f'{1e3 * value:.4g}' for value in nearest)} mm'; move it in. Bare numbers "
            "are metres."
        )
    return np.asarray(weights.toarray()[0, domain.nodes])


def _with_curvature(domain: Domain, weights: Floats, second: list[sparse.csr_array]) -> Floats:
    """Linear interpolation errs by half the curvature times the nodes' mean square distance along
    each axis. Take that off, for it reaches 1% of the drop in a narrow throat."""
    offsets = domain.points - weights @ domain.points
    spreads = weights @ offsets**2
    return weights - sum(
        s / 2 * (weights @ along) for s, along in zip(spreads, second, strict=True)
    )


def _flow_direction(
    domain: Domain, point: tuple[float, ...], velocity: Floats | None
) -> tuple[float, ...]:
    """The axis along which the fluid near a point moves most, over all frames."""
    if velocity is None:
        raise InputError("a plane through tracks needs its normal; write it as '0,0,0 mm; 1,0,0'.")
    distance = np.linalg.norm((domain.points - point) / domain.grid.spacing, axis=1)
    near = velocity[:, distance <= _FLOW_RADIUS].reshape(len(velocity), -1)
    axis = np.linalg.eigh(near @ near.T)[1][:, -1]
    return tuple(axis * np.copysign(1, axis @ near.sum(axis=1)))


def _section(domain: Domain, point: tuple[float, ...], normal: Floats, start: int) -> Floats:
    """Weights ``(node,)`` of the mean over the cross-section that holds the node ``start``.

    Nodes count less the further they are from the plane. A second crossing of the same plane, as
    by the descending aorta, is left out.
    """
    distance = (domain.points - point) @ normal
    reach = np.linalg.norm(normal * domain.grid.spacing)
    slab = domain.on_grid((np.abs(distance) < 2 * reach).astype(float))
    parts = ndimage.label(slab)[0].ravel()[domain.nodes]
    weights = np.maximum(1 - np.abs(distance) / reach, 0) * (parts == parts[start])
    weights /= weights.sum()
    # A coarse section's centre of weight is a little off the plane; tilt the weights to put it on.
    offset = distance - weights @ distance
    spread = weights @ offset**2 + (1e-2 * reach) ** 2
    return np.asarray(weights * (1 - offset * (weights @ distance) / spread))
