"""What ``piv-pressure`` takes from the other methods, in SI."""

from dataclasses import dataclass, field

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.core.result import Level
from uqflow.uncertainty.measurand import BudgetLine


@dataclass(frozen=True)
class Origin:
    """What the step before knew about its own result.

    Attributes
    ----------
    kind : ``"mri-ut"``, ``"ptv-uq"`` or ``"table"``.
    provenance : that result's own input, hash and version.
    warnings : its warnings, each with its level.
    scales : relative errors that all velocities share, as budget lines. The key says what each
        scales: ``"velocity"`` alone, all ``"length"``, all ``"time"``, or the ``"voxel"`` size.
    not_covered : errors that it left out, in words.
    """

    kind: str
    provenance: dict[str, str] = field(default_factory=dict)
    warnings: tuple[tuple[str, Level], ...] = ()
    scales: tuple[tuple[str, BudgetLine], ...] = ()
    not_covered: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Scan:
    """Velocities on the voxels of an MRI scan. Fields are read one frame at a time.

    Attributes
    ----------
    axes : the rising coordinates x, y[, z] in metres.
    velocity, velocity_std : ``([frame,] component, [z,] y, x)`` in m/s; the std is the whole one.
    noise_std : the part of it that is random noise.
    blur_std : the part from partial volume, which the pressure's budget estimates in its own way.
    magnitude : shaped like ``velocity``, to find the lumen by if there is no ``fluid``.
    fluid : ``([frame,] [z,] y, x)``, true in the lumen.
    directions : each component's image axis, such as ``("x", "y", "-z")``.
    t, period : the frames' times, and the cycle's length if they are one; in s.
    venc : each component's in m/s. It tells a dual venc's finer component, and aliasing.
    mixing : ``(component, encoding)``, each component's phase as a sum of the encodings' phases.
        By default every component is taken against encoding 0.
    noise_examples : ``([frame,] draw, component, [z,] y, x)``, errors that noise might have made.
        They show how it is correlated.
    correlation_in_space, correlation_in_time : in their place, its correlation coefficients: over
        the lags ``([z,] y, x)`` with none at the centre, and over 0, 1, … frames, where the last
        holds for all longer lags. Without any of these the noise is white.
    error_examples : the same for other errors, by the name of their budget line. The mean square
        over the draws is the variance. Those without a frame axis are common to all frames, unless
        their name holds the word "noise".
    """

    axes: tuple[Array, ...]
    velocity: Sliceable
    velocity_std: Sliceable
    noise_std: Sliceable
    blur_std: Sliceable | None = None
    magnitude: Sliceable | None = None
    fluid: Sliceable | None = None
    directions: tuple[str, ...] | None = None
    t: Array | None = None
    period: float | None = None
    venc: Array | None = None
    mixing: Array | None = None
    noise_examples: Sliceable | None = None
    correlation_in_space: Array | None = None
    correlation_in_time: Array | None = None
    error_examples: dict[str, Sliceable] = field(default_factory=dict)
    origin: Origin = Origin("mri-ut")

    def __post_init__(self) -> None:
        shape = tuple(len(axis) for axis in reversed(self.axes))
        given = tuple(self.velocity.shape)
        if given[-len(shape) :] != shape or len(given) - len(shape) not in (1, 2):
            raise InputError(
                f"'velocity' has the shape {given}, but the axes call for ([frame,] component, "
                f"{', '.join(map(str, shape))}); make the two match."
            )

    @property
    def frames(self) -> int:
        return self.velocity.shape[0] if len(self.velocity.shape) > len(self.axes) + 1 else 1

    @property
    def components(self) -> int:
        return self.velocity.shape[-len(self.axes) - 1]

    def in_frame(self, values: Sliceable, frame: int, leading: int) -> Array:
        """One frame of a field that has ``leading`` axes between its frame and its space axes.

        The space axes come back in the engine's order, x, y[, z].
        """
        ndim = len(self.axes)
        one = np.asarray(values[frame] if len(values.shape) > ndim + leading else values[...])
        return one.transpose(*range(leading), *reversed(range(leading, leading + ndim)))


@dataclass(frozen=True, kw_only=True)
class Tracks:
    """Particles that a tracker followed from frame to frame, one per row.

    Attributes
    ----------
    frame, track : ``(n,)`` integers. A negative track is a particle that was not linked.
    position : ``(n, 3)``, in metres if ``has_unit``, and else in the settings' ``length_unit``.
    covariance : ``(n, 3, 3)`` of the position's random error, in that unit squared. None leaves it
        to the settings, or to be estimated.
    dt : the time between frames in s; None leaves it to the settings.
    start : the time of frame 0 in s.
    """

    frame: Array
    track: Array
    position: Array
    covariance: Array | None = None
    dt: float | None = None
    start: float = 0.0
    has_unit: bool = True
    origin: Origin = Origin("table")

    def __post_init__(self) -> None:
        count = len(self.frame)
        if self.position.shape != (count, 3) or self.track.shape != (count,):
            raise InputError("tracks need a frame, a track number and x, y, z for each particle.")
        if not np.isfinite(self.position).all():
            raise InputError("a position is NaN or infinite; leave such particles out.")
