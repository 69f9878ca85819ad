"""Any source's velocities on a grid, along x, y and z, with realisations of their errors."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.derive.settings import DeriveSettings
from uqflow.fields.grid import Flags, Grid
from uqflow.fields.vectors.frame import Frame
from uqflow.fields.vectors.outliers import find_outliers
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.field_error import SPACE_AXES, Batch, FieldError, Part
from uqflow.uncertainty.propagation import frame_count
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import Uncertain

Region = tuple[slice, ...]

_ALONG = {"x": "u", "y": "v", "z": "w"}
_TRACKS = ("ptv-uq", "table")
_VALUES_PER_BATCH = 2**21
# The realisations of a frame fall from the most to the fewest as nodes × realisations passes this.
_AFFORDABLE, _MOST_SAMPLES, _FEWEST_SAMPLES = 2**19, 200, 16


@dataclass(frozen=True)
class Component:
    """Where the source keeps one velocity component: a field, the index on its axis ``component``
    if it has one, and the sign that makes it point along the rising coordinate."""

    field: str
    index: int | None = None
    sign: float = 1.0

    def of(self, values: Array, leading: int = 0) -> Array:
        chosen = values if self.index is None else values[(slice(None),) * leading + (self.index,)]
        return chosen if self.sign > 0 else -chosen


@dataclass(frozen=True)
class Flow:
    """The velocities of a ``source``, whose ``errors`` cover them. One frame is read at a time.

    Fields are ``(component, [z,] y, x)`` in m/s, with the nodes in the source's order. A ``region``
    has a slice for each space axis.

    Attributes
    ----------
    components : those that were measured, of ``"u"``, ``"v"`` and ``"w"`` in this order.
    frames : the chosen frames of the source.
    times : of all the source's frames in s, if it has any.
    """

    source: Result
    settings: DeriveSettings
    components: dict[str, Component]
    frames: range
    times: Array | None

    @classmethod
    def of(cls, source: Result, settings: DeriveSettings) -> "Flow":
        if "x" not in source:
            raise InputError("the scan has no voxel size; run mri-ut again with --pixel-size.")
        if "velocity" in source:
            components = _scan_components(source, settings)
        else:
            components = {name: Component(name) for name in "uvw" if name in source}
        count = frame_count(source, next(iter(components.values())).field) or 1
        times = source.get("t")
        if times is None and settings.dt:
            times = settings.dt * np.arange(count)
        return cls(source, settings, components, settings.frame_range(count), times)

    @property
    def _fields(self) -> list[str]:
        return list(dict.fromkeys(each.field for each in self.components.values()))

    @cached_property
    def axes(self) -> dict[str, Array]:
        """The coordinates in m, in the order of a field's axes: [z,] y, x. They may fall."""
        dims = self.source.dims(self._fields[0])
        return {dim: self.source[dim] for dim in dims if dim in SPACE_AXES}

    @cached_property
    def grid(self) -> Grid:
        """With the axes in that order, and a negative spacing where the coordinate falls."""
        axes = self.axes.values()
        steps = [float(axis[-1] - axis[0]) / max(len(axis) - 1, 1) for axis in axes]
        return Grid(tuple(map(len, axes)), tuple(steps), tuple(float(axis[0]) for axis in axes))

    @property
    def has_frames(self) -> bool:
        return frame_count(self.source, self._fields[0]) is not None

    @property
    def cycle(self) -> float | None:
        """The period in s, if the frames are the phases of one averaged cycle, as in a cine."""
        return self.source.findings.get("period")

    @property
    def is_filtered(self) -> bool:
        """Whether the velocity is a fit or a prior's posterior mean. Its error is then what was
        smoothed away, and not noise that was added, so it raises no square."""
        fitted = self.source.method == "derive" or self.source.findings.get("source") in _TRACKS
        return fitted or self.source.settings.get("prior", "none") not in ("none", None)

    @cached_property
    def errors(self) -> list[FieldError]:
        """The sources that reach the velocity or the scale of the coordinates."""
        reached = {*self._fields, "x"}
        return [error for error in self.source.errors if reached & set(error.form.names)]

    @property
    def samples(self) -> int:
        """The realisations of each random source, for a quantity of whole frames."""
        return int(np.clip(_AFFORDABLE // self.grid.size, _FEWEST_SAMPLES, _MOST_SAMPLES))

    def velocity(self, frame: int, region: Region = ()) -> Array:
        """NaN outside the fluid, and where a bare PIV vector is an outlier."""
        read = {name: Part(frame, region).read(self.source, name) for name in self._fields}
        values = np.array([each.of(read[each.field]) for each in self.components.values()], float)
        known = np.isfinite(values).all(axis=0)
        if "fluid" in self.source:
            known &= Part(frame, region).read(self.source, "fluid") != 0
        if self.source.method == "vectors" and self.settings.outlier_test:
            known &= ~self._outliers(frame, region, np.where(known, values, 0), known)
        return np.where(known, values, np.nan)

    def _outliers(self, frame: int, region: Region, velocity: Array, known: Flags) -> Flags:
        std = np.sqrt(sum(self.variance(error, frame, region) for error in self.errors))
        velocity, std = (each.reshape(len(velocity), -1) for each in (velocity, std))
        vectors = Frame(velocity, std, known.ravel(), ~known.ravel())
        return find_outliers(replace(self.grid, shape=known.shape), vectors).reshape(known.shape)

    def variance(self, error: FieldError, frame: int, region: Region = ()) -> Array:
        """That which one source gives the velocity, in m²/s²."""
        part = Part(frame, region)
        variances = {
            name: np.broadcast_to(
                error.form.variance(self.source, name, part) if name in error.form.names else 0.0,
                part.shape(self.source, name),
            )
            for name in self._fields
        }
        return np.abs([each.of(variances[each.field]) for each in self.components.values()])

    def batches(
        self, error: FieldError, frame: int, samples: int, region: Region = ()
    ) -> Iterator[Array]:
        """One source's realisations ``(realisation, component, …)``, in batches of bounded size.

        A random source gives ``samples`` of them. Realisation r belongs together over all frames.
        They ignore ``--seed``, since the bias that they measure goes into the values.
        """
        part, names = Part(frame, region), [n for n in self._fields if n in error.form.names]
        numbers = range(self.count(error) or samples)
        shapes = {name: part.shape(self.source, name) for name in self._fields}
        step = max(1, _VALUES_PER_BATCH // sum(map(math.prod, shapes.values())))
        for start in numbers[::step]:
            batch = Batch(error.source, numbers[start : start + step], part)
            made = error.form.realise(self.source, names, batch) if names else {}
            for name in shapes.keys() - made.keys():
                made[name] = np.zeros((len(batch.numbers), *shapes[name]), np.float32)
            yield np.stack([each.of(made[each.field], 1) for each in self.components.values()], 1)

    def count(self, error: FieldError) -> int | None:
        """How many realisations make a source's variance exact; None if they are random."""
        return error.form.count(self.source, error.source)

    def uncertain(self, frame: int, samples: int, region: Region = ()) -> Uncertain:
        """The `velocity` with all its realisations. The effects are in the order of `errors`."""
        effects = (
            Effect.of(
                error.source,
                np.concatenate(list(self.batches(error, frame, samples, region))),
                sampled=self.count(error) is None,
            )
            for error in self.errors
        )
        return Uncertain(self.velocity(frame, region), tuple(effects))

    def stretch(self, source: Source) -> float:
        """The relative error of all lengths that goes with a source's one realisation, or 0.

        A wrong magnification scales the velocities and the distances alike, so it leaves a
        gradient as it is.
        """
        for error in self.errors:
            if error.source == source and "x" in error.form.names:
                shift = error.form.realise(self.source, ["x"], Batch(source, range(1)))["x"][0]
                return float((shift[-1] - shift[0]) / (self.axes["x"][-1] - self.axes["x"][0]))
        return 0.0

    def require_instants(self, needed_for: str) -> None:
        if "uu" in self.source and self.source.method != "mri-ut":
            raise InputError(f"its vectors are means already; for {needed_for} give the snapshots.")

    def fluid_property(self, name: str, needed_for: str) -> float:
        """The ``"density"`` or ``"kinematic_viscosity"``, from the settings or else the source."""
        value = getattr(self.settings, name) or self.source.settings.get(name)
        if not value:
            flag = "--" + name.replace("_", "-")
            raise InputError(
                f"{needed_for} needs the fluid's {name.replace('_', ' ')}; give {flag}."
            )
        return float(value)


def _scan_components(scan: Result, settings: DeriveSettings) -> dict[str, Component]:
    """The scan's component along each axis. Of a dual venc the lower, less noisy one counts."""
    dims = scan.dims("velocity")
    if "slice" in dims:
        raise InputError(
            "the scan is a stack of separate slices, whose distance is not known; give mri-ut one "
            "slice, or the stack as a volume with a z axis."
        )
    count = scan.lazy("velocity").shape[dims.index("component")] if "component" in dims else 1
    directions = settings.directions or scan.findings.get("directions")
    if not directions and count == 1 and "z" not in dims:
        directions = ["z"]  # as for the flow rate, a slice's one component runs through it
    if not directions or len(directions) != count:
        raise InputError(
            f"give --directions with the axis of each of the scan's {count} components, such as "
            "x,y,z or y,x,-z."
        )
    if unknown := [each for each in directions if not re.fullmatch("[-+]?[xyz]", each)]:
        raise InputError(
            f"'{unknown[0]}' is no direction; write x, y or z, or -z for a reversed one."
        )
    venc = np.broadcast_to(scan.settings.get("venc") or math.nan, count)
    components = {}
    for index in np.argsort(venc, kind="stable")[::-1].tolist():
        sign = -1.0 if directions[index].startswith("-") else 1.0
        at = index if "component" in dims else None
        components[_ALONG[directions[index][-1]]] = Component("velocity", at, sign)
    return dict(sorted(components.items()))
