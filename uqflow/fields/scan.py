"""The velocities that an MRI scan gave, as the input of a further step."""

from dataclasses import dataclass, field

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.fields.grid import AXIS_NAMES, Floats, Indices
from uqflow.fields.origin import Origin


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
    origin: Origin = field(default_factory=lambda: Origin("mri-ut"))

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


def match_directions(scan: Scan, directions: tuple[str, ...] | None) -> tuple[Indices, Floats]:
    """For each axis of the image, the component that runs along it, and that component's sign.

    Of a dual venc the lower counts. Raises `InputError` if the directions are unknown, or an axis
    has no component.
    """
    needed = AXIS_NAMES[: len(scan.axes)]
    if directions is None:
        raise InputError(
            f"it does not say along which axes its {scan.components} components point; give "
            "--directions, such as x,y,z or y,x,-z."
        )
    if len(directions) != scan.components:
        raise InputError(
            f"--directions names {len(directions)} components, but it has {scan.components}; "
            "give one for each."
        )
    along = [direction[-1] for direction in directions]
    if absent := [axis for axis in needed if axis not in along]:
        raise InputError(
            f"it has no velocity along {' and '.join(absent)}. The pressure gradient needs the "
            f"velocity along every axis of the image; encode {', '.join(needed)}."
        )
    finest_first = range(len(along)) if scan.venc is None else np.argsort(scan.venc, kind="stable")
    components = np.array([next(c for c in finest_first if along[c] == axis) for axis in needed])
    return components, np.array([-1.0 if directions[c][0] == "-" else 1.0 for c in components])
