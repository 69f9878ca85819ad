"""A region's flow up to its vessel's wall, in place of the plain sum over its mask.

The plain sum counts each voxel as all fluid or as none, and takes its phase φ for the fluid's. With
the wall of `uqflow.fields.wall`, a voxel counts by its share s of fluid, and the profile that is
fitted beside the wall tells what blur and static tissue do to that sum:

    flow = Σ s·φ + (the profile's true flow − Σ s·φ as the profile predicts it).

The data enter through the first term, so the second, a few percent, need not be exact.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from uqflow.core.arrays import Array
from uqflow.fields.wall.edges import Picture
from uqflow.fields.wall.finding import GUESSED
from uqflow.fields.wall.point_spread import PointSpread
from uqflow.fields.wall.profile import NUDGE, Phases, Profile
from uqflow.fields.wall.surface import NoWallError, Surface, box_around
from uqflow.fields.wall.vessel import Snapshot, Vessel, trust_in
from uqflow.mri.corrections.frames import Corrected
from uqflow.mri.flow.components import Components
from uqflow.mri.flow.correlation import Correlation
from uqflow.mri.flow.regions import Region
from uqflow.uncertainty.excess import excess_variance

_MARGIN = 8  # sites around the mask: the fits' reach, and room for the vessel to move
_INSIDE_THE_WALL = 0.4
"""In cells. Around a mask that ends this far inside the wall, the next voxels are nearly half
fluid. It then leaves out a layer of the vessel, perhaps by choice, and its own flow stands."""


@dataclass(frozen=True)
class WallSum:
    """One frame's flow up to the wall, as a sum of phases over sites of the region's plane.

    Attributes
    ----------
    voxels, shares : flat indices in the image, and how much of each voxel is fluid.
    total, plain : ``(component,)``, that sum, and the plain one over the mask.
    correction : ``(component,)``, the part of ``total`` that comes from the profile.
    position : ``(mode, component)``, what the errors of the wall's model do to ``total``.
    position_noise : ``(component,)``, its std from the noise in the wall's position.
    leftover, leftover_noise : ``(component,)``, the flow that the mask shows outside the wall,
        which should be none, and its std.
    smeared, unevenness : see `_smeared` and `_unevenness`.
    """

    voxels: Array
    shares: Array
    total: Array
    plain: Array
    correction: Array
    position: Array
    position_noise: Array
    leftover: Array
    leftover_noise: Array
    smeared: Array
    unevenness: float


@dataclass(frozen=True)
class Verdict:
    """What the wall says about a region.

    Attributes
    ----------
    sums : by frame; empty where the plain sum stands.
    has_wall : whether the flow ends at a wall near the mask's edge.
    seen : the share of the wall that the magnitude shows.
    missed_share : the flow that a mask drawn inside the wall leaves out.
    """

    sums: dict[int, WallSum] = field(default_factory=dict)
    has_wall: bool = False
    seen: float = 0.0
    missed_share: float = 0.0


@dataclass
class Cut:
    """The ``voxels`` ``(row, column)`` around one region in its plane, and their frames."""

    regions: dict[int, Region]
    window: tuple[slice, ...]
    voxels: Array
    _frames: dict[int, tuple[Array, Array, Array]] = field(default_factory=dict)
    _own_errors: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, regions: dict[int, Region], volume: tuple[int, ...]) -> Self:
        """From the region in each frame that holds it."""
        distinct = {id(region): region for region in regions.values()}.values()
        window = box_around(np.any([region.sites for region in distinct], axis=0), _MARGIN)
        return cls(regions, window, next(iter(distinct)).voxels_in(window, volume))

    def add(
        self, frame: Corrected, offset: Array | None, taken: Array, components: Components
    ) -> None:
        """Keep a frame's phases, less the background ``offset`` that is left in them.

        ``taken`` is flat, and true in every region. Another region's flow is not this wall's.
        """

        def on_cut(values: Array) -> Array:
            return values.reshape(len(values), -1)[:, self.voxels]

        number, moduli = frame.maps.frame, np.abs(on_cut(frame.maps.image))
        phase = on_cut(frame.unaliased) - (0 if offset is None else on_cut(offset))
        phase[:, taken[self.voxels] & ~self.regions[number].sites[self.window]] = np.nan
        has_reference = len(moduli) == len(phase) + 1 and components.is_simple
        magnitude = moduli[0] if has_reference else moduli.mean(axis=0)
        self._frames[number] = phase, magnitude.astype(float), on_cut(frame.plain_noise)
        if (variance := frame.maps.reconstruction_error) is not None:
            self._own_errors[number] = on_cut(variance)

    def noise_std(self, frame: int, voxels: Array) -> Array:
        """The phase's noise in closed form at some of the `voxels`, as an RMS over components."""
        order = np.argsort(self.voxels, axis=None)
        sites = order[np.searchsorted(self.voxels.ravel(), voxels, sorter=order)]
        return np.asarray(np.sqrt(self._frames[frame][2].mean(axis=0).ravel()[sites]))

    def verdict(self, correlation: Correlation, components: Components) -> Verdict:
        """Find the wall, and sum each frame up to it."""
        frames, first = sorted(self._frames), next(iter(self.regions.values()))
        masks = {frame: self.regions[frame].sites[self.window] for frame in frames}
        count = np.sum([*masks.values()], axis=0)
        differ, rough = np.any((count > 0) & (count < len(frames))), 2 * count >= count.max()

        def read(frame: int) -> Snapshot:
            phase, magnitude, _ = self._frames[frame]
            phases = Phases(Picture(magnitude, noise=1.0), np.ones(len(phase)))
            return Snapshot(phase, phases, masks[frame] if differ else None)

        spread = PointSpread.of_noise(np.delete(correlation.neighbours, first.axis).tolist())
        try:
            vessel = Vessel.find(read, frames, rough, first.steps, GUESSED, spread)
            wall = vessel.wall
            if wall.known.whole_voxels is None and wall.patches.mean(wall.guessed) > 0.75:
                return Verdict()
            if wall.spread.kind == "point":
                sums = {}
            else:
                sums = {
                    n: self._sum(vessel.profile(read(n), n), read(n), n, components) for n in frames
                }
        except NoWallError:
            return Verdict()
        doubted = sum(
            np.abs(each.position).sum() + np.abs(each.correction).sum() for each in sums.values()
        )
        if doubted > sum(np.abs(each.plain).sum() for each in sums.values()) / 2:
            return Verdict()  # so large a change is a failed fit, as in a vessel of two voxels
        surface = wall.surface
        fluid = (surface.share if sums else wall.lumen).sum()
        # The fluid that the mask lacks, spread evenly along the wall.
        beyond = (fluid - rough.sum()) * np.prod(surface.spacing) / surface.areas.sum()
        if differ or beyond < _INSIDE_THE_WALL * surface.cell:
            return Verdict(sums, True, float(wall.patches.mean(wall.seen, ~wall.is_open)))
        plain = np.array([np.nansum(read(n).velocity[:, rough], axis=1) for n in frames])
        whole = np.array([np.nansum(read(n).velocity[:, wall.lumen], axis=1) for n in frames])
        whole = np.array([sums[n].total for n in frames]) if sums else whole
        return Verdict(
            missed_share=float(np.abs(whole - plain).sum() / (np.abs(plain).sum() + 1e-30))
        )

    def _sum(
        self, profile: Profile, snapshot: Snapshot, frame: int, components: Components
    ) -> WallSum:
        mask, variance = self.regions[frame].sites[self.window], self._frames[frame][2]
        phase, wall = np.nan_to_num(snapshot.velocity), profile.wall
        is_open, surface = wall.known.opening, wall.surface
        shares = np.where(is_open, mask, surface.share) * np.isfinite(snapshot.velocity[0])
        shares.flat[profile.voxels] *= 1 - profile.modelled * (1 - _reliable(snapshot, profile))
        total, correction = _up_to_the_wall(profile, snapshot, shares)
        wider, wider_correction = _up_to_the_wall(profile.widened, snapshot, shares)
        level = self._frames[frame][1] / (np.median(self._frames[frame][1][wall.lumen]) or 1)
        outside = np.minimum(level, 1) * (mask & ~is_open & (surface.depth < -surface.cell))
        # A low venc's phase passes whole turns at the wall, so the high venc's profile serves.
        for sums, part in ((total, correction), (wider, wider_correction)):
            for fine, coarse, factor in components.dual_pairs:
                sums[fine] += factor * part[coarse] - part[fine]
                part[fine] = factor * part[coarse]
        slope = (wider - total) / (NUDGE * wall.surface.cell)
        moves = [wall.patches.mean(each.T, ~wall.is_open) for each in (wall.doubts, wall.noise)]
        own_error = self._own_errors.get(frame, 0 * phase)
        return WallSum(
            voxels=self.voxels[shares > 0],
            shares=shares[shares > 0],
            total=total,
            plain=phase[:, mask].sum(axis=1),
            correction=correction,
            position=np.outer(moves[0], slope),
            position_noise=np.sqrt(np.mean(moves[1] ** 2)) * np.abs(slope),
            smeared=_smeared(phase, own_error, shares * ~is_open, surface),
            unevenness=_unevenness(self._frames[frame][1], profile),
            leftover=np.sum(outside * phase, axis=(1, 2)),
            leftover_noise=np.sqrt(np.sum(outside**2 * variance, axis=(1, 2))),
        )


