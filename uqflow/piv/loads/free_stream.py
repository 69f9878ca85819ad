"""The free stream, from the undisturbed flow round the bodies.

A body turns and slows the flow far beyond any field of view, so the mean velocity is not the free
stream. Outside the wake a plane flow is a potential one, u − iv = a₀ + Σ aₖ(z − z_body)⁻ᵏ with
z = x + iy, and a₀ is the free stream. In a volume the disturbance decays fast, and only a₀ is
fitted.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from uqflow.fields.grid import Floats, Indices
from uqflow.piv.loads.averages import MeanFlow
from uqflow.piv.pressure.gas import gas_of
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.robust import robust_std
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import Uncertain

SECTORS = 8
FREE_STREAM = Source(
    "free_stream", "The free stream, as the undisturbed flow shows it", "A", SECTORS - 1
)

_MOST_POLES = 4
_MOST_NODES = 5_000
_WAKE_MARGIN = 3  # nodes round a loss of total pressure, where the wake fades into the noise


@dataclass(frozen=True)
class FreeStream:
    """``velocity`` is (u, v) in m/s. ``nodes`` are those in the undisturbed flow, and ``sector``
    numbers their directions from the bodies, in groups of equal size."""

    velocity: Uncertain
    nodes: Indices
    sector: Indices

    @property
    def speed(self) -> Uncertain:
        return self.velocity.apply(lambda each: np.linalg.norm(each, axis=1))

    @property
    def exists(self) -> bool:
        """False in still fluid, where the fit finds little more than its own error."""
        return bool(self.speed.value > 5 * np.linalg.norm(self.velocity.std))


def find_free_stream(flow: MeanFlow, centres: Floats) -> FreeStream | None:
    """For bodies whose centroids are ``centres`` ``(body, axis)``; None if too little is in view.

    The undisturbed nodes are the farther half in each direction, less those that have lost total
    pressure. The error is the jackknife's over the sectors, and the change that one more power
    makes. The number of powers with the least error is used.
    """
    view, grid, ndim = flow.view, flow.view.grid, flow.view.grid.ndim
    velocity, known = flow.fields[:ndim], np.isfinite(flow.fields.sum(axis=0))
    masked = view.is_masked(view.frames[0]).reshape(grid.shape)
    distance = ndimage.distance_transform_edt(~masked, grid.spacing).ravel()
    if known.sum() < 20 * SECTORS:
        return None
    z, bodies = view.points[0] + 1j * view.points[1], centres[:, 0] + 1j * centres[:, 1]
    direction = ((np.angle(z - bodies.mean()) / np.pi + 1) * SECTORS).astype(int)
    medians = ndimage.median(
        distance, np.where(known, direction + 1, 0), 1 + np.arange(2 * SECTORS + 1)
    )
    far = known & (distance >= np.asarray(medians)[direction])
    head = gas_of(view.settings).enthalpy(flow.fields[ndim]) / view.settings.density
    head = grid.blurred(np.nan_to_num(head + np.sum(velocity**2, axis=0) / 2), known, 1.0)
    # The wake only ever loses, so the values above the median show the scatter without it.
    loss = np.median(head[far]) - head
    wake = known & (
        loss > 3 * robust_std(loss[far & (loss <= 0)]) + 1e-3 * np.median(velocity[:, far] ** 2)
    )
    nodes = np.flatnonzero(
        far & ~ndimage.binary_dilation(wake.reshape(grid.shape), iterations=_WAKE_MARGIN).ravel()
    )
    if len(nodes) < 5 * SECTORS:
        return None
    nodes = nodes[:: len(nodes) // _MOST_NODES + 1]
    z = z[nodes]
    sector = np.argsort(np.argsort(np.angle(z - bodies.mean()))) * SECTORS // len(nodes)
    conjugate = velocity[0, nodes] - 1j * velocity[1, nodes]
    inverse = np.ptp(view.points[0]) / (z[:, None] - bodies) if ndim == 2 else np.zeros((len(z), 0))

    def fit(rows: np.ndarray, poles: int) -> Floats:
        design = np.hstack([np.ones((len(z), 1)), *(inverse**k for k in range(1, poles + 1))])
        stream = np.linalg.lstsq(design[rows], conjugate[rows])[0][0]
        return np.array([stream.real, -stream.imag])

    options = []
    for poles in range(1, _MOST_POLES + 1):
        value = fit(sector >= 0, poles)
        changes = [
            (fit(sector != left, poles) - value) * np.sqrt(1 - 1 / SECTORS)
            for left in range(SECTORS)
        ]
        effect = Effect.of_modes(FREE_STREAM, [*changes, fit(sector >= 0, poles + 1) - value])
        options.append(Uncertain(value, (effect,)))
    return FreeStream(min(options, key=lambda each: float(np.sum(each.std**2))), nodes, sector)
