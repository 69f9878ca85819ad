"""The two general forms of an error source: noise that is drawn on demand, and stored fields."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from uqflow.uncertainty.effect import covariance_root
from uqflow.uncertainty.field_error import SPACE_AXES, Batch, Fields, Part
from uqflow.uncertainty.random_field import Spectrum, gaussian_correlation
from uqflow.uncertainty.source import Array, Source

Size = float | str | Sequence[str]
"""A constant; the name of a stored array; or names a, b, … for √(a² − b² − …), which saves storing
a source that is what remains of a total. An array may lack some of its field's axes."""

_COMPONENT_AXES = ("component", "axis")
_MOST_KEPT_VALUES = 2**23


@dataclass(frozen=True)
class Noise:
    """A Gaussian error, kept as its std and its correlation.

    Attributes
    ----------
    std : each field's `Size`. The components are these fields, or one field's axis ``component``.
    between_components : their correlation matrix; None if they are independent.
    in_space : the correlation between nodes, as nested lists or the name of a stored array. It is
        ``([lag_z,] lag_y, lag_x)`` with no lag at n // 2, or ``(component, component, …)`` where it
        differs between components and ties them together.
    length : in place of that, the ℓ in nodes of a correlation exp(−r² / 2ℓ²).
    """

    kind: ClassVar[str] = "noise"
    std: dict[str, Size]
    between_components: list[list[float]] | None = None
    in_space: str | list[Any] | None = None
    length: float = 0.0
    _spectra: dict[Any, Spectrum] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )
    _shared: dict[Any, Array] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.std)

    def count(self, fields: Fields, source: Source) -> None:
        return None

    def variance(self, fields: Fields, name: str, part: Part) -> Array:
        return np.square(read_size(fields, self.std[name], name, part), dtype=float)

    def realise(self, fields: Fields, names: Collection[str], batch: Batch) -> dict[str, Array]:
        part, first = batch.part, self.names[0]
        dims, shape = part.dims(fields, first), part.shape(fields, first)
        inner = [at for at, dim in enumerate(dims) if dim in _COMPONENT_AXES and len(self.std) == 1]
        if inner:
            others = shape[: inner[0]] + shape[inner[0] + 1 :]
            unit = self._unit(fields, batch, (shape[inner[0]], *others), dims)
            units = {first: np.moveaxis(unit, 1, inner[0] + 1)}
        else:
            unit = self._unit(fields, batch, (len(self.std), *shape), dims)
            units = dict(zip(self.std, unit.swapaxes(0, 1), strict=True))
        return {name: units[name] * read_size(fields, self.std[name], name, part) for name in names}

    def _unit(
        self, fields: Fields, batch: Batch, shape: tuple[int, ...], dims: tuple[str, ...]
    ) -> Array:
        """Correlated values of unit variance, ``(realisation, *shape)``; components come first.

        Those that all frames share are kept for the next frame, as far as they fit.
        """
        key = (batch.source, batch.numbers, batch.seed, shape)
        if (unit := self._shared.get(key)) is None:
            unit = self._drawn(fields, batch, shape, dims)
            kept = unit.size + sum(each.size for each in list(self._shared.values()))
            if batch.source.over_frames == "shared" and kept <= _MOST_KEPT_VALUES:
                unit = self._shared[key] = unit.copy()
        return unit

    def _drawn(
        self, fields: Fields, batch: Batch, shape: tuple[int, ...], dims: tuple[str, ...]
    ) -> Array:
        ndim = sum(dim in SPACE_AXES for dim in dims)
        if ndim and (self.length or self.in_space is not None):
            spectrum = self._spectrum(fields, shape[-ndim:])
            unit = spectrum.coloured(batch.normal((*shape[:-ndim], *spectrum.padded)))
        else:
            unit = batch.normal(shape)
        if self.between_components is None:
            return unit
        root = covariance_root(np.array(self.between_components)).astype(np.float32)
        return np.moveaxis(np.tensordot(root, unit, (1, 1)), 0, 1)

    def _spectrum(self, fields: Fields, shape: tuple[int, ...]) -> Spectrum:
        if shape not in self._spectra:
            if self.in_space is None:
                lags = gaussian_correlation(self.length, shape)
            elif isinstance(self.in_space, str):
                lags = np.asarray(fields.lazy(self.in_space)[...], float)
            else:
                lags = np.array(self.in_space, float)
            self._spectra[shape] = Spectrum.of(lags, shape)
        return self._spectra[shape]


