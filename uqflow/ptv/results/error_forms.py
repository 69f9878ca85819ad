"""The error sources as a result keeps them, so that `uqflow.propagate` can realise them."""

from collections.abc import Collection
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar
from weakref import WeakKeyDictionary, proxy

import numpy as np

from uqflow.core.result import Label, Result
from uqflow.fields.tracks.smoother import CLASSES, Roughness
from uqflow.ptv.arrays import Array
from uqflow.ptv.tracking.quantities import Quantities
from uqflow.ptv.tracking.track_fit import FIT_FIELDS, TrackFit
from uqflow.ptv.uncertainty import patterns
from uqflow.ptv.uncertainty.patterns import FRAME, POSITION, Pattern, Stencil
from uqflow.uncertainty.field_error import Batch, FieldError, Fields, Part
from uqflow.uncertainty.source import Source

VELOCITY = "vectors/velocity"
_PATTERNS: dict[str, type[Pattern]] = {
    "along_tracks": patterns.AlongTracks,
    "by_frame": patterns.ByFrame,
    "in_space": patterns.InSpace,
    "distortion": patterns.Distortion,
    "clock": patterns.Clock,
    "truncation": patterns.Truncation,
}
_ROUGHNESS = {
    "frame": Label(("block",), "1", "First frame of a block whose tracks were tuned together"),
    "shares": Label(("block", "class"), "1", "Shares of the classes of tracks"),
    "power": Label(("block", "class", "frequency"), "m2", "Their acceleration spectra, per frame"),
    "axes": Label(("block", "axis"), "1", "Factor on the spectra along each axis"),
    "reach": Label(("block",), "1", "Frames to either side that the smoother takes"),
}


@dataclass(frozen=True)
class ParticleErrors:
    """An error source that moves the particles, and through them their velocities and fits.

    Attributes
    ----------
    pattern, values : the name of its `Pattern`, and that pattern's attributes.
    fields : those that it reaches.
    dt : the time step in seconds.
    track_fit : the attributes of the `TrackFit`, whose weights are worked out again when needed.
    """

    kind: ClassVar[str] = "particles"
    pattern: str
    values: dict[str, Any]
    fields: list[str]
    dt: float
    track_fit: dict[str, Any] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.fields)

    def count(self, fields: Fields, source: Source) -> int | None:
        return self._pattern.count(_columns_of(fields))

    def variance(self, fields: Fields, name: str, part: Part) -> Array:
        stencils, quantity = self._stencils(columns := _columns_of(fields), name)
        parts = [self._pattern.variance(columns, stencil)[:, quantity] for stencil in stencils]
        return np.nan_to_num(np.concatenate(parts))

    def realise(self, fields: Fields, names: Collection[str], batch: Batch) -> dict[str, Array]:
        columns, found = _columns_of(fields), {}
        for name in names:
            stencils, quantity = self._stencils(columns, name)
            errors = self._pattern.errors(columns, stencils, batch)[:, :, quantity]
            found[name] = np.nan_to_num(errors)
        return found

    @property
    def _pattern(self) -> Pattern:
        return _PATTERNS[self.pattern](**self.values)

    def _stencils(self, columns: "_Columns", name: str) -> tuple[list[Stencil], int]:
        """A field's stencils, for one stretch of its rows each, and which of their quantities."""
        if name == POSITION:
            return [Stencil.of_positions(np.arange(len(columns[FRAME])))], 0
        if name == VELOCITY:
            return [Stencil.of_steps(columns["vectors/start"], columns["vectors/end"], self.dt)], 0
        if not columns.fits:
            columns.fits = _fit_again(columns, TrackFit(**self.track_fit or {}))
        return columns.fits, FIT_FIELDS.index(name)


class _Columns(dict[str, Array]):
    """A result's arrays, each read once, and the stencils of its fitted tracks."""

    def __init__(self, fields: Fields) -> None:
        self._fields = proxy(fields)
        self.fits: list[Stencil] = []

    def __missing__(self, name: str) -> Array:
        return self.setdefault(name, np.asarray(self._fields.lazy(name)[...]))


_READ: WeakKeyDictionary[Fields, _Columns] = WeakKeyDictionary()


def _columns_of(fields: Fields) -> _Columns:
    """All sources of one result share what has been read of it, for as long as it lives."""
    return _READ.setdefault(fields, _Columns(fields))


def _fit_again(columns: _Columns, fit: TrackFit) -> list[Stencil]:
    firsts, *stored = (columns[f"errors/roughness_{name}"] for name in _ROUGHNESS)
    rows = np.split(np.arange(len(columns[FRAME])), np.searchsorted(columns[FRAME], firsts[1:]))
    return [
        fit.stencil(columns, centres, Roughness(shares[shares > 0], power[shares > 0], axes, reach))
        for centres, shares, power, axes, reach in zip(rows, *stored, strict=True)
    ]


def store_roughness(result: Result, first_frame: int, roughness: Roughness) -> None:
    """Keep the classes of tracks of the block that starts at ``first_frame``."""
    spare = (0, CLASSES - len(roughness.shares))
    shares, power = np.pad(roughness.shares, spare), np.pad(roughness.power, (spare, (0, 0)))
    values = asdict(replace(roughness, shares=shares, power=power)) | {"frame": first_frame}
    for name, label in _ROUGHNESS.items():
        result.append(f"errors/roughness_{name}", label, np.array([values[name]]))


def store_sources(result: Result, quantities: Quantities) -> None:
    """List the error sources in ``result``.

    The published model's velocities belong to no errors of the positions, so they get no sources.
    """
    for name, modes in quantities.errors.modes.items():
        dims = (name.partition("/")[2].removesuffix("s"), "term", "axis")
        result.put(name, Label(dims, "m", "Distortions of the scene, in Soloff's terms"), modes)
    fit = quantities.track_fit
    names = {kind: name for name, kind in _PATTERNS.items()}
    for source, pattern in quantities.errors.sources:
        reached = list(FIT_FIELDS if fit else ())
        if not isinstance(pattern, patterns.Truncation):
            reached += [POSITION] if quantities.locator.published else [POSITION, VELOCITY]
        if reached:
            form = ParticleErrors(
                *(names[type(pattern)], dict(vars(pattern)), reached),
                *(quantities.dt, asdict(fit) if fit else None),
            )
            result.errors.append(FieldError(source, form))
