"""A vessel through the frames of a recording. They are read one at a time."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy  # loads ndimage on first use

from uqflow.core.arrays import Array
from uqflow.fields.wall.edges import MAGNITUDE, EdgeFit, Picture
from uqflow.fields.wall.finding import (
    REALISATIONS,
    Pictures,
    Wall,
    approach,
    find_wall,
    hidden_variance,
    refine,
)
from uqflow.fields.wall.patches import Patches
from uqflow.fields.wall.point_spread import PointSpread
from uqflow.fields.wall.profile import Phases, Profile, profile_shapes
from uqflow.fields.wall.sliding import Template, slid, slid_surface
from uqflow.fields.wall.surface import Surface

_PROBES = 32  # voxels whose velocity shows the pulse
_LINEAR = 0.3  # cells of RMS motion; a wall that moves less is followed in one pass
_SLIGHT = 0.03  # cells; motion below this is within the wall's own error
_TRUSTED_SNR = 3.0


@dataclass(frozen=True)
class Snapshot:
    """One frame in the box around a vessel.

    Attributes
    ----------
    velocity : ``(component, *voxels)``; NaN where it was not measured.
    phases : for MRI, how the velocity was encoded.
    lumen : a mask of the fluid, if it differs from frame to frame.
    """

    velocity: Array
    phases: Phases | None = None
    lumen: Array | None = None


@dataclass(frozen=True)
class Vessel:
    """The wall of all frames, and what is needed to fit each frame beside it.

    Attributes
    ----------
    wall : the one wall, or if it moves, that of a typical frame.
    motion : the largest RMS distance of a frame's wall from that one, in cells, but for
        moves by whole voxels; 0 if it is still.
    trust : see `Profile`.
    harmonic : how often the pulse that shapes the boundary layer repeats within the frames; None
        in a steady flow.
    stokes : that layer's thickness, if it is known.
    template : finds where the vessel is in a frame, if it moves by whole voxels.
    """

    wall: Wall
    motion: float
    trust: Array
    harmonic: float | None
    stokes: float | None = None
    template: Template | None = None

    @classmethod
    def find(
        cls,
        read: Callable[[int], Snapshot],
        frames: Sequence[int],
        lumen: Array,
        spacing: Array,
        guess_std: float,
        spread: PointSpread,
    ) -> Self:
        """From a rough mask of the ``lumen``, whose outline may be ``guess_std`` cells off.

        ``read(frame)`` gives each of the ``frames``. Raises `NoWallError` if there is no wall.
        """
        guess = Surface.of_mask(lumen, spacing, spread.cell(spacing))
        pictures, trust, harmonic, masks_differ = _survey(read, frames, guess)
        if pictures.magnitude is None or len(frames) == 1:
            wall = find_wall(guess, pictures, guess_std, spread)
            return cls(wall, guess_std * masks_differ, trust, harmonic)
        # The mean of frames that move is blurred, so those that are most alike give the wall.
        template = Template(guess, pictures.magnitude.values)
        moves = {frame: template.slide(_magnitude(read(frame)).values) for frame in frames}
        usual, alike = Counter(moves.values()).most_common(1)[0][0], frames
        if slides := len(set(moves.values())) > 1:
            alike = [frame for frame in frames if moves[frame] == usual]
            guess = slid_surface(guess, usual)
            pictures = _survey(read, alike, guess)[0]
        wall = find_wall(guess, pictures, guess_std, spread)
        assert pictures.magnitude is not None
        distances = _distances(wall, pictures.magnitude, read, alike)
        motion = float(distances.max()) * (distances.max() > _SLIGHT)
        if motion > _LINEAR or masks_differ:
            typical = _magnitude(read(alike[int(distances.argmin())]))
            wall = find_wall(guess, replace(pictures, magnitude=typical), guess_std, spread)
        motion = max(motion, guess_std * masks_differ, 1.0 * slides)
        return cls(
            wall,
            motion,
            trust,
            harmonic,
            template=Template(wall.surface, pictures.magnitude.values) if slides else None,
        )

    @cached_property
    def typical(self) -> Profile:
        return self._profile(self.wall, self.trust)

    def _profile(self, wall: Wall, trust: Array) -> Profile:
        stokes = self.stokes and self.stokes / wall.surface.cell
        return Profile(wall, profile_shapes(stokes, wall.spread.kind != "point"), trust)

    def profile(self, snapshot: Snapshot, frame: int) -> Profile:
        """The fit beside this frame's wall."""
        trust = trust_in(snapshot) if snapshot.phases is None or self.motion else self.trust
        if self.motion:
            return self._profile(self._wall_in(snapshot, frame), trust)
        return (
            self.typical if np.array_equal(trust, self.trust) else self._profile(self.wall, trust)
        )

    def _wall_in(self, snapshot: Snapshot, frame: int) -> Wall:
        """The typical wall is the guess, and the motion its std, unless the frame has a mask."""
        typical, surface = self.wall, self.wall.surface
        pictures = Pictures(None if snapshot.phases is None else snapshot.phases.magnitude)
        known, patches = (
            replace(typical.known, guess=surface, guess_std=self.motion),
            typical.patches,
        )
        if snapshot.lumen is not None:
            guess = Surface.of_mask(snapshot.lumen, surface.spacing, surface.cell)
            known, patches = replace(typical.known, guess=guess), Patches(guess)
        elif self.template is not None and any(
            move := self.template.slide(_magnitude(snapshot).values)
        ):
            guess = slid_surface(surface, move)
            known = replace(known, guess=guess, opening=slid(known.opening, move))
            patches = Patches(guess)
        if is_far := self.motion > _LINEAR and pictures.magnitude is not None:
            patches = approach(patches, pictures, known)
        wall = refine(patches, pictures, known, 1 + is_far, draw=frame + 1)
        if snapshot.lumen is not None:
            return wall
        # Where this frame shows no wall, it has the typical wall's errors too.
        nearest, unseen = typical.patches.nearest_to(wall.patches), wall.guessed
        doubts = np.hypot(wall.doubts, unseen * typical.doubts[:, nearest])
        noise = wall.noise + unseen * typical.noise[:, nearest]
        return replace(wall, doubts=np.copysign(doubts, wall.doubts), noise=noise)


