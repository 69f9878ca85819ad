"""Kinetic energy ½ρ∫|u|² dV and viscous loss 2μ∫S:S dV, where S is the rate of strain.

Both are quadratic forms of the velocity, so noise adds to them, and that is taken off. Voxels miss
much of the loss at a vessel's wall. There the fitted profile says how much: its exact integral less
the one that voxels make of it is added.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import scipy  # loads ndimage on first use

from uqflow.compute.blocks import Runner
from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Label, Result
from uqflow.derive.curves import add_curve
from uqflow.derive.derivatives import DISCRETISATION
from uqflow.derive.flow import Flow
from uqflow.derive.gradients import Gradients
from uqflow.derive.output import write_axes, write_frame_axis
from uqflow.derive.settings import DeriveSettings
from uqflow.derive.unresolved import Unresolved, unresolved_beside
from uqflow.derive.vessel import (
    RESOLUTION,
    SAMPLES,
    Lumen,
    is_scan,
    marked_fluid,
    mask_name,
    property_errors,
)
from uqflow.fields.grid import Grid
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.field_error import FieldError, Part
from uqflow.uncertainty.quadratic import QuadraticError
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import Uncertain

NOISE_BIAS = Source("noise_bias", "What noise adds to a square")
EDGE = Source("wall", "Edge of the mask")
FACES = Source("image_edge", "Where the vessel leaves the image")
GAPS = Source("gaps", "Missing vectors")
_NOISE_LEVEL = 0.05
"""The relative std of a noise level that was estimated from the velocities, or of its model."""
_BYTES_PER_NODE = 3000


def derive(flow: Flow, settings: DeriveSettings, runner: Runner, result: Result) -> None:
    """Write the curves of both, and their means and peaks. A plane's are per metre of depth."""
    density = flow.fluid_property("density", "the energy")
    viscosity = density * flow.fluid_property("kinematic_viscosity", "the viscous loss")
    write_axes(flow.axes, result)
    lead, is_plane = write_frame_axis(flow, result), flow.grid.ndim == 2
    lumen = _lumen(flow, result)
    work = partial(_open_frame, flow) if lumen is None else partial(_vessel_frame, lumen)
    frames = list(runner.map("Energy", work, len(flow.frames), _BYTES_PER_NODE * flow.grid.size))
    result.findings["fluid_area" if is_plane else "fluid_volume"] = float(
        np.mean([volume for _, volume in frames])
    )
    for index, (name, unit, factor, properties) in enumerate(
        [
            ("kinetic_energy", "J", density / 2, ("density",)),
            ("viscous_loss", "W", viscosity, ("density", "kinematic_viscosity")),
        ]
    ):
        stated, omitted = property_errors(flow, properties)
        curve = []
        for both, _ in frames:
            scaled = both[index].apply(partial(np.multiply, factor))
            curve.append(
                scaled.including(*(Effect.of(s, [part * scaled.value]) for s, part in stated))
            )
        label = Label(lead, unit + " m-1" * is_plane, name.replace("_", " "))
        omitted += _omitted(flow, lumen, is_loss=index == 1)
        add_curve(flow, result, (name, name, f"peak_{name}"), label, curve, omitted)
    if is_plane:
        result.warn("The field is a plane, so its energy and loss are per metre of depth.", "note")
    elif len(flow.components) < 3:
        result.warn("Not all three components were measured; the energy and loss lack the others.")


def _lumen(flow: Flow, result: Result) -> Lumen | None:
    """A scan's vessel. A scan that is all fluid has none, and nor have other sources."""
    if not is_scan(flow):
        return None
    if (name := mask_name(flow)) and marked_fluid(flow, name, Part(flow.frames[0])).all():
        return None
    return Lumen.of(flow, result)


def _omitted(flow: Flow, lumen: Lumen | None, is_loss: bool) -> list[str]:
    omitted = ["eddies smaller than the nodes resolve, and turbulence within a voxel or window"]
    if len(flow.components) < 3:
        omitted.append("the components that were not measured")
    if is_loss and flow.grid.ndim == 2:
        omitted.append("shear across the plane")
    if lumen is None and not mask_name(flow):
        omitted.append("fluid beyond the outline of the vectors")
    if is_loss and lumen is None:
        omitted.append("boundary layers between the last vector and a wall")
    return omitted


