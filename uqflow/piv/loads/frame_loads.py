"""One frame's loads on each body, with the velocity's errors sent through the balance."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from uqflow.fields.grid import Flags, Floats
from uqflow.fields.memo import Memo
from uqflow.fields.stencils import Scheme, time_stencil
from uqflow.fields.vectors.gaps import MOST_BODIES
from uqflow.piv.loads.balance import Balance
from uqflow.piv.loads.view import View
from uqflow.piv.loads.windows import NoContour, lay_windows
from uqflow.piv.measurement import step_of
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.uncertain import Uncertain

_VALUES_PER_BATCH = 2**18


@dataclass(frozen=True)
class FrameLoad:
    """One body in one frame. Loads are in N and N·m, or per metre of span.

    Attributes
    ----------
    loads : ``(load,)``, the first window's, with the errors of the vectors.
    checks : ``(window, load)``, each other window's departure from it; and last, the error
        of the time derivative that the next higher order shows. Their ``std`` is what the vectors'
        errors explain.
    viscous : ``(load,)``, the part of the loads that the viscous stresses on the window make.
    hidden : ``(load,)``, the variance from fluid that has no vectors.
    momentum : ``(3, axis)`` in kg·m/s: that which continuity puts inside the mask; that of one
        layer of nodes round it; and the root sum of those nodes' squares.
    """

    loads: Uncertain
    checks: Uncertain
    viscous: Floats
    hidden: Floats
    momentum: Floats


@dataclass(frozen=True)
class LoadWork:
    """Block n gives, for each body in the n-th frame, a `FrameLoad` or the reason for none.

    ``centres`` ``(body, axis)`` are the points in metres that the moments are about.
    """

    view: View
    centres: Floats
    _balances: Memo[Balance] = field(
        default_factory=lambda: Memo(MOST_BODIES), repr=False, compare=False
    )

    def __call__(self, block: int) -> list[FrameLoad | str]:
        view, frame = self.view, self.view.frames[block]
        labels, velocity = view.bodies(frame), view.velocity(frame)
        if velocity is None or labels.max() != len(self.centres):
            cause = "the frame has no vectors" if velocity is None else "the bodies merge or vanish"
            return [cause] * len(self.centres)
        stencils, neighbours = self._in_time(frame)
        known = np.isfinite(sum(neighbours.values(), velocity).sum(axis=0))
        balances: list[Balance | str] = []
        for number in range(len(self.centres)):
            try:
                balances.append(
                    self._balance(number, labels == number + 1, view.is_masked(frame), known)
                )
            except NoContour as cause:
                balances.append(str(cause))
        usable = [each.windows.nodes for each in balances if isinstance(each, Balance)]
        if not usable:
            return [str(each) for each in balances]
        nodes = np.unique(np.concatenate(usable))
        fields = view.uncertain([*view.components, *view.stresses], frame, nodes)
        return [
            each
            if isinstance(each, str)
            else self._load(
                each,
                fields[:, np.searchsorted(nodes, each.windows.nodes)],
                frame,
                stencils,
                neighbours,
                velocity,
            )
            for each in balances
        ]

    def _balance(self, number: int, body: Flags, masked: Flags, known: Flags) -> Balance:
        def make() -> Balance:
            windows = lay_windows(self.view.grid, body, masked, known)
            return Balance.of(windows, self.centres[number], min(self.view.settings.order, 4))

        return self._balances.get((number, np.packbits([body, masked, known]).tobytes()), make)

    def _in_time(self, frame: int) -> tuple[dict[int, Floats], dict[int, Floats]]:
        """For each offset from ``frame``: its weights in ∂/∂t and in that stencil's error, in 1/s;
        and its velocity. Both are empty for a steady flow."""
        view, times = self.view, self.view.series.recording.measurement.t
        if view.settings.steady or times is None:
            return {}, {}
        usual = Scheme(view.settings.time_order or view.settings.order)
        velocities = {at: view.velocity(frame + at) for at in usual.offsets}
        available = {at: np.array([each is not None]) for at, each in velocities.items()}
        used, finer = (
            time_stencil(available, available[0], scheme).weights
            for scheme in (usual, replace(usual, reference=True))
        )
        stencils = {
            at: np.hstack([used.get(at, 0), used.get(at, 0) - finer.get(at, 0)]) / step_of(times)
            for at in sorted({*used, *finer})
        }
        return stencils, {at: each for at in stencils if (each := velocities[at]) is not None}

    def _load(
        self,
        balance: Balance,
        fields: Uncertain,
        frame: int,
        stencils: dict[int, Floats],
        neighbours: dict[int, Floats],
        velocity: Floats,
    ) -> FrameLoad:
        """One body's load, from the ``fields`` on its windows' nodes. ``stencils`` and
        ``neighbours`` are from `_in_time`, and ``velocity`` is the whole frame's."""
        windows, ndim = balance.windows, len(velocity)
        density = self.view.density(frame)[windows.nodes]
        in_time = balance.unsteady(density) if stencils else None

        def outputs(values: Floats, rates: Floats | None) -> Floats:
            """``(batch, window + 1, load)``, from fields ``(batch, name, node)`` and from their
            ∂u/∂t with its error, ``(2, batch, axis, node)``."""
            parts = np.array_split(values, -(-values.size // _VALUES_PER_BATCH))
            loads = np.concatenate(
                [self._steady(balance, part, density) for part in parts if len(part)]
            )
            truncation = np.zeros_like(loads[:, :1])
            if in_time is not None and rates is not None:
                unsteady, error = np.tensordot(rates, in_time, ((2, 3), (2, 3)))
                loads, truncation = loads + unsteady, error[:, :1]
            return np.concatenate([loads[:, :1], loads[:, 1:] - loads[:, :1], truncation], axis=1)

        near = {at: np.nan_to_num(each[None, :, windows.nodes]) for at, each in neighbours.items()}
        rates = _rates(stencils, near)
        value, effects = outputs(fields.value[None], rates)[0], []
        for effect in fields.effects:
            change = _rates(stencils, _over_frames(effect, stencils, ndim))
            changed = None if rates is None or change is None else rates + change
            errors = outputs(fields.value + effect.errors, changed) - value
            effects.append(replace(Effect.of(effect.source, errors), samples=effect.samples))
        found = Uncertain(value, tuple(effects))

        # Fluid without vectors: in the gaps at the wall, and about one layer under the mask's edge.
        masked = self.view.is_masked(frame)[windows.nodes]
        body, mass = masked & windows.enclosed, density * np.prod(windows.grid.spacing)
        layer = ndimage.binary_dilation(body.reshape(windows.grid.shape)).ravel() & ~masked
        hidden, momentum = np.zeros(len(balance.motions)), np.zeros((3, ndim))
        if rates is not None:
            turning = (
                np.einsum(
                    "kan,an->kn", balance.motions[ndim:], balance.filled(rates[0, 0], windows.known)
                )
                * mass
            )
            gaps = turning[:, windows.enclosed & ~masked]
            found.value[0, ndim:] -= gaps.sum(axis=1)
            # A gap's value is its neighbour's, and could be anything from none to twice that.
            hidden[ndim:] = np.abs(gaps).sum(axis=1) ** 2 / 3 + turning[:, layer].sum(axis=1) ** 2
            inside = velocity[:, windows.nodes]
            inside = balance.filled(inside, np.isfinite(inside[0]))
            outflow = np.einsum("an,an->n", windows.slopes[0], inside) * density
            momentum[0] = -balance.arm @ outflow - inside @ (windows.values[0] * ~masked * mass)
            momentum[1:] = inside @ (layer * mass), np.sqrt(inside**2 @ (layer * mass**2))
        checks = Uncertain(value[1:], tuple(e[1:].without_realisations() for e in effects))
        viscous = np.zeros_like(hidden)
        if self.view.settings.kinematic_viscosity:
            whole, inviscid = (
                self._steady(balance, fields.value[None], density, on) for on in (True, False)
            )
            viscous = (whole - inviscid)[0, 0]
        return FrameLoad(found[0], checks, viscous, hidden, momentum)

    def _steady(
        self, balance: Balance, values: Floats, density: Floats, is_viscous: bool = True
    ) -> Floats:
        names, ndim = [*self.view.components, *self.view.stresses], self.view.grid.ndim
        fields, stress = np.ascontiguousarray(np.moveaxis(values, 0, -1)), None
        if len(names) > ndim:
            stress = fields[
                [[names.index(min(a + b, b + a)) for b in names[:ndim]] for a in names[:ndim]]
            ]
        viscosity = is_viscous * (self.view.settings.kinematic_viscosity or 0.0)
        return np.moveaxis(balance.steady(fields[:ndim], stress, density, viscosity), -1, 0)


def _rates(stencils: dict[int, Floats], velocities: dict[int, Floats]) -> Floats | None:
    terms = (
        np.multiply.outer(weights.astype(velocities[at].dtype), velocities[at])
        for at, weights in stencils.items()
    )
    return sum(terms) if stencils else None  # type: ignore[return-value]


def _over_frames(effect: Effect, offsets: dict[int, Floats], ndim: int) -> dict[int, Floats]:
    """Errors of the velocity in the frames at ``offsets``.

    Those frames err like this one. So its other realisations stand in for theirs, mixed with its
    own as far as the source lasts, which saves realising every frame several times.
    """
    errors = effect.errors[:, :ndim]
    lasting = {at: float(effect.source.autocorrelation(np.array(at))) for at in offsets}
    return {
        at: rho * errors + (1 - rho**2) ** 0.5 * np.roll(errors, at, axis=0)
        for at, rho in lasting.items()
    }
