"""The measurement's frames on the engine's grid, and the way back to the file's order."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.fields.grid import Flags, Floats, Grid
from uqflow.fields.vectors.bias import BIAS
from uqflow.fields.vectors.frame import Frame
from uqflow.piv.measurement import Measurement, step_of
from uqflow.uncertainty.field_error import FieldError
from uqflow.uncertainty.forms import Stored


@dataclass(frozen=True)
class _Maps:
    """Fields without frames, which all have the same ``axes``."""

    arrays: dict[str, Array]
    axes: tuple[str, ...]

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    def lazy(self, name: str) -> Array:
        return self.arrays[name]

    def dims(self, name: str) -> tuple[str, ...]:
        return self.axes


@dataclass(frozen=True)
class Recording:
    """Reads the frames of a ``measurement`` one at a time, onto the engine's grid.

    That grid has rising axes in the order x, y, z, whatever the file's order and directions;
    `as_stored` is the way back. ``velocity_std``, in m/s, replaces the measurement's own stds if it
    is given.
    """

    measurement: Measurement
    velocity_std: float | None = None

    @cached_property
    def grid(self) -> Grid:
        axes = self.measurement.axes.values()
        return Grid(
            tuple(len(axis) for axis in axes),
            tuple(abs(step_of(axis)) for axis in axes),
            tuple(float(min(axis[0], axis[-1])) for axis in axes),
        )

    @property
    def stated_stds(self) -> list[Sliceable | float | None]:
        names = self.measurement.components
        if self.velocity_std is not None:
            return [self.velocity_std] * len(names)
        return [self.measurement.std_of(name) for name in names]

    def with_bias(self, error: Floats) -> "Recording":
        """With a source of error that all frames share: ``error``, ``(component, node)`` in m/s."""
        names, arrays = self.measurement.components, {}
        for name, values in zip(names, error, strict=True):
            arrays[name] = arrays[f"{name}_bias"] = self.as_stored(values, self.grid)
        form = Stored({name: f"{name}_bias" for name in names})
        fields = _Maps(arrays, tuple(reversed(self.measurement.axes)))
        errors = {"errors": (FieldError(BIAS, form),), "error_fields": fields}
        return replace(self, measurement=replace(self.measurement, **errors))  # type: ignore[arg-type]

    def body(self, index: int) -> Flags:
        mask = self.measurement.mask
        return self._read(0 if mask is None else mask, index) != 0

    def frame(self, index: int, estimated_std: Floats | None = None) -> Frame:
        """Read frame ``index`` onto the grid. A vector is valid if it and its std are finite.

        ``estimated_std`` is ``(component, node)`` in m/s, and serves components that state no std.
        """
        components = self.measurement.components
        velocity = np.array([self._read(field, index) for field in components.values()], float)
        std = np.zeros_like(velocity) if estimated_std is None else estimated_std.copy()
        for component, stated in enumerate(self.stated_stds):
            if stated is not None:
                std[component] = self._read(stated, index)
        body = self.body(index)
        valid = np.isfinite(velocity).all(axis=0) & np.isfinite(std).all(axis=0) & ~body
        if (stress := self.stress(index)) is not None:
            valid &= np.isfinite(stress).all(axis=(0, 1))
        for name, values in zip(components, std, strict=True):
            if (values[valid] < 0).any():
                raise InputError(
                    f"'{name}_std' is negative ({values[valid].min():g}) in frame {index}; "
                    "give standard deviations, and mark an invalid vector with NaN."
                )
        return Frame(np.where(valid, velocity, 0), np.where(valid, std, 0), valid, body)

    def stress(self, index: int) -> Floats | None:
        """The Reynolds stresses of frame ``index``, ``(component, component, node)`` in m²/s².

        Returns None if the measurement has none. Those of a plane's third component are 0 unless
        given. Raises `InputError` if a normal stress is mostly negative, as it is with a factor of
        −ρ.
        """
        if not self.measurement.stresses:
            return None
        stress = np.zeros((3, 3, self.grid.size))
        for name, field in self.measurement.stresses.items():
            a, b = map("uvw".index, name)
            stress[a, b] = stress[b, a] = values = self._read(field, index)
            if (
                a == b
                and np.sum(values[np.isfinite(values)])
                < -np.abs(values[np.isfinite(values)]).sum() / 2
            ):
                raise InputError(
                    f"'{name}' is mostly negative; give the covariances of the fluctuations, "
                    "without a factor of −ρ."
                )
        count = len(self.measurement.components)
        return stress[:count, :count]

    def as_stored(self, field: Array, grid: Grid) -> Array:
        """A flat field on ``grid``, with the axes ordered and directed as in the measurement."""
        return np.flip(field.reshape(grid.shape), self._falling).T

    def stored_axes(self, grid: Grid) -> dict[str, Floats]:
        """The coordinates of `as_stored`."""
        return {
            name: axis if len(axis) == count else np.linspace(axis[0], axis[-1], count)
            for (name, axis), count in zip(self.measurement.axes.items(), grid.shape, strict=True)
        }

    @property
    def _falling(self) -> tuple[int, ...]:
        axes = self.measurement.axes.values()
        return tuple(number for number, axis in enumerate(axes) if step_of(axis) < 0)

    def on_grid(self, stored: Array) -> Array:
        """The inverse of `as_stored`, on the measured grid."""
        return np.flip(stored.T, self._falling).ravel()

    def _read(self, field: Sliceable | float, index: int) -> Array:
        return self.on_grid(self.measurement.in_frame(field, index))


class UnusableFrame(Exception):
    """One frame cannot be analysed; the message says why."""
