"""The velocities that an MRI scan gave, as the input of a further step."""

from dataclasses import dataclass, field

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.fields.grid import AXIS_NAMES, Floats, Indices
from uqflow.fields.origin import Origin
from uqflow.uncertainty.field_error import FieldError

STRESSES = ("uu", "uv", "uw", "vv", "vw", "ww")
_ATTRIBUTES = {
    "velocity": "velocity",
    "velocity_std": "velocity_std",
    "velocity_noise_std": "noise_std",
}


@dataclass(frozen=True, kw_only=True)
class Scan:
    """Velocities on the voxels of an MRI scan. Fields are read one frame at a time.

    Attributes
    ----------
    axes : the rising coordinates x, y[, z] in metres.
    velocity, velocity_std : ``([frame,] component, [z,] y, x)`` in m/s; the std is the whole one.
    noise_std : the part of it that is random noise.
    errors : the velocity's error sources. The scan itself is the `Fields` that their forms read.
    stored : the further arrays that those need, each with the names of its axes.
    stress_errors : the error sources of the Reynolds stresses, which are among those arrays.
    magnitude : shaped like ``velocity``, to find the lumen by if there is no ``fluid``.
    fluid : ``([frame,] [z,] y, x)``, true in the lumen.
    directions : each component's image axis, such as ``("x", "y", "-z")``.
    t, period : the frames' times, and the cycle's length if they are one; in s.
    venc : each component's in m/s. It tells a dual venc's finer component, and aliasing.
    """

    axes: tuple[Array, ...]
    velocity: Sliceable
    velocity_std: Sliceable
    noise_std: Sliceable
    errors: tuple[FieldError, ...]
    stored: dict[str, tuple[Sliceable, tuple[str, ...]]] = field(default_factory=dict)
    stress_errors: tuple[FieldError, ...] = ()
    magnitude: Sliceable | None = None
    fluid: Sliceable | None = None
    directions: tuple[str, ...] | None = None
    t: Array | None = None
    period: float | None = None
    venc: Array | None = None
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

    def lazy(self, name: str) -> Sliceable:
        """An array by the name that it has in a result of ``mri-ut``."""
        return getattr(self, _ATTRIBUTES[name]) if name in _ATTRIBUTES else self.stored[name][0]

    def dims(self, name: str) -> tuple[str, ...]:
        if name not in _ATTRIBUTES:
            return self.stored[name][1]
        return ("frame", "component", *"zyx"[-len(self.axes) :])[-len(self.lazy(name).shape) :]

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
