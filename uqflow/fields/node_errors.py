"""Writing fields that live on a part of their grid, with their error sources stored compactly.

A vessel fills a few percent of its image, and a computed field's errors have no simple correlation.
So a source is kept on the fluid's nodes alone: as its RMS, and as the shapes of some realisations
in one byte a value. Rounding adds about 0.6% of the RMS to a realisation.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.result import Label, Result
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.field_error import FRAME_AXES, Batch, FieldError, Fields, Part
from uqflow.uncertainty.forms import Stored
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import Uncertain

MOST_STORED = 48
"""Realisations of a source. A std that is derived from them is known to 1/√(2·48), or 10%."""


@dataclass(frozen=True)
class OnNodes:
    """An error source that is kept on the nodes which the field ``where`` flags.

    For each field, ``stems`` begins the names of two arrays. ``_rms`` is ``([frame,] node)``, and
    ``_shapes`` is ``([frame,] realisation, node)``, in any scale at each node. Where only the first
    has frames, each frame takes its own Gaussian mixture of the shapes. An error of scale also
    moves the coordinates, each by its share in ``stretch``.
    """

    kind: ClassVar[str] = "on_nodes"
    stems: dict[str, str]
    stretch: dict[str, float] = field(default_factory=dict)
    where: str = "fluid"

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.stems, *self.stretch)

    def count(self, fields: Fields, source: Source) -> int | None:
        stems = self.stems.values()
        if any(self._is_mixed(fields, stem) for stem in stems):
            return None
        return math.lcm(*(fields.lazy(f"{stem}_shapes").shape[-2] for stem in stems))

    def variance(self, fields: Fields, name: str, part: Part) -> Array:
        if name in self.stretch:
            return np.square(self.stretch[name] * part.read(fields, name))
        return self._on_grid(fields, self._rms(fields, name, part).astype(float) ** 2, part)

    def realise(self, fields: Fields, names: Collection[str], batch: Batch) -> dict[str, Array]:
        part, moved = batch.part, [name for name in names if name in self.stretch]
        errors = Stored.proportional(self.stretch).realise(fields, moved, batch)
        for name in (name for name in names if name in self.stems):
            shapes = part.read(fields, f"{self.stems[name]}_shapes").astype(np.float32)
            shapes /= np.maximum(np.sqrt(np.mean(shapes**2, axis=0)), 1e-9)
            if self._is_mixed(fields, self.stems[name]):
                unit = batch.normal((len(shapes),)) @ shapes / len(shapes) ** 0.5
            else:
                unit = shapes[np.array(batch.numbers) % len(shapes)]
            errors[name] = self._on_grid(fields, unit * self._rms(fields, name, part), part)
        return errors

    def _is_mixed(self, fields: Fields, stem: str) -> bool:
        return (
            fields.dims(f"{stem}_rms")[0] in FRAME_AXES and len(fields.dims(f"{stem}_shapes")) < 3
        )

    def _rms(self, fields: Fields, name: str, part: Part) -> Array:
        return np.nan_to_num(part.read(fields, f"{self.stems[name]}_rms"))

    def _on_grid(self, fields: Fields, values: Array, part: Part) -> Array:
        where = Part().read(fields, self.where) != 0
        whole = np.zeros((*values.shape[:-1], *where.shape), values.dtype)
        whole[..., where] = values
        index: Any = (..., *part.region)
        return np.asarray(whole[index])


class NodeWriter:
    """Writes `Uncertain` fields ``(node,)`` frame by frame, with their stds and error sources.

    Parameters
    ----------
    axes : the result's coordinates x, y[, z] in metres; they are written too.
    points : ``(node, axis)`` in metres, the nodes that have values. They become ``fluid``.
    frames : the name and the length of the frames' axis; empty for a single field.
    shapes_from : the one frame whose realisations stand for all, for sources that the frames do not
        share. None keeps each frame's own, which must then belong together.
    """

    def __init__(
        self,
        result: Result,
        axes: list[Array],
        points: Array,
        frames: Mapping[str, int],
        shapes_from: int | None = None,
    ) -> None:
        self._result, self._frames, self._shapes_from = result, frames, shapes_from
        self._dims = tuple("zyx"[-len(axes) :])
        for name, axis in zip("xyz", axes, strict=False):
            result.put(name, Label((name,), "m", f"{name} coordinate"), axis)
        steps = [
            (at - axis[0]) / (axis[1] - axis[0]) for at, axis in zip(points.T, axes, strict=True)
        ]
        self._fluid = np.zeros([len(axis) for axis in reversed(axes)], bool)
        flat = np.ravel_multi_index(tuple(np.rint(steps[::-1]).astype(int)), self._fluid.shape)
        self._fluid.flat[flat], self._order = True, np.argsort(flat)
        result.put("fluid", Label(self._dims, "1", "1 where the fields are computed"), self._fluid)
        self._forms: dict[Source, OnNodes] = {}

    def write(self, index: int, name: str, quantity: Uncertain, unit: str, text: str) -> None:
        """One frame of ``name``, ``name_std`` and ``name_noise_std``, and of each source."""
        for suffix, values, words in (
            ("", quantity.value, text),
            ("_std", quantity.std, f"standard uncertainty of the {text}"),
            ("_noise_std", quantity.noise_std, "the part of that which is from random noise"),
        ):
            whole = np.full(self._fluid.shape, np.nan, quantity.value.dtype)
            whole[self._fluid] = values[self._order]
            self.put(index, name + suffix, Label(self._dims, unit, words), whole)
        for effect in quantity.effects:
            self._write_source(index, name, effect, unit)

    def put(self, index: int, name: str, label: Label, values: Array) -> None:
        """One frame of any array. A frame that is never written stays NaN."""
        if name not in self._result:
            label = replace(label, dims=(*self._frames, *label.dims))
            shape = (*self._frames.values(), *values.shape)
            self._result.allocate(name, label, shape, values.dtype)
        self._result.lazy(name)[index if self._frames else ...] = values

    def stretch(self, source: Source, kind: str) -> None:
        """Let a written error of the scale of ``"length"`` or ``"time"`` move those coordinates."""
        names = [
            name for name in {"length": "xyz", "time": "t"}.get(kind, "") if name in self._result
        ]
        self._forms[source].stretch.update(dict.fromkeys(names, source.input_std or 0.0))

    def _write_source(self, index: int, name: str, effect: Effect, unit: str) -> None:
        source = effect.source
        if source not in self._forms:
            self._forms[source] = OnNodes({})
            # What is derived later rests on the stored realisations alone.
            sampling = 1 / min(effect.samples, MOST_STORED) if effect.samples < math.inf else 0
            inverse = 1 / source.dof + sampling
            stored = replace(source, dof=1 / inverse if inverse else math.inf)
            self._result.errors.append(FieldError(stored, self._forms[source]))
        stem = f"errors/{name}_{list(self._forms).index(source)}_{source.key}"
        self._forms[source].stems[name] = stem
        rms = effect.std[self._order].astype(np.float32)
        self.put(index, f"{stem}_rms", Label(("node",), unit, source.label), rms)
        each_frame = self._shapes_from is None or source.over_frames == "shared"
        if each_frame or index == self._shapes_from:
            errors = effect.errors[:MOST_STORED, self._order]
            peak = np.abs(errors).max(axis=0)
            shapes = np.rint(127 * (errors / np.where(peak > 0, peak, 1))).astype(np.int8)
            label = Label((f"realisation_of_{len(shapes)}", "node"), "1", source.label)
            if each_frame:
                self.put(index, f"{stem}_shapes", label, shapes)
            else:
                self._result.put(f"{stem}_shapes", label, shapes)