def _magnitude(snapshot: Snapshot) -> Picture:
    assert snapshot.phases is not None
    return snapshot.phases.magnitude


def trust_in(snapshot: Snapshot) -> Array:
    """A phase counts fully from three noise stds of signal on."""
    measured = np.asarray(np.isfinite(snapshot.velocity).all(axis=0), float)
    if snapshot.phases is None or not snapshot.phases.magnitude.noise:
        return measured
    magnitude = snapshot.phases.magnitude
    return measured * np.minimum(magnitude.values / (_TRUSTED_SNR * magnitude.noise), 1) ** 2


def _survey(
    read: Callable[[int], Snapshot], frames: Sequence[int], guess: Surface
) -> tuple[Pictures, Array, float | None, bool]:
    """The mean pictures, the trust, the pulse's harmonic, and whether the frames have masks."""
    deep = np.flatnonzero(guess.depth > min(guess.depth.max() / 2, 2 * guess.cell))
    probes, curves = deep[:: max(len(deep) // _PROBES, 1)], []
    momentum: Array = np.zeros(())
    counts, signal, noise = np.zeros(guess.depth.shape), np.zeros(guess.depth.shape), 0.0
    for frame in frames:
        snapshot = read(frame)
        velocity, level = np.nan_to_num(snapshot.velocity), np.ones(counts.shape)
        if snapshot.phases is not None:
            level = snapshot.phases.magnitude.values
            noise += snapshot.phases.magnitude.noise / len(frames)
        signal += level / len(frames)
        # Where inflow brightens some frames, their phase is the less noisy.
        weight = np.mean(level.ravel()[deep] ** 2) + 1e-100
        momentum = momentum + weight * _fluid_share(level, guess) * velocity
        counts += weight * np.isfinite(snapshot.velocity).all(axis=0)
        curves.append(velocity.reshape(len(velocity), -1)[:, probes].ravel())
    momentum /= np.maximum(counts, 1e-200)
    widths = (0, *(2 * guess.cell / guess.spacing))
    direction = scipy.ndimage.gaussian_filter(momentum * (guess.depth > 0), widths)
    along = np.sum(momentum * direction, axis=0) / (np.linalg.norm(direction, axis=0) + 1e-100)
    pictures = Pictures(flow=Picture(np.where(counts > 0, along, np.nan)))
    mean = Snapshot(np.where(counts > 0, momentum, np.nan))
    if snapshot.phases is not None:
        magnitude = Picture(signal, noise, len(frames))
        pictures = replace(pictures, magnitude=magnitude)
        mean = replace(mean, phases=replace(snapshot.phases, magnitude=magnitude))
    return pictures, trust_in(mean), _harmonic(np.array(curves)), snapshot.lumen is not None


def _fluid_share(magnitude: Array, guess: Surface) -> Array:
    """The ``magnitude`` over that of the fluid beside the wall, up to 1. Times the velocity it is
    the blurred velocity, however much brighter the core is."""
    inside, rim = guess.depth > 0, np.abs(guess.depth / guess.cell - 0.75) < 0.5
    level = max(np.median(magnitude[rim if rim.any() else inside]), magnitude[inside].max() / 3)
    return np.asarray(np.minimum(magnitude / (level or 1), 1))


def _harmonic(curves: Array) -> float | None:
    """The mean harmonic of velocities ``(frame, probe)``, weighted by the square of the wall shear
    that each gives, which is its power times its frequency. None unless they pulse by a tenth."""
    power = np.sum(np.abs(np.fft.rfft(curves, axis=0)) ** 2, axis=1)
    steady, lines = power[0], power[1:]
    if len(lines) >= 4:  # noise and turbulence are a floor under the lines
        lines = np.maximum(lines - 2 * np.quantile(lines, 0.25), 0)
    if 2 * lines.sum() <= 0.1**2 * steady:
        return None
    orders = np.arange(1, len(lines) + 1)
    weights = np.where(lines > 0.02 * lines.max(), lines, 0) * orders
    return float(weights @ orders / weights.sum())


def _distances(
    wall: Wall, reference: Picture, read: Callable[[int], Snapshot], frames: Sequence[int]
) -> Array:
    """``(frame,)``: the RMS distance in cells of each frame's edge from that of the ``reference``,
    if its square is five stds beyond what noise makes; that has a long tail."""
    patches, measured = wall.patches, np.isfinite(reference.values)
    spread = PointSpread() if wall.spread.kind == "point" else wall.spread
    fit = EdgeFit(MAGNITUDE, patches, wall.view, spread, measured)
    mean = fit.edge(reference)
    averaging = patches.averaging(mean.precision > 0)
    white = np.random.default_rng(0).standard_normal((len(fit.voxels), REALISATIONS))
    shown, distances = (mean.precision > 0) & ~wall.is_open, []
    unit = fit.noise(replace(mean, gains=np.ones(len(patches))), white)[0]
    # A dark rim that comes and goes with the flow looks like a vessel that narrows and widens.
    hidden = 3 * np.sqrt(max(hidden_variance("magnitude", mean, patches), 4 * wall.known.hidden))
    for frame in frames:
        magnitude = _magnitude(read(frame))
        # The change of the picture is linear in a small move, and needs no edge in the frame.
        change = magnitude.values - reference.values
        shift, std = fit.change(mean, change.ravel()[fit.voxels], magnitude.noise)
        chance = patches.mean((averaging @ (std[:, None] * unit).clip(-3, 3)) ** 2, shown)
        shift = averaging @ shift.clip(-3, 3)
        common = patches.mean(shift, shown)
        shift -= np.clip(common, -hidden, hidden)
        square = patches.mean(shift**2, shown) - chance.mean()
        distances.append(np.sqrt(square) if square > 5 * chance.std() else 0.0)
    return np.array(distances)
