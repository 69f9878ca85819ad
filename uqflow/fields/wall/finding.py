"""From a rough mask to a wall with its uncertainty.

Three things tell where the wall is: the step in the magnitude, the depth at which the flow ends,
and the mask. In each patch they are weighted by their precision, so the magnitude decides wherever
it shows a wall, and the others take over where it does not.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from uqflow.core.arrays import Array
from uqflow.fields.wall.edges import FLOW, MAGNITUDE, Edge, EdgeFit, Picture, ramp, search
from uqflow.fields.wall.patches import Patches
from uqflow.fields.wall.point_spread import PointSpread, View
from uqflow.fields.wall.surface import Surface
from uqflow.uncertainty.excess import excess_variance, shrunk

REALISATIONS = 24
DRAWN, GUESSED = 0.5, 1.0
"""The std, in cells, of the outline of a user's mask, and of one made by a threshold."""
_PASSES = 2
_LONGEST_STEP = 0.6  # cells; beyond this a shifted edge is not linear in the shift
_SEARCHED = 2.5  # cells
_GOES_ON = 0.3  # ringing, and a background phase in tissue, leave less than this outside a wall
# The least error of each kind of edge in cells, which no fit to the image itself can show. They are
# the biases that are left in tubes of 6 to 16 voxels with other profiles and filters.
_LEAST_ERROR = {"magnitude": 0.015, "flow": 0.05, "whole voxels": 0.05}
_HIDDEN = {"magnitude": 0.7, "flow": 2.0}  # cells per hint, in those tubes; see `_hidden_variance`
_FLOW_AT_WORST = 0.2  # cells
# An error that is common to the wall does not average out along it, as noise does over about this
# many patches. It is weighted accordingly.
_POOLED = 10
_TAPERS = (0.5, 1.0)
# A blurrier image also explains a wall that is a little rough, so a small gain proves nothing.
_CLEARLY_LESS = 0.8


@dataclass(frozen=True)
class Pictures:
    """What shows a wall; either may be missing.

    ``flow`` is the time-mean signal times velocity along the flow, positive in the fluid.
    """

    magnitude: Picture | None = None
    flow: Picture | None = None


@dataclass(frozen=True)
class Known:
    """What is known before a fit: a ``guess`` with its std in cells, the point-spread function,
    and the voxels beside which the guess is an ``opening`` and no wall."""

    guess: Surface
    guess_std: float
    spread: PointSpread
    opening: Array


@dataclass(frozen=True)
class Wall:
    """A wall and the errors of its position, which are outwards and in the surface's lengths.

    Attributes
    ----------
    is_open : ``(patch,)``, where the flow goes on across the mask's edge, which is no wall there.
    noise : ``(realisation, patch)``, random errors from the pictures' noise.
    doubts : ``(mode, patch)``, independent errors of one std each: of the guess, and then of each
        picture's model, all along the wall and locally.
    seen : ``(patch,)``, the magnitude's share in the position, from 0 to 1.
    """

    patches: Patches
    known: Known
    is_open: Array
    noise: Array
    doubts: Array
    seen: Array

    @property
    def surface(self) -> Surface:
        return self.patches.surface

    @property
    def spread(self) -> PointSpread:
        return self.known.spread

    @cached_property
    def view(self) -> View:
        return View(self.surface)

    @property
    def std(self) -> Array:
        """``(patch,)``"""
        return np.asarray(np.sqrt(np.mean(self.noise**2, axis=0) + np.sum(self.doubts**2, axis=0)))

    def moved(self, outwards: Array | float) -> "Wall":
        return replace(self, patches=self.patches.moved(outwards))


def find_wall(guess: Surface, pictures: Pictures, guess_std: float, spread: PointSpread) -> Wall:
    """The wall near a ``guess``, which may be ``guess_std`` cells off.

    The point-spread function is ``spread``, unless another fits the magnitude far better. Raises
    `NoWallError` if the lumen vanishes.
    """
    patches = Patches(guess)
    known = Known(guess, guess_std, spread, _opening(patches, pictures.flow))
    if pictures.magnitude is None:
        return refine(patches, pictures, known, 2 * _PASSES)
    patches = approach(patches, pictures, known)
    known = replace(known, spread=_best_spread(patches, pictures.magnitude, spread))
    return refine(patches, pictures, known, _PASSES)


def approach(patches: Patches, pictures: Pictures, known: Known) -> Patches:
    """From up to five cells off to within a fraction of one."""
    assert pictures.magnitude is not None
    for _ in range(2):
        shifts = search(patches, pictures.magnitude, _SEARCHED)
        shifts *= ~_at_patches(patches, known.opening)
        patches = _rebuilt(patches, shifts)
        if patches_are_close := np.mean(np.abs(shifts) >= _SEARCHED - 1) < 0.1:
            break
    for _ in range(_PASSES + (not patches_are_close)):
        patches = _rebuilt(patches, _Evidence(patches, pictures, known).shift)
    return patches


