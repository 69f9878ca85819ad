"""Stacks the frames of a recording in a scratch file, and checks that they share one grid."""

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.formats.disk.lazy import Spool, raw_array
from uqflow.formats.importers.piv.field import STDS, Field
from uqflow.piv.measurement import STRESSES


class Series:
    """The frames appended so far. Only the first stays in memory.

    Attributes
    ----------
    times, numbers : each frame's time in seconds and its number, or None.
    frames_with_vectors : how many frames have any valid vector.
    frames_without : by the name of a std or stress, how many of those frames have no value of it.
    always_missing : ``([z,] y, x)``, true where no frame has a vector.
    """

    def __init__(self, first: Field) -> None:
        self.first = first
        self.times: list[float | None] = []
        self.numbers: list[float | None] = []
        self.frames_with_vectors = 0
        self.frames_without = dict.fromkeys(
            [name for name in (*STDS, *STRESSES) if name in first.values], 0
        )
        self.shape = first.values["u"].shape
        self.always_missing = np.ones(self.shape, bool)
        self._types = {name: array.dtype for name, array in first.values.items()} | {
            "body": np.dtype(bool)
        }
        self._spools = {name: Spool() for name in self._types}
        self._first_body = self._body_of(first)
        self._body_moves = False

    def _body_of(self, field: Field) -> Array:
        return np.zeros(self.shape, bool) if field.body is None else field.body

    def append(self, field: Field) -> None:
        """Write a frame in SI to the scratch files, and update what is known of all frames."""
        field = self._aligned(field)
        for name, array in (field.values | {"body": self._body_of(field)}).items():
            self._spools[name].append(np.asarray(array, self._types[name]).tobytes())
        self.times.append(field.time)
        self.numbers.append(field.number)
        if np.isfinite(field.values["u"]).any():
            self.frames_with_vectors += 1
            for name in self.frames_without:
                self.frames_without[name] += not np.isfinite(field.values[name]).any()
        self.always_missing &= np.isnan(field.values["u"])
        self._body_moves |= not np.array_equal(self._body_of(field), self._first_body)

    def _aligned(self, field: Field) -> Field:
        """The field, flipped so that its axes run as the first frame's do. Another grid, or other
        quantities, are refused.
        """
        first = self.first
        if field.values.keys() != first.values.keys():
            raise InputError(
                f"{field.origin} holds {', '.join(field.values)}, but {first.origin} holds "
                f"{', '.join(first.values)}; import one recording at a time."
            )
        for number, (name, axis) in enumerate(first.axes.items()):
            own = field.axes.get(name, axis[:0])
            if len(own) == len(axis) > 1 and (own[1] - own[0]) * (axis[1] - axis[0]) < 0:
                own = own[::-1]
                field.values = {
                    key: np.flip(array, -1 - number) for key, array in field.values.items()
                }
                field.body = None if field.body is None else np.flip(field.body, -1 - number)
            tolerance = 0.05 * np.ptp(axis) / len(axis)
            if (
                field.axes.keys() != first.axes.keys()
                or len(own) != len(axis)
                or np.abs(own - axis).max() > tolerance
            ):
                raise InputError(
                    f"{field.origin} has another grid than {first.origin} ({len(own)} against "
                    f"{len(axis)} nodes in {name}); one is cut off, or they are not one recording."
                )
        return field

    def array(self, name: str) -> Sliceable:
        """One quantity in all frames, ``([t,] [z,] y, x)``, read on demand. A single frame has no
        time axis.
        """
        frames = (len(self.times),) if len(self.times) > 1 else ()
        return raw_array(self._spools[name], 0, (*frames, *self.shape), self._types[name])

    def body(self) -> Sliceable:
        """The mask of solid nodes: one field if it never changes, else one per frame."""
        return self.array("body") if self._body_moves else self._first_body
