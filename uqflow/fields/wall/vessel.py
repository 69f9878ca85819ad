"""A vessel through the frames of a recording. They are read one at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy  # loads ndimage on first use

from uqflow.core.arrays import Array
from uqflow.fields.wall.edges import MAGNITUDE, EdgeFit, Picture
from uqflow.fields.wall.finding import REALISATIONS, Pictures, Wall, approach, find_wall, refine
from uqflow.fields.wall.patches import Patches
from uqflow.fields.wall.point_spread import PointSpread
from uqflow.fields.wall.profile import Phases, Profile, profile_shapes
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
    motion : the largest RMS distance of a frame's wall from the mean one, in cells; 0 if still.
    trust : see `Profile`.
    harmonic : how often the pulse that shapes the boundary layer repeats within the frames; None
        in a steady flow.
    stokes : that layer's thickness, if it is known.
    """

    wall: Wall
    motion: float
    trust: Array
    harmonic: float | None
    stokes: float | None = None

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
        wall, motion = find_wall(guess, pictures, guess_std, spread), guess_std * masks_differ
        if pictures.magnitude is not None and len(frames) > 1:
            distances = _distances(wall, pictures.magnitude, read, frames)
            motion = max(motion, float(distances.max()) * (distances.max() > _SLIGHT))
            if distances.max() > _LINEAR:
                # The mean of moving frames is blurred, so one frame shows the wall better.
                typical = read(frames[int(distances.argmin())])
                assert typical.phases is not None
                pictures = replace(pictures, magnitude=typical.phases.magnitude)
                wall = find_wall(wall.surface.rebuilt(), pictures, guess_std, spread)
                motion = float(_distances(wall, typical.phases.magnitude, read, frames).max())
                motion = max(motion, float(distances.max()))
        return cls(wall, motion, trust, harmonic)

    @cached_property
    def typical(self) -> Profile:
        return self._profile(self.wall, self.trust)

    def _profile(self, wall: Wall, trust: Array) -> Profile:
        stokes = self.stokes and self.stokes / wall.surface.cell
        return Profile(wall, profile_shapes(stokes, wall.spread.kind != "point"), trust)

    def profile(self, snapshot: Snapshot, frame: int) -> Profile:
        """The fit beside this frame's wall."""
        trust = _trust(snapshot) if snapshot.phases is None or self.motion else self.trust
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
        if is_far := self.motion > _LINEAR and pictures.magnitude is not None:
            patches = approach(patches, pictures, known)
        wall = refine(patches, pictures, known, 1 + is_far, draw=frame + 1)
        if snapshot.lumen is not None:
            return wall
        # Where this frame shows no wall, it has the typical wall's errors too.
        nearest, unseen = typical.patches.nearest_to(wall.patches), 1 - wall.seen
        doubts = np.hypot(wall.doubts, unseen * typical.doubts[:, nearest])
        noise = wall.noise + unseen * typical.noise[:, nearest]
        return replace(wall, doubts=np.copysign(doubts, wall.doubts), noise=noise)


def _trust(snapshot: Snapshot) -> Array:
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
        velocity, level = np.nan_to_num(snapshot.velocity), np.ones(())
        if snapshot.phases is not None:
            level = snapshot.phases.magnitude.values
            noise += snapshot.phases.magnitude.noise / len(frames)
        momentum, signal = momentum + level * velocity, signal + level / len(frames)
        counts += np.isfinite(snapshot.velocity).all(axis=0)
        curves.append(velocity.reshape(len(velocity), -1)[:, probes].ravel())
    momentum /= np.maximum(counts, 1)
    widths = (0, *(2 * guess.cell / guess.spacing))
    direction = scipy.ndimage.gaussian_filter(momentum * (guess.depth > 0), widths)
    along = np.sum(momentum * direction, axis=0) / (np.linalg.norm(direction, axis=0) + 1e-100)
    pictures = Pictures(flow=Picture(np.where(counts > 0, along, np.nan)))
    mean = Snapshot(np.where(counts > 0, momentum, np.nan))
    if snapshot.phases is not None:
        magnitude = Picture(signal, noise, len(frames))
        pictures = replace(pictures, magnitude=magnitude)
        mean = replace(mean, phases=replace(snapshot.phases, magnitude=magnitude))
    return pictures, _trust(mean), _harmonic(np.array(curves)), snapshot.lumen is not None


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
    for frame in frames:
        phases = read(frame).phases
        assert phases is not None
        # The change of the picture is linear in a small move, and needs no edge in the frame.
        change = phases.magnitude.values - reference.values
        shift, std = fit.change(mean, change.ravel()[fit.voxels], phases.magnitude.noise)
        chance = patches.mean((averaging @ (std[:, None] * unit).clip(-3, 3)) ** 2, shown)
        square = patches.mean((averaging @ shift.clip(-3, 3)) ** 2, shown) - chance.mean()
        distances.append(np.sqrt(square) if square > 5 * chance.std() else 0.0)
    return np.array(distances)
