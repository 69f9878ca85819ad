"""Sending a result's error sources through any function of its fields."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.field_error import FRAME_AXES, Batch, FieldError, Fields, Part
from uqflow.uncertainty.source import Array, Source
from uqflow.uncertainty.uncertain import Uncertain

Function = Callable[[Mapping[str, Array]], Any]

_VALUES_PER_BATCH = 2**22
_MOST_KEPT_VALUES = 2**22


def frame_count(fields: Fields, name: str) -> int | None:
    """The length of a field's frame axis; None if it has none."""
    has_frames = any(dim in FRAME_AXES for dim in fields.dims(name)[:1])
    return int(fields.lazy(name).shape[0]) if has_frames else None


def field_variance(fields: Fields, errors: Sequence[FieldError], name: str, part: Part) -> Array:
    """The summed variance of a field's sources in one ``part``: the square of its ``_std``."""
    variances = (e.form.variance(fields, name, part) for e in errors if name in e.form.names)
    return sum(variances, np.zeros(part.shape(fields, name)))


def uncertain_frame(
    fields: Fields,
    errors: Sequence[FieldError],
    names: Sequence[str],
    part: Part,
    samples: int,
    seed: int = 0,
) -> Uncertain:
    """One ``part`` of equally shaped fields, stacked as ``(name, …)``, with all their realisations.

    A random source gets ``samples`` of them. Realisation r belongs together over all frames, so a
    quantity of many frames can be summed up frame by frame.
    """
    value = np.array([part.read(fields, name) for name in names])
    effects = []
    for error in errors:
        if reached := [name for name in names if name in error.form.names]:
            count = error.form.count(fields, error.source)
            batch = Batch(error.source, range(count or samples), part, seed)
            made = error.form.realise(fields, reached, batch)
            zeros = np.zeros_like(made[reached[0]])
            stacked = np.stack([made.get(name, zeros) for name in names], axis=1)
            effects.append(Effect.of(error.source, stacked, sampled=count is None))
    return Uncertain(value, tuple(effects))


