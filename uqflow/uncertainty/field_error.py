"""How a result keeps an error source, and the random numbers that its realisations are made of."""

import zlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar, Protocol

import numpy as np

from uqflow.uncertainty.source import Array, Source

FRAME_AXES = ("frame", "t")
SPACE_AXES = ("z", "y", "x")
# Taps of the filter over frames that hold less than this share of its variance are dropped.
_NEGLIGIBLE_TAP = 1e-4
_FRAME_OFFSET = 2**20  # keeps the seeds of the frames before the first one positive


class Fields(Protocol):
    """Named arrays with named axes. A `Result` is one."""

    def lazy(self, name: str) -> Any: ...

    def dims(self, name: str) -> tuple[str, ...]: ...


@dataclass(frozen=True)
class Part:
    """One ``frame`` of the fields (None for those without frames), within a ``region``.

    ``region`` has a slice for each of the last space axes; empty is the whole frame.
    """

    frame: int | None = None
    region: tuple[slice, ...] = ()

    def dims(self, fields: Fields, name: str) -> tuple[str, ...]:
        return tuple(dim for dim in fields.dims(name) if dim not in FRAME_AXES)

    def shape(self, fields: Fields, name: str) -> tuple[int, ...]:
        pairs = zip(fields.lazy(name).shape, self._index(fields, name), strict=True)
        return tuple(len(range(size)[at]) for size, at in pairs if isinstance(at, slice))

    def read(self, fields: Fields, name: str) -> Array:
        return np.asarray(fields.lazy(name)[self._index(fields, name)])

    def _index(self, fields: Fields, name: str) -> tuple[int | slice, ...]:
        chosen: dict[str, int | slice] = dict.fromkeys(FRAME_AXES, self.frame or 0)
        chosen |= zip(reversed(SPACE_AXES), reversed(self.region), strict=False)
        return tuple(chosen.get(dim, slice(None)) for dim in fields.dims(name))


@dataclass(frozen=True)
class Batch:
    """Some realisations of ``source``, by their ``numbers``, in one ``part`` of the fields.

    A realisation depends on the seed, the source and its own number alone. So frames can be
    realised one at a time, in any order and on any worker, and still belong together.
    """

    source: Source
    numbers: range
    part: Part = Part()
    seed: int = 0

    def in_frame(self, frame: int | None) -> "Batch":
        return replace(self, part=replace(self.part, frame=frame))

    def normal(self, shape: tuple[int, ...], stream: int = 0) -> Array:
        """Standard normal values ``(realisation, *shape)``, independent of another ``stream``'s.

        From frame to frame they have the source's autocorrelation: they are a part that all frames
        share, plus a moving average of white noise.
        """
        lasting, taps = _filter_over_frames(self.source)
        first = _FRAME_OFFSET + (self.part.frame or 0) - len(taps) // 2
        terms = [(0, lasting), *enumerate(taps, first)]
        identity = zlib.crc32(f"{self.source.key} {self.source.over_frames}".encode())
        values = np.zeros((len(self.numbers), *shape), np.float32)
        for row, number in enumerate(self.numbers):
            for slot, weight in terms:
                if weight:
                    key = np.random.SeedSequence(
                        self.seed, spawn_key=(identity, stream, number, slot)
                    )
                    values[row] += weight * np.random.default_rng(key).standard_normal(shape, "f4")
        return values


@cache
def _filter_over_frames(source: Source) -> tuple[float, tuple[float, ...]]:
    """The weight of the shared part, and the symmetric taps whose autocorrelation is the rest."""
    reach = 0 if isinstance(source.over_frames, str) else 2 * len(source.over_frames)
    lasting = float(np.clip(source.autocorrelation(np.array(reach + 1)), 0, 1))
    if lasting == 1:
        return 1.0, ()
    rest = source.autocorrelation(np.arange(-reach, reach + 1)) - lasting
    power = np.maximum(np.fft.fft(np.fft.ifftshift(rest)).real, 0)
    taps = np.fft.fftshift(np.fft.ifft(np.sqrt(power)).real)
    taps[taps**2 < _NEGLIGIBLE_TAP * np.sum(taps**2)] = 0
    return lasting**0.5, tuple((taps * np.sqrt((1 - lasting) / np.sum(taps**2))).tolist())


class Form(Protocol):
    """A compact recipe for a source's realisations, made of arrays that the result stores.

    It is a dataclass of plain values, so that the result's summary can hold it under its ``kind``.
    `forms` has the general ones. An engine's own is listed in ``formats/error_sources.py``.
    """

    kind: ClassVar[str]

    @property
    def names(self) -> tuple[str, ...]:
        """The fields that it gives errors to."""

    def count(self, fields: Fields, source: Source) -> int | None:
        """How many realisations make its variance exact; None if they are drawn at random."""

    def realise(self, fields: Fields, names: Collection[str], batch: Batch) -> dict[str, Array]:
        """Errors ``(realisation, *batch.part.shape)`` of the fields ``names``, in their units."""

    def variance(self, fields: Fields, name: str, part: Part) -> Array:
        """The mean square of all its realisations of a field. It broadcasts to the part's shape."""


@dataclass(frozen=True)
class FieldError:
    """An error source of a result's fields.

    Two with the same key and ``over_frames`` must draw from different streams of their `Batch`.
    ``assumption`` says, in words for the user, what was assumed because the result does not tell.
    """

    source: Source
    form: Form
    assumption: str = ""
