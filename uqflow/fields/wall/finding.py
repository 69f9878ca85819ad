"""From a rough mask to a wall with its uncertainty.

Three things tell where the wall is: the step in the magnitude, the depth at which the flow ends,
and the mask. In each patch they are weighted by their precision, so the magnitude decides wherever
it shows a wall, and the others take over where it does not.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from uqflow.core.arrays import Array
from uqflow.fields.wall.edges import FLOW, MAGNITUDE, Edge, EdgeFit, Picture, search
from uqflow.fields.wall.patches import Patches
from uqflow.fields.wall.point_spread import PointSpread, View
from uqflow.fields.wall.surface import Surface
from uqflow.fields.wall.whole_voxels import whole_voxels
from uqflow.uncertainty.excess import excess_variance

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
_HIDDEN = {"magnitude": 0.5, "flow": 2.0}  # cells per hint, in those tubes; see `hidden_variance`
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

    ``flow`` is the time mean of the velocity along the flow, times the share of fluid.
    """

    magnitude: Picture | None = None
    flow: Picture | None = None


@dataclass(frozen=True)
class Known:
    """What is known before a fit: a ``guess`` with its std in cells, the point-spread function,
    and the voxels beside which the guess is an ``opening`` and no wall. If the image has
    ``whole_voxels``, these are the fluid's. ``hidden`` is the least `hidden_variance` of the
    magnitude's edge."""

    guess: Surface
    guess_std: float
    spread: PointSpread
    opening: Array
    whole_voxels: Array | None = None
    hidden: float = 0.0


@dataclass(frozen=True)
class Wall:
    """A wall and the errors of its position, which are outwards and in the surface's lengths.

    Attributes
    ----------
    is_open : ``(patch,)``, where the flow goes on across the mask's edge, which is no wall there.
    noise : ``(realisation, patch)``, random errors from the pictures' noise.
    doubts : ``(mode, patch)``, independent errors of one std each: of the guess, and then of each
        picture's model, all along the wall and locally.
    seen : ``(patch,)``, where the magnitude shows an edge.
    guessed : ``(patch,)``, the guess's share in the position, from 0 to 1.
    """

    patches: Patches
    known: Known
    is_open: Array
    noise: Array
    doubts: Array
    seen: Array
    guessed: Array

    @property
    def surface(self) -> Surface:
        return self.patches.surface

    @property
    def spread(self) -> PointSpread:
        return self.known.spread

    @property
    def lumen(self) -> Array:
        """The voxels whose centres are in the fluid."""
        whole = self.known.whole_voxels
        return self.surface.depth > 0 if whole is None else whole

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
    if (magnitude := pictures.magnitude) is None:
        return refine(patches, pictures, known, 2 * _PASSES)
    if whole_voxels(patches, magnitude) is None:
        patches = approach(patches, pictures, known)
    if whole_voxels(patches, magnitude) is not None:
        return refine(patches, pictures, replace(known, spread=PointSpread("point")), 1)
    best, hidden = _best_spread(patches, magnitude, spread)
    # A filter would explain away a dark rim. As either may be true, half of the rim is kept.
    known = replace(known, spread=best, hidden=hidden / 4 if best.taper > spread.taper else 0.0)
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
        lumen = whole_voxels(patches, pictures.magnitude)
        lumen = patches.surface.depth > 0 if lumen is None else lumen
        guess = Surface.of_mask(lumen, known.guess.spacing, known.guess.cell)
        known = replace(
            known, guess=guess, guess_std=_LEAST_ERROR["whole voxels"], whole_voxels=lumen
        )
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
    """All that is known of the wall's distance from one surface, in cells.

    Each estimate of that distance has the weight 1 / (its noise variance / `_POOLED` + its variance
    all along the wall). ``shares`` are these weights, of sum 1, and ``shift`` is the weighted mean.
    """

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
            edge = fit.edge(picture)
            self.edges[name] = fit, edge
            shifts[name] = edge.shift.clip(-2 * _LONGEST_STEP, 2 * _LONGEST_STEP)
            least = known.hidden * (name == "magnitude")
            self.hidden[name] = max(hidden_variance(name, edge, patches), least)
            if name == "magnitude":
                # A dark rim only ever hides fluid, so its width is half of a normal distribution.
                rim = self.hidden[name] - _LEAST_ERROR[name] ** 2
                shifts[name] += np.sqrt(max(rim, 0) * 2 / np.pi)
                self.hidden[name] -= rim * 2 / np.pi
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
        """The wall at `shift`. What the richer models show beyond their noise is in its doubts."""
        patches, shift = self.patches, self.shift
        noise, doubts = np.zeros((len(patches), REALISATIONS)), np.zeros((5, len(patches)))
        doubts[0] = self.shares["guess"] * self.known.guess_std
        for name, (fit, edge) in self.edges.items():
            share, white = self.shares[name], rng.standard_normal((len(fit.voxels), REALISATIONS))
            errors, chance = (each.clip(-1, 1) for each in fit.noise(edge, white))
            noise += share[:, None] * errors
            change = edge.richer.clip(-1, 1)
            common, common_chance = patches.mean(change, share), patches.mean(chance, share)
            pool = partial(patches.mean, weights=share)
            local = excess_variance(change - common, np.var(chance - common_chance, axis=1), pool)
            row = 1 if name == "magnitude" else 3
            shown = excess_variance(common, 4 * np.mean(common_chance**2))  # beyond two stds
            doubts[row] = share * np.sqrt(np.maximum(self.hidden[name], shown))
            size = max(pool((change - common) ** 2), 1e-30)
            doubts[row + 1] = share * (change - common) * np.sqrt(local / size)
        # Each pass fits some more of the detail that the patches had smoothed, noise included.
        noise += noise - patches.smoothed(noise)
        cell, (_, seen) = patches.surface.cell, self.edges.get("magnitude", (None, None))
        return Wall(
            patches=patches.moved(patches.blend @ shift * cell),
            known=self.known,
            is_open=self.is_open,
            noise=noise.T * cell,
            doubts=doubts * cell * ~self.is_open,
            seen=seen.precision > 0 if seen else np.zeros(len(patches), bool),
            guessed=self.shares["guess"],
        )