@dataclass(frozen=True)
class Propagation:
    """Evaluates ``function`` on the fields, and on the fields plus each realisation of each source.

    Attributes
    ----------
    function : takes the fields by name, and returns a number or an array.
    names : the fields that it may read.
    samples : the realisations of each random source.
    frame : the one frame that the function gets; None gives it all frames at once.
    """

    function: Function
    fields: Fields
    names: Collection[str]
    errors: Sequence[FieldError]
    samples: int
    seed: int = 0
    frame: int | None = None

    def __call__(self) -> Uncertain:
        """The function's value f(x), and for each source the errors f(x + e) − f(x).

        Only the fields that the function reads are loaded, and their realisations come in batches
        of bounded size. A source that reaches none of those fields has no effect.
        """
        measured = _Lazy(self.names, self._read)
        value = self._evaluate(measured)
        used = list(measured.loaded)
        reaching = [e for e in self.errors if any(name in e.form.names for name in used)]
        return Uncertain(value, tuple(self._effect(e, measured, used, value) for e in reaching))

    def by_frame(self) -> Uncertain:
        """The same for each frame in turn, stacked along a first axis, without realisations."""
        count = max((frame_count(self.fields, name) or 1 for name in self.names), default=1)
        values, variances = [], defaultdict[Source, dict[int, Array]](dict)
        samples: dict[Source, float] = {}
        for frame in range(count):
            found = replace(self, frame=frame)()
            values.append(found.value)
            for effect in found.effects:
                known = variances[effect.source]
                known[frame] = known.get(frame, 0.0) + effect.variance
                samples[effect.source] = effect.samples
        effects = (
            Effect(
                source,
                np.array([known.get(f, 0 * values[f]) for f in range(count)]),
                None,
                samples[source],
            )
            for source, known in variances.items()
        )
        return Uncertain(np.array(values), tuple(effects))

    def _evaluate(self, fields: Mapping[str, Array]) -> Array:
        return np.array(self.function(fields), float)

    def _read(self, name: str) -> Array:
        if self.frame is None:
            return np.asarray(self.fields.lazy(name)[...])
        return Part(self.frame).read(self.fields, name)

    def _effect(
        self, error: FieldError, measured: "_Lazy", used: list[str], value: Array
    ) -> Effect:
        count = error.form.count(self.fields, error.source)
        numbers = range(count or self.samples)
        names = [name for name in used if name in error.form.names]
        step = max(1, _VALUES_PER_BATCH // max(sum(measured.stored(n).size for n in names), 1))
        keeps = len(numbers) * value.size <= _MOST_KEPT_VALUES

        def of_batch(start: int) -> Effect:
            batch = Batch(error.source, numbers[start : start + step], seed=self.seed)
            changes = self._changes(error, batch, names, measured, value, both_signs=bool(count))
            effects = (Effect.of(error.source, change[None], sampled=True) for change in changes)
            return _joined(effects, keeps)

        effect = _joined(map(of_batch, numbers[::step]), keeps)
        return replace(effect, samples=math.inf) if count else effect

    def _changes(
        self,
        error: FieldError,
        batch: Batch,
        names: list[str],
        measured: "_Lazy",
        value: Array,
        both_signs: bool,
    ) -> Iterator[Array]:
        """The function's error for each realisation of the ``batch``.

        A few stored realisations could all lie on one side of a kink, so they are tried with
        ``both_signs``, and the RMS of the two changes counts.
        """
        made = self._realise(error, batch, names)

        def changed(row: int, sign: float) -> Array:
            def read(name: str) -> Array:
                if name not in error.form.names:
                    return measured.stored(name)
                if name not in made:  # the function reads it only in some realisations
                    made.update(self._realise(error, batch, [name]))
                return np.asarray(measured.stored(name) + sign * made[name][row].astype(float))

            return self._evaluate(_Lazy(self.names, read)) - value

        for row in range(len(batch.numbers)):
            up = changed(row, 1.0)
            if both_signs:
                down = changed(row, -1.0)
                up = np.copysign(np.sqrt((up**2 + down**2) / 2), up - down)
            yield up

    def _realise(self, error: FieldError, batch: Batch, names: list[str]) -> dict[str, Array]:
        """Errors ``(realisation, …)`` shaped like the fields that the function gets."""
        if self.frame is not None:
            return error.form.realise(self.fields, names, batch.in_frame(self.frame))
        counts = {name: frame_count(self.fields, name) for name in names}
        framed = [name for name in names if counts[name] is not None]
        others = [name for name in names if counts[name] is None]
        made = error.form.realise(self.fields, others, batch) if others else {}
        for name in framed:
            made[name] = np.empty((len(batch.numbers), *self.fields.lazy(name).shape), np.float32)
        for frame in range(counts[framed[0]] or 0) if framed else ():
            for name, errors in error.form.realise(
                self.fields, framed, batch.in_frame(frame)
            ).items():
                made[name][:, frame] = errors
        return made


def _joined(effects: Iterator[Effect], keeps_realisations: bool) -> Effect:
    kept = effects if keeps_realisations else map(Effect.without_realisations, effects)
    return reduce(Effect.joined, kept)


class _Lazy(Mapping[str, Array]):
    """Fields that are read on first use. The function gets copies, which it may change."""

    def __init__(self, names: Collection[str], read: Callable[[str], Array]) -> None:
        self._names, self._read = names, read
        self.loaded: dict[str, Array] = {}
        self._copies: dict[str, Array] = {}

    def stored(self, name: str) -> Array:
        if name not in self.loaded:
            self.loaded[name] = self._read(name)
        return self.loaded[name]

    def __getitem__(self, name: str) -> Array:
        if name not in self._names:
            raise KeyError(f"{name!r} is not in the result, which has {', '.join(self._names)}")
        if name not in self._copies:
            self._copies[name] = self.stored(name).copy()
        return self._copies[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