@dataclass(frozen=True)
class Stored:
    """An error that is kept as a few realisations, whose mean square is its variance.

    Attributes
    ----------
    arrays : for each field, a constant or the name of a stored array. The array has some of the
        field's axes, and one more for the realisations unless there is only one.
    times : a `Size` that multiplies a field's realisations. With it, a few fields of unit variance
        serve all frames, each with its own std.

    If the frames share the source, the realisations are used as they are. Otherwise each frame
    takes its own Gaussian mixture of them.
    """

    kind: ClassVar[str] = "stored"
    arrays: dict[str, float | str]
    times: dict[str, Size] = field(default_factory=dict)

    @classmethod
    def proportional(cls, shares: dict[str, float]) -> "Stored":
        """An error of scale: each field errs by its signed share of its own value."""
        return cls(dict(shares), {name: name for name in shares})

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.arrays)

    def count(self, fields: Fields, source: Source) -> int | None:
        if source.over_frames != "shared":
            return None
        name, stored = next(iter(self.arrays.items()))
        if not isinstance(stored, str):
            return 1
        sizes = zip(fields.dims(stored), fields.lazy(stored).shape, strict=True)
        return next((size for dim, size in sizes if dim not in fields.dims(name)), 1)

    def variance(self, fields: Fields, name: str, part: Part) -> Array:
        return np.asarray(np.mean(np.square(self._all(fields, name, part), dtype=float), axis=0))

    def realise(self, fields: Fields, names: Collection[str], batch: Batch) -> dict[str, Array]:
        errors = {}
        for name in names:
            stored = self._all(fields, name, batch.part)
            if batch.source.over_frames == "shared":
                chosen = stored[np.array(batch.numbers) % len(stored)]
            else:
                chosen = np.tensordot(batch.normal((len(stored),)) / len(stored) ** 0.5, stored, 1)
            errors[name] = np.broadcast_to(chosen, (len(chosen), *batch.part.shape(fields, name)))
        return errors

    def _all(self, fields: Fields, name: str, part: Part) -> Array:
        stored = np.nan_to_num(_aligned(fields, self.arrays[name], name, part))
        return np.asarray(stored * read_size(fields, self.times.get(name, 1.0), name, part))


def read_size(fields: Fields, size: Size, name: str, part: Part) -> Array:
    """A `Size` in one ``part``, so that it broadcasts to that part of the field ``name``.

    It is 0 where it is not known, so that a gap does not spread to a sum that leaves it out.
    """
    if isinstance(size, str | float | int):
        values = _aligned(fields, size, name, part)[0]
    else:
        total, *others = (_aligned(fields, each, name, part)[0].astype(float) for each in size)
        rest = total**2 - sum(np.nan_to_num(other) ** 2 for other in others)
        values = np.sqrt(np.maximum(rest, 0))
    return np.nan_to_num(values)


def _aligned(fields: Fields, stored: float | str, name: str, part: Part) -> Array:
    """``(realisation, …)``, with the axes of the field ``name``; of length 1 where it has none."""
    wanted = part.dims(fields, name)
    if not isinstance(stored, str):
        return np.full((1,) * (1 + len(wanted)), stored, np.float32)
    values, dims = part.read(fields, stored), part.dims(fields, stored)
    order = sorted(
        range(len(dims)), key=lambda at: wanted.index(dims[at]) if dims[at] in wanted else -1
    )
    sizes = dict(zip(dims, values.shape, strict=True))
    return values.transpose(order).reshape(-1, *(sizes.get(dim, 1) for dim in wanted))