@dataclass(frozen=True)
class _Integrals:
    """Sums over nodes, which have the ``volumes`` ``(node,)``.

    A velocity is ``(component, node, realisation)``. It has three *parts*, in which the integrals
    are bilinear: itself, and its gradients by a finer stencil and by the settings' own.
    """

    gradients: Gradients
    volumes: Array
    placed: list[int]

    @classmethod
    def of(cls, flow: Flow, grid: Grid, known: Array, shares: Array) -> Self:
        """``shares`` says for how many cells each node stands."""
        gradients = Gradients.of(grid, known.ravel(), flow.settings.order)
        if not gradients.nodes.any():
            raise InputError("no vector has a neighbour along every axis; check the mask and NaNs.")
        volumes = shares.ravel()[gradients.nodes] * abs(math.prod(grid.spacing))
        return cls(gradients, volumes, ["uvw".index(name) for name in flow.components])

    def parts(self, velocity: Array) -> list[Array]:
        gradient = self.gradients.tensor(velocity)
        finer = gradient - self.gradients.tensor_error(velocity)
        return [velocity, self._strain(finer), self._strain(gradient)]

    def _strain(self, gradient: Array) -> Array:
        """``(6, node, realisation)``, whose squares add up to 2 S:S. In a plane, the stretching
        across it follows from continuity."""
        rows, zero = dict(zip(self.placed, gradient, strict=True)), 0 * gradient[0, 0]

        def of(i: int, j: int) -> Array:
            return rows[i][j] if i in rows and j < gradient.shape[1] else zero

        across = of(2, 2) if gradient.shape[1] == 3 else -of(0, 0) - of(1, 1)
        stretching = [math.sqrt(2) * each for each in (of(0, 0), of(1, 1), across)]
        return np.array([*stretching, *(of(i, j) + of(j, i) for i, j in ((0, 1), (0, 2), (1, 2)))])

    def products(
        self, first: list[Array], second: list[Array], volumes: Array | None = None
    ) -> Array:
        """``(…, 3, realisation)``: ∫u·u, and ∫2 S:S by the two stencils. Other ``volumes``
        ``(…, node)`` give other integrals."""
        weights = (self.volumes if volumes is None else volumes).astype(second[0].dtype)
        densities = (
            np.sum(one.astype(other.dtype, copy=False) * other, axis=0)
            for one, other in zip(first, second, strict=True)
        )
        return np.stack([weights @ each for each in densities], axis=-2).astype(float)


class _Sum:
    """Quadratic forms ``(form,)`` of one frame, as their errors are added one by one.

    The first two forms are ∫u·u and ∫2 S:S; the others are variants that show the method's error.
    """

    def __init__(self, flow: Flow, value: Array) -> None:
        self.flow, self.value = flow, value.copy()
        self.effects: list[Effect] = []
        self._doubt = np.zeros(2)

    def add(self, error: FieldError, linear: Array, square: Array) -> None:
        """A source's two terms ``(form, realisation)``; see `QuadraticError`.

        Noise on top of the velocity raises the forms. A posterior mean lacks what its errors hold,
        so it lowers them, by an amount that is only as good as the prior.
        """
        flow, source = self.flow, error.source
        errors, sampled = (linear + square)[:2], flow.count(error) is None
        if source.is_noise and sampled and square.any():
            terms = QuadraticError()
            terms.add(linear[:2], square[:2])
            bias = square.mean(axis=1)
            self.value += bias if flow.is_filtered else -bias
            errors -= bias[:2, None]
            spread = np.mean(errors**2, axis=1)
            errors *= np.sqrt(terms.variance_less_bias / np.maximum(spread, 1e-300))[:, None]
            level = 0.5 if flow.is_filtered else max(2 * _NOISE_LEVEL, math.sqrt(2 / source.dof))
            self._doubt += level * bias[:2]
        # With all lengths L, the energy goes as L^ndim, and the loss as L^(ndim − 2).
        powers = flow.grid.ndim - np.array([0, 2])
        errors += (flow.stretch(source) * powers * self.value[:2])[:, None]
        self.effects.append(Effect.of(source, errors.T, sampled))

    def total(self, *effects: Effect) -> Uncertain:
        """With the finer stencil's whole correction as the doubt of its truncation."""
        truncation = Effect.of(DISCRETISATION, [[0.0, self.value[2] - self.value[1]]])
        doubt = Effect.of(NOISE_BIAS, [self._doubt])
        return Uncertain(self.value[:2], (*self.effects, doubt, truncation, *effects))


