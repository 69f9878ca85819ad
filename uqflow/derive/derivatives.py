"""Vorticity, strain rate and Q, with the velocity's errors and the stencil's truncation.

With the velocity gradient Gᵢⱼ = ∂uᵢ/∂xⱼ and its symmetric part S, the strain rate is √(2 S:S) and
Q = −½ Gᵢⱼ·Gⱼᵢ. In a plane they hold the gradients within it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Label, Result
from uqflow.derive.flow import Flow
from uqflow.derive.gradients import Gradients, series_ratio
from uqflow.derive.output import store_sources, write_axes, write_field, write_frame_axis
from uqflow.derive.settings import DeriveSettings
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.excess import excess_variance
from uqflow.uncertainty.field_error import FieldError
from uqflow.uncertainty.measurand import coverage_factor
from uqflow.uncertainty.quadratic import QuadraticError
from uqflow.uncertainty.random_field import measured_correlation
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.time_average import student_widening
from uqflow.uncertainty.uncertain import Uncertain, field_budget

DISCRETISATION = Source("discretisation", "Truncation of the finite differences")
FIELDS = {
    "vorticity": ("s-1", "vorticity"),
    "strain_rate": ("s-1", "strain rate, the root of 2 S:S"),
    "q_criterion": ("s-2", "Q criterion"),
}

# The truncation's estimate and the truncation itself cross zero up to a node apart.
_POOLED_NODES = 1.0
# Realisations of the noise in that estimate. Pooling adds those of a dozen neighbours.
_FEW = 8
_BYTES_PER_NODE = 1500


def derive(flow: Flow, settings: DeriveSettings, runner: Runner, result: Result) -> None:
    """Write `FIELDS` for every frame, each with its ``_std`` and ``_noise_std``."""
    needed = "uvw"[: flow.grid.ndim]
    if absent := [name for name in needed if name not in flow.components]:
        raise InputError(
            f"the vorticity needs the velocity along every axis of the field, and "
            f"{' and '.join(absent)} were not measured."
        )
    flow = replace(flow, components={name: flow.components[name] for name in needed})
    space, lead = write_axes(flow.axes, result), write_frame_axis(flow, result)
    count, variances = len(flow.frames), dict[Source, float]()
    correlations: list[tuple[Source, Array]] = []
    squares, nodes = np.zeros(2), 0
    memory = _BYTES_PER_NODE * flow.grid.size
    for index, frame in enumerate(runner.map("Gradients", partial(_frame, flow), count, memory)):
        for name, (unit, text) in FIELDS.items():
            parts = frame.fields[name]
            inner = ("component",) * (parts[0].ndim > len(space))
            label = Label((*lead, *inner, *space), unit, text)
            write_field(result, name, label, list(parts), (index, count) if lead else None)
        for source, variance in frame.variances:
            variances[source] = variances.get(source, 0.0) + variance
        squares += np.nansum(
            np.square(frame.fields["vorticity"][:2], dtype=float).reshape(2, -1), axis=1
        )
        nodes += int(np.isfinite(frame.fields["q_criterion"][0]).sum())
        correlations = correlations or frame.correlations
    if not variances:
        raise InputError("no vector has a neighbour along every axis; check the mask and the NaNs.")
    store_sources(result, list(FIELDS), correlations)
    size, std = np.sqrt(squares / nodes)
    result.findings |= {"rms_vorticity": size, "rms_vorticity_std": std}
    result.findings |= {"realisations": flow.samples} | field_budget(variances.items())


@dataclass(frozen=True)
class Derivatives:
    """One frame: each field's value, std and noise std, and the sign of its other errors.

    ``variances`` are the vorticity's by source, summed over the nodes. The first frame also has the
    ``correlations`` of each field's noise between nodes.
    """

    fields: dict[str, Array]
    variances: list[tuple[Source, float]]
    correlations: list[tuple[Source, Array]]


def curl(gradient: Array) -> Array:
    """``(component, …)`` from ``(i, j, …)``. In a plane only the component along z is known."""
    pairs = ((1, 0),) if len(gradient) == 2 else ((2, 1), (0, 2), (1, 0))
    return np.array([gradient[i, j] - gradient[j, i] for i, j in pairs])


def invariants(first: Array, second: Array) -> Array:
    """The bilinear forms whose values for ``first`` = ``second`` = G are 2 S:S and Q."""
    crossed = np.einsum("ij...,ji...->...", first, second)
    return np.array([np.einsum("ij...,ij...->...", first, second) + crossed, -crossed / 2])


def _frame(flow: Flow, index: int) -> Derivatives:
    frame, grid = flow.frames[index], flow.grid
    velocity = flow.velocity(frame)
    gradients = Gradients.of(grid, np.isfinite(velocity[0]).ravel(), flow.settings.order)
    nodes = gradients.gather(velocity[None])
    gradient = gradients.tensor(nodes)
    propagation = _Propagation(flow, frame, gradients, nodes, gradient.astype(np.float32))
    effects = [propagation.effect(error) for error in flow.errors]

    def on_grid(values: Array) -> Array:
        whole = np.full((*values.shape[:-1], grid.size), np.nan, np.float32)
        whole[..., gradients.nodes] = values
        return whole.reshape(*values.shape[:-1], *grid.shape)

    def pool(values: Array) -> Array:
        whole = np.nan_to_num(on_grid(values)).reshape(len(values), -1)
        return grid.blurred(whole.T, gradients.nodes, _POOLED_NODES)[gradients.nodes].T

    estimate = _truncation(gradients, nodes)[..., 0]
    truncation = excess_variance(estimate, propagation.noise_in_truncation, pool)
    ratio = series_ratio(velocity, propagation.one_realisation, flow.settings.order)
    # The series sums to τ / (1 − g·r). Noise in its first term has no further terms, so the ratio r
    # counts only by the share g = τ² / (τ² + σ²) of that term which is not noise.
    share = truncation / np.maximum(truncation + propagation.noise_in_truncation, 1e-300)
    truncation /= (1 - share * ratio.ravel()[gradients.nodes]) ** 2
    value = np.concatenate([curl(gradient), invariants(gradient, gradient)])[..., 0]
    value[-2:] -= propagation.bias
    whole = Uncertain(value, (*effects, Effect(DISCRETISATION, truncation)))
    # The errors beside the noise go with the truncation's estimate, or as a scale with the value.
    is_truncation = 2 * truncation > whole.std**2 - whole.noise_std**2
    sign = np.where(np.where(is_truncation, estimate, value) < 0, -1, 1)
    parts = np.array([value, whole.std, whole.noise_std, sign])
    parts[:3, -2] = _root(parts[:3, -2], coverage_factor(flow.settings.coverage))
    fields = on_grid(parts)
    vorticity = fields[:, 0] if grid.ndim == 2 else fields[:, :3]
    summed = [(e.source, float(e.variance[:-2].sum())) for e in whole.effects if e.variance.size]
    return Derivatives(
        dict(zip(FIELDS, (vorticity, fields[:, -2], fields[:, -1]), strict=True)),
        summed,
        propagation.correlations(on_grid) if index == 0 else [],
    )


def _linearised(gradient: Array, change: Array) -> Array:
    """What a small ``change`` of the gradient does to the curl, 2 S:S and Q, stacked."""
    return np.concatenate([curl(change), 2 * invariants(gradient, change)])


def _truncation(gradients: Gradients, velocity: Array) -> Array:
    """The first term of the truncation error of those quantities."""
    return _linearised(gradients.tensor(velocity), gradients.tensor_error(velocity))


def _root(parts: Array, factor: float) -> tuple[Array, ...]:
    """The root of a square that may be near zero. ``parts`` are its value, std and noise std.

    The root's std is such that its interval holds the roots of the square's interval, which is
    ``factor`` stds to either side.
    """
    square, std, noise_std = np.maximum(parts, 0)
    low, root, high = (np.sqrt(np.maximum(square + k * std, 0)) for k in (-factor, 0, factor))
    root_std = np.maximum(high - root, root - low) / factor
    return root, root_std, root_std * noise_std / np.where(std > 0, std, 1)


@dataclass
class _Propagation:
    """Sends each source through one frame's gradient, and keeps what the noise shows on the way.

    Attributes
    ----------
    bias : what noise adds to 2 S:S and to Q, ``(2, node)``.
    noise_in_truncation : the variance that it gives the truncation's estimate.
    one_realisation : of all random errors together, ``(component, [z,] y, x)``.
    """

    flow: Flow
    frame: int
    gradients: Gradients
    velocity: Array
    gradient: Array
    bias: Array | float = 0.0
    noise_in_truncation: Array | float = 0.0
    one_realisation: Array = field(default_factory=lambda: np.zeros(()))
    _largest_noise: tuple[float, Source, Array] | None = None

    def effect(self, error: FieldError) -> Effect:
        """On the curl, 2 S:S and Q, stacked as ``(quantity, node)``."""
        flow, source = self.flow, error.source
        is_random = flow.count(error) is None
        is_added_noise = source.is_noise and is_random and not flow.is_filtered
        of_curl, quadratic = np.zeros(()), QuadraticError()
        for batch in flow.batches(error, self.frame, flow.samples):
            errors = self.gradients.gather(batch).astype(np.float32, copy=False)
            change = self.gradients.tensor(errors)
            if stretch := flow.stretch(source):
                change -= stretch * self.gradient
            linear = _linearised(self.gradient, change)
            if is_random and not quadratic.count:
                self.one_realisation = self.one_realisation + batch[0]
                self._note_noise(source, errors[..., :_FEW], linear)
            of_curl = of_curl + np.einsum("cnr,cnr->cn", linear[:-2], linear[:-2])
            quadratic.add(linear[-2:], invariants(change, change))
        if is_added_noise:
            self.bias = self.bias + quadratic.bias
        squares = quadratic.variance_less_bias if is_added_noise else quadratic.mean_square
        effect = Effect(source, np.concatenate([of_curl / quadratic.count, squares]))
        dof = 1 / (1 / source.dof + 1 / quadratic.count) if is_random else np.inf
        return effect.scaled(student_widening(flow.settings.coverage, dof))

    def _note_noise(self, source: Source, errors: Array, linear: Array) -> None:
        noisy = self.velocity + errors
        in_estimate = _truncation(self.gradients, noisy) - _truncation(
            self.gradients, self.velocity
        )
        self.noise_in_truncation = self.noise_in_truncation + np.mean(in_estimate**2, axis=-1)
        size = float(np.sum(linear[0, :, :_FEW] ** 2)) * source.is_noise
        if size > (self._largest_noise[0] if self._largest_noise else 0):
            self._largest_noise = size, source, linear

    def correlations(self, on_grid: Callable[[Array], Array]) -> list[tuple[Source, Array]]:
        """Of the largest noise between nodes, for each of `FIELDS`."""
        if self._largest_noise is None:
            return []
        _, source, linear = self._largest_noise
        size = np.sqrt(np.mean(linear**2, axis=-1, keepdims=True))
        unit = on_grid(np.moveaxis(linear / np.where(size > 0, size, 1), -1, 0))
        where, reach = np.isfinite(unit[0, 0]), self.flow.settings.order + 2
        parts = unit[:, :-2], unit[:, -2:-1], unit[:, -1:]
        return [(source, measured_correlation(part, where, reach)) for part in parts]