def refine(patches: Patches, pictures: Pictures, known: Known, passes: int, draw: int = 0) -> Wall:
    """The wall after so many ``passes`` of the fit. Each ``draw`` has its own realisations."""
    if known.spread.kind == "point" and pictures.magnitude is not None:
        # Whole voxels show no more than which of them are fluid.
        lumen = _whole_voxels(patches, pictures.magnitude)[0]
        guess = Surface.of_mask(lumen, known.guess.spacing, known.guess.cell)
        known = replace(known, guess=guess, guess_std=_LEAST_ERROR["whole voxels"])
        patches, pictures = Patches(guess), Pictures(flow=pictures.flow)
    for _ in range(passes - 1):
        patches = _rebuilt(patches, _Evidence(patches, pictures, known).shift)
    return _Evidence(patches, pictures, known, rich=True).wall(np.random.default_rng(draw))


def _rebuilt(patches: Patches, cells: Array) -> Patches:
    return Patches(patches.surface.moved(patches.blend @ cells * patches.surface.cell).rebuilt())


def _at_patches(patches: Patches, flags: Array) -> Array:
    return patches.surface.at_nodes(flags.astype(float))[patches.centres] > 0.5


def _opening(patches: Patches, flow: Picture | None) -> Array:
    """The voxels beside those parts of a surface where the flow goes on, two cells and more
    outside, at a good part of its strength inside."""
    surface = patches.surface
    if flow is None:
        return np.zeros(surface.depth.shape, bool)

    def level(low: float, high: float) -> tuple[Array, Array]:
        voxels = patches.voxels(low, high)
        voxels = voxels[np.isfinite(flow.values.ravel()[voxels])]
        weights, values = patches.gathering(voxels), flow.values.ravel()[voxels]
        count = np.maximum(weights.totals, 1)
        mean = weights @ values / count
        return mean, np.sqrt(np.maximum(weights @ values**2 / count - mean**2, 0) / count)

    (inside, _), (outside, error) = level(0, 2), level(-4, -2)
    typical = np.mean(np.nan_to_num(flow.values[surface.depth > 0]))
    goes_on = outside - 2 * error > _GOES_ON * np.maximum(inside, abs(typical))
    return np.asarray((patches.blend @ goes_on > 0.2)[surface.nearest] & (surface.nearest >= 0))


class _Evidence:
    """All that is known of the wall's distance from one surface, in cells."""

    def __init__(
        self, patches: Patches, pictures: Pictures, known: Known, rich: bool = False
    ) -> None:
        surface, view = patches.surface, View(patches.surface)
        guess, guess_std, spread = known.guess, known.guess_std, known.spread
        self.patches, self.known = patches, known
        self.is_open = _at_patches(patches, known.opening)
        self.edges: dict[str, tuple[EdgeFit, Edge]] = {}
        self.hidden: dict[str, float] = {}
        to_guess = patches.of_nodes(surface.at_nodes(guess.depth)) / surface.cell
        shifts, weights = {"guess": to_guess}, {"guess": np.full(len(patches), guess_std**-2.0)}
        for name, model in (("magnitude", MAGNITUDE), ("flow", FLOW)):
            if (picture := getattr(pictures, name)) is None:
                continue
            measured = np.isfinite(picture.values)
            fit = EdgeFit(model, patches, view, spread, measured, rich or name == "flow")
            if name == "flow" and "magnitude" in self.edges:
                # The signal's rise into the fluid is no part of the velocity's profile.
                rise = _rise(self.edges["magnitude"][1], patches)
                level = 1 + rise * ramp(np.maximum(surface.depth / surface.cell, 0.5))
                picture = replace(picture, values=picture.values / level)
            edge = fit.edge(picture)
            self.edges[name] = fit, edge
            shifts[name] = edge.shift.clip(-2 * _LONGEST_STEP, 2 * _LONGEST_STEP)
            self.hidden[name] = _hidden_variance(name, edge, patches)
            common = np.full(len(patches), self.hidden[name])
            if name == "flow":
                # Its hint is large wherever the surface is still far off, which must not hold the
                # surface there. A flow that the image cannot resolve seems to end far out.
                common = np.minimum(common, _FLOW_AT_WORST**2)
                common += _beyond(edge.shift - to_guess, guess_std)
            weights[name] = _POOLED * edge.precision / (1 + _POOLED * edge.precision * common)
            weights[name] *= ~self.is_open
        total = sum(weights.values())
        self.shares = {name: weight / total for name, weight in weights.items()}
        shift = sum(self.shares[name] * shifts[name] for name in shifts)
        self.shift = np.clip(shift, -_LONGEST_STEP, _LONGEST_STEP)

    def wall(self, rng: np.random.Generator) -> Wall:
        """The wall at `shift`, corrected by what the richer models show beyond their noise."""
        patches, shift = self.patches, self.shift
        noise, doubts = np.zeros((len(patches), REALISATIONS)), np.zeros((5, len(patches)))
        doubts[0] = self.shares["guess"] * self.known.guess_std
        for name, (fit, edge) in self.edges.items():
            share, white = self.shares[name], rng.standard_normal((len(fit.voxels), REALISATIONS))
            errors, chance = (each.clip(-1, 1) for each in fit.noise(edge, white))
            noise += share[:, None] * errors
            change = edge.richer.clip(-1, 1)
            common, common_chance = patches.mean(change, share), patches.mean(chance, share)
            # Within two stds, a correction would add more noise than it takes off bias.
            correction, left = shrunk(common, 4 * np.mean(common_chance**2))
            pool = partial(patches.mean, weights=share)
            local = excess_variance(change - common, np.var(chance - common_chance, axis=1), pool)
            shift = shift + share * correction
            # The richer model is the better one, but not exact: half its correction stays in doubt.
            row = 1 if name == "magnitude" else 3
            doubts[row] = share * np.sqrt(self.hidden[name] + (left + correction**2) / 4)
            size = max(pool((change - common) ** 2), 1e-30)
            doubts[row + 1] = share * (change - common) * np.sqrt(local / size)
        # Each pass fits some more of the detail that the patches had smoothed, noise included.
        noise += noise - patches.smoothed(noise)
        cell = patches.surface.cell
        return Wall(
            patches=patches.moved(patches.blend @ shift * cell),
            known=self.known,
            is_open=self.is_open,
            noise=noise.T * cell,
            doubts=doubts * cell * ~self.is_open,
            seen=self.shares.get("magnitude", np.zeros(len(patches))),
        )


