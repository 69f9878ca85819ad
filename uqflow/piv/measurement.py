"""Velocity fields as measured, checked."""

from dataclasses import dataclass

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.uncertainty.field_error import FieldError, Fields

FEWEST_NODES = 3
# Coordinates may lie this share of a step off an even grid: text files round them.
EVENNESS = 0.02
STRESSES = ("uu", "uv", "vv", "uw", "vw", "ww")


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """PIV vectors on an even grid, in SI.

    Attributes
    ----------
    x, y, z, t : 1-D and evenly spaced, rising or falling. Without ``z`` the field is a plane.
    u, v, w : ``([t,] [z,] y, x)``, along rising x, y and z. NaN is a missing vector.
        They are read one frame at a time.
    u_std, v_std, w_std : standard uncertainties: a number or a field, for all frames or each.
    mask : true inside a body; one field, or one per frame.
    density : may be left to the settings.
    window_overlap : the share of an interrogation window that its neighbour covers.
    notes : warnings from reading the file, which the result repeats.
    uu, uv, vv, uw, vw, ww : covariances of the fluctuations in m²/s², one field or one per frame.
        With them ``u``, ``v`` and ``w`` are means, and ``u_std`` is the noise left in the mean.
    snapshots : the number of independent snapshots behind those means.
    noise_correlation : that of the noise at lags of 1, 2, … nodes along each axis, if it is known.
        It takes the place of the one that ``window_overlap`` implies.
    errors, error_fields : the vectors' error sources beside the noise, of the forms `Noise` and
        `Stored`, and the arrays that those read. A result of ``piv-uq`` has them.

    Examples
    --------
    >>> x, y = np.arange(4) * 1e-3, np.arange(3) * 1e-3
    >>> Measurement(x=x, y=y, u=np.ones((3, 4)), v=np.zeros((3, 4)), density=1.2).kind
    'planar'
    """

    x: Array
    y: Array
    u: Sliceable
    v: Sliceable
    z: Array | None = None
    t: Array | None = None
    w: Sliceable | None = None
    u_std: Sliceable | float | None = None
    v_std: Sliceable | float | None = None
    w_std: Sliceable | float | None = None
    mask: Sliceable | None = None
    density: float | None = None
    kinematic_viscosity: float = 0.0
    window_overlap: float = 0.0
    notes: tuple[str, ...] = ()
    uu: Sliceable | None = None
    uv: Sliceable | None = None
    vv: Sliceable | None = None
    uw: Sliceable | None = None
    vw: Sliceable | None = None
    ww: Sliceable | None = None
    snapshots: int | None = None
    noise_correlation: tuple[float, ...] | None = None
    errors: tuple[FieldError, ...] = ()
    error_fields: Fields | None = None

    def __post_init__(self) -> None:
        for name, axis in self.axes.items():
            _check_axis(name, axis, FEWEST_NODES)
        self._check_velocity()
        self._check_time()
        for name in "uvw":
            self._check_std(name)
        if self.mask is not None:
            self._check_field_shape("mask", self.mask)
        self._check_stresses()
        self._check_constants()

    @property
    def axes(self) -> dict[str, Array]:
        """The coordinates in the order x, y, z."""
        named = {"x": self.x, "y": self.y, "z": self.z}
        return {name: np.asarray(axis, float) for name, axis in named.items() if axis is not None}

    @property
    def components(self) -> dict[str, Sliceable]:
        named = {"u": self.u, "v": self.v, "w": self.w}
        return {name: field for name, field in named.items() if field is not None}

    @property
    def stresses(self) -> dict[str, Sliceable]:
        """The Reynolds stresses that are given, by name."""
        return {name: field for name in STRESSES if (field := getattr(self, name)) is not None}

    @property
    def field_shape(self) -> tuple[int, ...]:
        """``([z,] y, x)``."""
        return tuple(len(axis) for axis in reversed(self.axes.values()))

    @property
    def has_frames(self) -> bool:
        return len(self.u.shape) > len(self.axes)

    @property
    def frames(self) -> int:
        return self.u.shape[0] if self.has_frames else 1

    @property
    def kind(self) -> str:
        return "volumetric" if self.z is not None else "planar" if self.w is None else "stereo"

    def std_of(self, component: str) -> Sliceable | float | None:
        stated: Sliceable | float | None = getattr(self, f"{component}_std")
        return stated

    def in_frame(self, field: Sliceable | float, frame: int) -> Array:
        """One frame, ``([z,] y, x)``, of a number, a field or a series of fields."""
        if isinstance(field, int | float):
            return np.full(self.field_shape, field)
        is_series = len(field.shape) > len(self.axes) or len(field.shape) == 1
        values = field[frame] if is_series else field[...]
        return np.broadcast_to(values, self.field_shape)

    def _check_velocity(self) -> None:
        shape = tuple(self.u.shape)
        if self.field_shape not in (shape, shape[1:]):
            order = ", ".join(reversed(self.axes))
            backwards = self.field_shape[::-1] in (shape, shape[1:], shape[:-1])
            raise InputError(
                f"'u' has the shape {shape}, but the coordinates call for ([t,] {order}) with "
                f"({order}) = {self.field_shape}; "
                + ("transpose the fields." if backwards else "make the two match.")
            )
        if 0 in shape:
            raise InputError("'u' holds no frames; write at least one.")
        if self.z is not None and self.w is None:
            raise InputError("a volume needs all three components; add 'w', or drop 'z'.")
        for name, field in self.components.items():
            if tuple(field.shape) != shape:
                raise InputError(
                    f"'{name}' has the shape {tuple(field.shape)}, but 'u' has {shape}; "
                    "give all components one shape."
                )
            if np.dtype(field.dtype).kind not in "fiu":
                raise InputError(f"'{name}' holds {field.dtype}; store it as real numbers.")

    def _check_time(self) -> None:
        if self.t is None:
            return
        _check_axis("t", np.asarray(self.t, float), 1)
        if len(self.t) != self.frames:
            raise InputError(
                f"'t' has {len(self.t)} values, but the shape {tuple(self.u.shape)} of 'u' holds "
                f"{self.frames} frame(s); give one time per frame."
            )

    def _check_std(self, name: str) -> None:
        std = self.std_of(name)
        if std is None:
            return
        if name not in self.components:
            raise InputError(f"there is '{name}_std' but no '{name}'; add it, or drop the std.")
        if not isinstance(std, int | float) and std.shape:
            if tuple(std.shape) not in ((self.frames,), (self.frames,) + (1,) * len(self.axes)):
                self._check_field_shape(f"{name}_std", std)
        elif not 0 <= (value := float(np.asarray(self.in_frame(std, 0)).flat[0])) < np.inf:
            cause = "negative" if value < 0 else "not finite"
            raise InputError(f"'{name}_std' is {cause} ({value:g}); give a standard deviation.")

    def _check_stresses(self) -> None:
        for name, field in self.stresses.items():
            self._check_field_shape(name, field)
            if np.dtype(field.dtype).kind not in "fiu":
                raise InputError(f"'{name}' holds {field.dtype}; store it as real numbers.")
        needed = STRESSES[: 3 if self.z is None else 6]
        if self.stresses and (absent := [name for name in needed if name not in self.stresses]):
            raise InputError(
                f"the Reynolds stresses lack {', '.join(map(repr, absent))}; the mean pressure "
                f"needs all of {', '.join(needed)}."
            )
        count = self.snapshots
        if count is not None and not (2 <= count < np.inf and count == int(count)):
            raise InputError(f"'snapshots' is {count:g}; give a whole number, 2 or more.")

    def _check_field_shape(self, name: str, field: Sliceable) -> None:
        if tuple(field.shape) not in (self.field_shape, tuple(self.u.shape)):
            raise InputError(
                f"'{name}' has the shape {tuple(field.shape)}, but 'u' has {tuple(self.u.shape)}; "
                "give one field, or one per frame."
            )

    def _check_constants(self) -> None:
        if self.density is not None and not 0 < self.density < np.inf:
            raise InputError(f"'density' is {self.density:g}; give a positive one, in kg/m³.")
        if not 0 <= self.kinematic_viscosity < np.inf:
            raise InputError(
                f"'kinematic_viscosity' is {self.kinematic_viscosity:g}; give 0 or more, in m²/s."
            )
        if not 0 <= self.window_overlap <= 0.95:
            raise InputError(
                f"'window_overlap' is {self.window_overlap:g}; give a fraction from 0 to 0.95, "
                "such as 0.75."
            )


def step_of(axis: Array) -> float:
    """The signed spacing of an even axis."""
    return (float(axis[-1]) - float(axis[0])) / (len(axis) - 1)


def _check_axis(name: str, axis: Array, fewest: int) -> None:
    if axis.ndim != 1:
        raise InputError(f"'{name}' has the shape {axis.shape}; store it as a 1-D list.")
    if len(axis) < fewest:
        cure = "drop 'z' for a plane" if name == "z" else "give a larger field"
        raise InputError(f"'{name}' has {len(axis)} value(s), and {fewest} are needed; {cure}.")
    if not np.isfinite(axis).all():
        raise InputError(f"'{name}' holds NaN or infinity; give every coordinate.")
    if len(axis) == 1:
        return
    step, steps = step_of(axis), np.diff(axis)
    offset = np.abs(axis - axis[0] - step * np.arange(len(axis))).max()
    if step == 0 or offset > EVENNESS * abs(step):
        cure = "fill dropped frames with NaN" if name == "t" else "resample onto an even grid"
        raise InputError(
            f"'{name}' is not evenly spaced (uneven steps from {steps.min():g} to "
            f"{steps.max():g}); {cure}."
        )