def hidden_variance(name: str, edge: Edge, patches: Patches) -> float:
    """Of an edge's error all along the wall, from a layer that is too thin to show.

    Slow fluid is saturated, so where inflow brightens the core, a dark rim may hide the wall. The
    hint is the share by which the magnitude falls over the last two cells. Likewise a flow that is
    more curved than a parabola may have a thin boundary layer, and its hint is the richer model.
    """
    if name == "flow":
        hint = float(patches.mean(edge.richer.clip(-1, 1), edge.precision > 0))
    else:
        rise = max(float(patches.mean(edge.rise.clip(-1, 1), edge.per_height > 0)), 0)
        hint = 1 - 1 / (1 + 2 * rise)
    return float(_LEAST_ERROR[name] ** 2 + _HIDDEN[name] ** 2 * hint**2)


def _beyond(distance: Array, std: float) -> Array:
    """The variance that a ``distance`` of more than two ``std`` calls for."""
    return np.asarray(np.maximum(np.abs(distance) - 2 * std, 0) ** 2)


def _best_spread(
    patches: Patches, magnitude: Picture, expected: PointSpread
) -> tuple[PointSpread, float]:
    """The ``expected`` point-spread function, unless another leaves clearly less misfit; and the
    `hidden_variance` under the expected one."""
    view, measured = View(patches.surface), np.isfinite(magnitude.values)

    def tried(spread: PointSpread) -> tuple[float, Edge]:
        fit = EdgeFit(MAGNITUDE, patches, view, spread, measured)
        edge = fit.edge(magnitude)
        near = np.abs(patches.surface.depth.ravel()[fit.voxels]) < patches.surface.cell
        return float(np.sum(edge.residuals[near] ** 2) / max(near.sum(), 1)), edge

    misfit, edge = tried(expected)
    # A filter correlates the noise too. Where that is white, a soft edge is a dark rim.
    is_white = min(expected.band) == 1
    others = [PointSpread("box")] if is_white else [replace(expected, taper=t) for t in _TAPERS]
    misfits = {expected: _CLEARLY_LESS * misfit} | {each: tried(each)[0] for each in others}
    return min(misfits, key=misfits.__getitem__), hidden_variance("magnitude", edge, patches)