def _open_frame(flow: Flow, index: int) -> tuple[Uncertain, float]:
    """The integrals ``(2,)`` over the nodes that have a vector, and their volume.

    A missing vector among others counts as its nearest neighbour does.
    """
    frame, ndimage = flow.frames[index], scipy.ndimage
    velocity = flow.velocity(frame)
    known = np.isfinite(velocity[0])
    nodes = Gradients.of(flow.grid, known.ravel(), flow.settings.order).nodes.reshape(known.shape)
    shares, solid = nodes * 1.0, np.zeros(known.shape, bool)
    if nodes.any() and not nodes.all():
        if name := mask_name(flow):
            solid = ~marked_fluid(flow, name, Part(frame))
        else:  # what lies beyond the vectors' outline, or is a body to piv-pressure
            solid = ~ndimage.binary_erosion(ndimage.binary_dilation(known), border_value=1)
            if flow.source.method != "piv-pressure":
                solid = ~ndimage.binary_fill_holes(~solid)
        nearest = ndimage.distance_transform_edt(
            ~nodes, return_distances=False, return_indices=True
        )
        np.add.at(shares, tuple(nearest[:, ~nodes & ~solid]), 1)
    integrals = _Integrals.of(flow, flow.grid, known, shares)
    measured = integrals.parts(integrals.gradients.gather(velocity[None]))
    found = _Sum(flow, integrals.products(measured, measured)[:, 0])
    for error in flow.errors:
        terms = []
        for errors in flow.batches(error, frame, min(flow.samples, 2 * SAMPLES)):
            parts = integrals.parts(np.nan_to_num(integrals.gradients.gather(errors)))
            terms.append(
                [2 * integrals.products(measured, parts), integrals.products(parts, parts)]
            )
        found.add(error, *np.concatenate(terms, axis=-1))

    def part(cells: Array) -> Array:
        volumes = cells[nodes] * abs(math.prod(flow.grid.spacing))
        return integrals.products(measured, measured, volumes)[:2].T

    # A mask's true edge lies anywhere within a cell, and a gap may hold half as much more or less.
    edge = Effect.of(EDGE, part(ndimage.binary_dilation(solid) / math.sqrt(12)))
    return found.total(edge, Effect.of(GAPS, part(shares - 1) / 2)), float(integrals.volumes.sum())


def _vessel_frame(lumen: Lumen, index: int) -> tuple[Uncertain, float]:
    """The integrals ``(2,)`` within a vessel's wall, and its volume."""
    flow = lumen.flow
    beside = lumen.beside(flow.frames[index])
    unresolved, widened = unresolved_beside(lumen, beside.profile)
    integrals = _Integrals.of(flow, unresolved.grid, unresolved.known, unresolved.shares)

    volumes = np.array(
        [integrals.volumes, _at_faces(integrals, beside.profile.wall.surface.depth > 0)]
    )

    def parts_of(model: Unresolved, velocity: Array, near: Array) -> list[Array]:
        whole = integrals.gradients.gather(model.fluid_velocity(velocity, near))
        return [*integrals.parts(whole), *model.coefficients(near)]

    def products(model: Unresolved, first: list[Array], second: list[Array]) -> Array:
        """``(7, realisation)``: the three integrals, then the first two with the thinner layer,
        and then their anomaly at the image's faces."""
        voxels, faces = integrals.products(first[:3], second[:3], volumes)
        plain, rich = (model.products(first[at], second[at]) for at in (3, 4))
        return np.concatenate([voxels + plain, (voxels + rich)[:2], faces[:2]])

    velocity = np.nan_to_num(beside.snapshot.velocity)[None]
    measured = parts_of(unresolved, velocity, beside.fitted.values[None])
    value = products(unresolved, measured, measured)[:, 0]
    found = _Sum(flow, value)
    for error, errors in lumen.errors(flow.frames[index]):
        near = errors.reshape(*errors.shape[:2], -1)[..., beside.profile.voxels].mT
        parts = parts_of(unresolved, errors, near * beside.fitted.gains[:, None])
        found.add(
            error, 2 * products(unresolved, measured, parts), products(unresolved, parts, parts)
        )
    wider = parts_of(widened, velocity, beside.widened.values[None])
    change = (products(widened, wider, wider)[:, 0] - value)[:2]
    wall = beside.profile.wall
    areas = wall.patches.areas * ~wall.is_open
    effects = beside.wall_effects(
        np.outer(areas / max(areas.sum(), 1e-300), change), is_summed=True
    )
    resolution = Effect.of(RESOLUTION, [found.value[3:5] - found.value[:2]])
    return found.total(*effects, resolution, Effect.of(FACES, [found.value[5:]])), unresolved.volume


def _at_faces(integrals: _Integrals, inside: Array) -> Array:
    """Volumes ``(node,)`` that give the two outermost layers of voxels, less what as much fluid
    holds in the third. ``inside`` flags the voxels within the wall.

    Where a vessel leaves a scan, the opposite face wraps into those two, which the third shows. A
    face counts by the share of the vessel that reaches it, so one that it only passes adds nothing.
    """
    weights = np.zeros(inside.shape)
    for axis in (axis for axis, size in enumerate(inside.shape) if size >= 6):
        fluid, weight = np.moveaxis(inside, axis, 0), np.moveaxis(weights, axis, 0)
        for outer, third in (([0, 1], 2), ([-1, -2], -3)):
            if fluid[third].sum() > 0:
                crossing = min(fluid[outer[0]].sum() / fluid[third].sum(), 1)
                weight[outer] += crossing
                weight[third] -= crossing * fluid[outer].sum() / fluid[third].sum()
    return np.asarray(integrals.volumes * weights.ravel()[integrals.gradients.nodes])