def _hidden_variance(name: str, edge: Edge, patches: Patches) -> float:
    """Of an edge's error all along the wall, from a layer that is too thin to show.

    Slow fluid is saturated, so where inflow brightens the core, a dark rim may hide the wall. The
    hint is the share by which the magnitude falls over the last two cells. Likewise a flow that is
    more curved than a parabola may have a thin boundary layer, and its hint is the richer model.
    """
    if name == "flow":
        hint = float(patches.mean(edge.richer.clip(-1, 1), edge.precision > 0))
    else:
        hint = 1 - 1 / (1 + 2 * _rise(edge, patches))
    return float(_LEAST_ERROR[name] ** 2 + _HIDDEN[name] ** 2 * hint**2)


def _rise(magnitude: Edge, patches: Patches) -> float:
    """By what share of its step the magnitude grows per cell into a bright fluid; at least 0."""
    return max(float(patches.mean(magnitude.rise.clip(-1, 1), magnitude.per_height > 0)), 0)


def _beyond(distance: Array, std: float) -> Array:
    """The variance that a ``distance`` of more than two ``std`` calls for."""
    return np.asarray(np.maximum(np.abs(distance) - 2 * std, 0) ** 2)


def _best_spread(patches: Patches, magnitude: Picture, expected: PointSpread) -> PointSpread:
    """The ``expected`` point-spread function, unless another leaves clearly less misfit."""
    view, measured = View(patches.surface), np.isfinite(magnitude.values)

    def misfit(spread: PointSpread) -> float:
        fit = EdgeFit(MAGNITUDE, patches, view, spread, measured)
        near = np.abs(patches.surface.depth.ravel()[fit.voxels]) < patches.surface.cell
        return float(np.sum(fit.edge(magnitude).residuals[near] ** 2) / max(near.sum(), 1))

    misfits = {expected: misfit(expected)}
    if misfits[expected] > 2 * _whole_voxels(patches, magnitude)[1]:
        return PointSpread("point")
    misfits[expected] *= _CLEARLY_LESS
    others = [replace(expected, taper=taper) for taper in _TAPERS if taper > expected.taper]
    others += [PointSpread("box")] * (min(expected.band) == 1)
    misfits |= {spread: misfit(spread) for spread in others}
    return min(misfits, key=misfits.__getitem__)


def _whole_voxels(patches: Patches, magnitude: Picture) -> tuple[Array, float]:
    """The lumen if each voxel were all fluid or none, and the variance that this leaves: the
    larger of that on the wall and that beside it."""
    surface, values = patches.surface, magnitude.values.ravel()
    on_wall, levels, beside = patches.voxels(-1, 1), [], []
    for low, high in ((-2.5, -1), (1, 2.5)):
        voxels = patches.voxels(low, high)
        if not len(voxels):
            return surface.depth > 0, np.inf
        weights = patches.gathering(voxels)
        level = patches.averaging(weights.totals) @ (
            weights @ values[voxels] / np.maximum(weights.totals, 1e-12)
        )
        levels.append(patches.spreading(on_wall) @ level)
        beside.append(np.mean((values[voxels] - patches.spreading(voxels) @ level) ** 2))
    outside, inside = (values[on_wall] - np.array(levels)) ** 2
    lumen = surface.depth > 0
    lumen.flat[on_wall] = inside < outside
    return lumen, float(max(np.mean(np.minimum(inside, outside)), np.mean(beside)))