def _smeared(phase: Array, variance: Array, shares: Array, surface: Surface) -> Array:
    """``(component,)``: the std of a sum from a reconstruction's blur of the wall.

    ``variance`` ``(component, *sites)`` is the ``phase``'s reconstruction error. What voxels on the
    wall have beyond the core's comes from the edge. A penalty smooths that in the same way all
    along the wall, so it adds up with one sign, by the voxels' ``shares``. It is at most their own
    flow: a larger error, as in a voxel of mere aliasing, is no blur.
    """
    rim, core = shares * (np.abs(surface.depth) < surface.cell / 2), surface.depth > surface.cell
    on_rim, in_core = (np.tensordot(variance, w, 2) / max(w.sum(), 1e-30) for w in (rim, core))
    summed = rim.sum() * np.sqrt(excess_variance(np.sqrt(on_rim), in_core))
    return np.asarray(np.minimum(summed, np.abs(np.tensordot(phase, rim, 2))))


def _unevenness(magnitude: Array, profile: Profile) -> float:
    """The relative std of a ``magnitude`` in the core, but for noise, the coils' slope, and the
    wall's ringing, which an even fluid shows too."""
    depth = profile.wall.surface.depth / profile.wall.surface.cell
    core, beyond = depth >= 1, (depth > -2) & (depth < -1)
    if core.sum() <= 3:
        return 0.0
    ringing = np.zeros(depth.shape)
    ringing.flat[profile.voxels] = (profile.shells.sum(axis=1) - 1) * profile.is_walled
    contrast = np.median(magnitude[core]) - np.median(magnitude[beyond]) if beyond.any() else 0.0
    terms = np.column_stack([np.argwhere(core), core[core]])
    values = (magnitude - contrast * ringing)[core]
    rest = values - terms @ np.linalg.lstsq(terms, values)[0]
    return float(np.sqrt(excess_variance(rest.std(ddof=3), 1.0)) / max(values.mean(), 1))


def _reliable(snapshot: Snapshot, profile: Profile) -> Array:
    """How far each phase beside the wall counts. The profile stands in for a faint voxel."""
    return np.asarray(trust_in(snapshot).ravel()[profile.voxels])


def _up_to_the_wall(profile: Profile, snapshot: Snapshot, shares: Array) -> tuple[Array, Array]:
    """The module's sum and its second term, each ``(component,)``, for the sites' ``shares``."""
    fitted, near = profile.fit(snapshot.velocity, snapshot.phases), profile.voxels
    measured = np.nan_to_num(snapshot.velocity).reshape(len(snapshot.velocity), -1)
    own = shares.ravel()[near, None]
    weights = profile.modelled * ~profile.wall.known.opening.ravel()[near]
    # Beside the wall a phase is taken within half a turn of the profile's.
    turns = (weights > 0) @ (own * (fitted.predicted + fitted.rest - measured[:, near].T))
    correction = weights @ (fitted.model - own * fitted.predicted)
    return measured @ shares.ravel() + turns + correction, correction
