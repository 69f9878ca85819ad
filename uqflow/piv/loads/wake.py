"""The drag from a survey of the wake, by B. M. Jones's equation (ARC R&M 1688, 1936).

Across a section, D = ∫ρ[u·(U − u₁) + v′v′ − u′u′]dy. Here u is the mean velocity through it, and u₁
the speed that a streamline will have once its pressure is the free stream's: u₁² = U² − 2Δ/ρ. Δ is
the loss of total pressure, p + ρ(|u|²/2 + v′v′), against the wake's two edges. The stresses make
it exact in a far turbulent wake, where p + ρv′v′ is the free stream's pressure.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from uqflow.fields.grid import Floats, Indices
from uqflow.piv.loads.averages import MeanFlow
from uqflow.piv.pressure.gas import gas_of
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.excess import excess_variance
from uqflow.uncertainty.robust import robust_std
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import Uncertain

SECTIONS = Source("wake_sections", "Disagreement between sections of the wake")
MIXING = Source("wake_mixing", "Disagreement between Jones's and Betz's equations")
BALANCE = Source("wake_balance", "Disagreement with the momentum balance")

_MOST_SECTIONS = 24
_EDGE = 0.05  # of the peak loss. A Gaussian wake is down to 0.1% of it half as far out again.
_FEWEST_OUTSIDE = 3  # nodes beyond each edge


@dataclass(frozen=True)
class _Section:
    """The ``nodes`` of one line across the wake. The first and last ``outside`` are beyond it."""

    nodes: Indices
    outside: tuple[int, int]


def wake_drag(flow: MeanFlow, speed: float) -> tuple[Uncertain, float, int] | None:
    """The drag in N/m for a free stream of ``speed`` in m/s, its slope by that speed, and
    the number of sections behind it.

    The sections are lines of the grid behind all bodies, which show both edges of a wake and no
    reverse flow. Returns None if there is none, or no mean flow.
    """
    view, grid = flow.view, flow.view.grid
    stream = np.nanmedian(flow.fields[:2], axis=1)
    along = int(np.abs(stream).argmax())
    sign = 1 if stream[along] > 0 else -1
    lines = np.moveaxis(np.arange(grid.size).reshape(grid.shape), along, 0)[::sign]
    masked = view.is_masked(view.frames[0])[lines]
    has_body = masked.any(axis=1) & ~masked[:, 0] & ~masked[:, -1]  # and not a tunnel's wall
    lines = lines[np.flatnonzero(has_body).max(initial=-1) + 1 :]
    density, gas = view.settings.density or 0.0, gas_of(view.settings)

    def head(fields: Floats) -> Floats:
        """The total pressure over the density, from fields ``(…, 5, node)``."""
        u, v, p, *normal = np.moveaxis(fields, -2, 0)
        return np.asarray(gas.enthalpy(p) / density + (u**2 + v**2) / 2 + normal[1 - along])

    mean_head, through = head(flow.fields), sign * flow.fields[along]
    found = [each for line in lines if (each := _section(line, mean_head, through, speed))]
    # The far half has mixed the most, so the equation's assumption holds best there.
    found = found[len(found) // 2 :]
    if not (sections := found[:: len(found) // _MOST_SECTIONS + 1]):
        return None
    fields = flow.uncertain(np.concatenate([each.nodes for each in sections]))
    if fields is None:
        return None
    ends = np.cumsum([len(each.nodes) for each in sections])[:-1]

    def drags(batch: Floats, speed: float = speed) -> Floats:
        """``(batch, 2, section)``: the drag by Jones's equation, and by Betz's."""
        rows = []
        for section, part in zip(sections, np.split(batch, ends, axis=-1), strict=True):
            (low, high), total, u = section.outside, head(part), sign * part[:, along]
            place = np.arange(len(section.nodes))
            outer = (place < low) | (place >= len(place) - high)
            line = np.linalg.pinv(np.vander(place[outer], 2)).T @ np.vander(place, 2).T
            loss, stress = total[:, outer] @ line - total, part[:, 4 - along] - part[:, 3 + along]
            stress = stress - stress[:, outer] @ line
            deficit = speed - np.sqrt(np.maximum(speed**2 - 2 * loss, 0))
            edge = u[:, outer] @ line
            betz = loss + (edge - u) * ((edge + u) / 2 - speed) + stress
            rows.append([each[:, ~outer].sum(axis=1) for each in (u * deficit + stress, betz)])
        return np.transpose(rows) * density * grid.spacing[1 - along]

    both = fields.apply(drags)
    drag = both.apply(lambda batch: batch[:, 0].mean(axis=1))
    spread = both.apply(lambda batch: batch[:, 0] - batch[:, 0].mean(axis=1, keepdims=True))
    model = both.apply(lambda batch: np.diff(batch, axis=1).mean(axis=(1, 2)))
    faster = drags(fields.value[None], 1.001 * speed)[0, 0].mean()
    drag = drag.including(
        Effect.of(SECTIONS, [np.sqrt(excess_variance(spread.value, spread.std**2, np.mean))]),
        Effect.of(MIXING, [np.sqrt(excess_variance(model.value, model.std**2))]),
    )
    return drag, float(faster - drag.value) / (0.001 * speed), len(sections)


def _section(line: Indices, head: Floats, through: Floats, speed: float) -> _Section | None:
    """The wake on one ``line`` of nodes, if it stands out of the noise and has both its edges."""
    runs = ndimage.label(np.isfinite(head[line]))[0]
    if not runs.any():
        return None
    line = line[runs == np.bincount(runs[runs > 0]).argmax()]
    if len(line) < 4 * _FEWEST_OUTSIDE:
        return None
    loss = ndimage.uniform_filter1d(np.percentile(head[line], 75) - head[line], 3)
    peak, noise = int(loss.argmax()), robust_std(np.diff(head[line], 2)) / 6**0.5
    if not max(8 * noise, 0.005 * speed**2) < loss[peak] < speed**2 / 2:
        return None
    faint = loss < _EDGE * loss[peak] + noise
    before, after = np.flatnonzero(faint[:peak]), peak + np.flatnonzero(faint[peak:])
    if (
        not (len(before) and len(after))
        or before[-1] + 1 < _FEWEST_OUTSIDE
        or after[0] > len(line) - _FEWEST_OUTSIDE
    ):
        return None
    margin = (after[0] - before[-1]) // 4 + 1
    start, stop = (
        max(before[-1] - margin, _FEWEST_OUTSIDE),
        min(after[0] + margin, len(line) - _FEWEST_OUTSIDE),
    )
    low, high = (min(room, max(2 * margin, _FEWEST_OUTSIDE)) for room in (start, len(line) - stop))
    nodes = line[start - low : stop + high]
    return _Section(nodes, (low, high)) if through[nodes].min() > 0 else None
