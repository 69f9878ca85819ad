"""A finished result's fields and errors, back on the engine's grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from uqflow.core.result import Result
from uqflow.fields.grid import Flags, Floats, Grid, Indices
from uqflow.fields.vectors.gaps import label_bodies
from uqflow.piv.pressure.gas import gas_of
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.systematic import type_b_terms
from uqflow.piv.settings import PivSettings
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.field_error import Part
from uqflow.uncertainty.propagation import uncertain_frame
from uqflow.uncertainty.uncertain import Uncertain

# A frame's realisations fall from the most to the fewest as nodes × frames × those pass this.
_AFFORDABLE, _MOST_SAMPLES, _FEWEST_SAMPLES = 2**21, 200, 20


@dataclass(frozen=True)
class View:
    """Reads the ``result`` of ``series`` for these ``frames``.

    Fields are flat, on the rising axes of ``grid``, and NaN where they are not known. Frames have
    the measurement's numbers.
    """

    result: Result
    series: Series
    frames: range

    @property
    def settings(self) -> PivSettings:
        return self.series.settings

    @property
    def grid(self) -> Grid:
        return self.series.mesh

    @cached_property
    def points(self) -> Floats:
        """``(axis, node)`` in metres."""
        return np.asarray((self.grid.positions().T * self.grid.spacing + self.grid.origin).T)

    @property
    def components(self) -> list[str]:
        return list("uvw"[: self.grid.ndim])

    @property
    def stresses(self) -> list[str]:
        """The names of the Reynolds stresses within the plane or volume, if there are any."""
        pairs = [a + b for a in self.components for b in self.components if a <= b]
        return pairs if "uu" in self.result else []

    @property
    def samples(self) -> int:
        affordable = _AFFORDABLE // (self.grid.size * len(self.frames))
        return int(
            np.clip(affordable // _FEWEST_SAMPLES * _FEWEST_SAMPLES, _FEWEST_SAMPLES, _MOST_SAMPLES)
        )

    def read(self, names: Sequence[str], frame: int) -> Floats:
        """``(name, node)``."""
        part = Part(self.frames.index(frame))
        return np.array(
            [part.read(self.result, name).ravel()[self._order] for name in names], float
        )

    def velocity(self, frame: int) -> Floats | None:
        """``(axis, node)``, also of a frame beside the analysed ones; None if it has none."""
        if frame in self.frames:
            velocity = self.read(self.components, frame)
            return velocity if np.isfinite(velocity).any() else None
        posterior = self.series.posterior(frame)
        if posterior is None:
            return None
        return np.where(posterior.known, posterior.mean, np.nan)[: self.grid.ndim]

    def density(self, frame: int) -> Floats:
        """``(node,)`` in kg/m³. It varies in a fast gas."""
        pressure = np.nan_to_num(self.read(["pressure"], frame)[0])
        ratio = gas_of(self.settings).density_ratio(pressure)
        return np.asarray(np.ones(self.grid.size) * ratio * self.settings.density)

    def bodies(self, frame: int) -> Indices:
        """``(node,)``: 1, 2, … in the bodies, numbered as their forces are."""
        measured = self.series.recording
        labels = label_bodies(measured.grid, measured.body(frame))
        return measured.grid.refine_values(labels, self.settings.refine)

    def is_masked(self, frame: int) -> Flags:
        return self.series.body(frame)

    def uncertain(
        self, names: Sequence[str], frame: int, nodes: Indices, with_scales: bool = False
    ) -> Uncertain:
        """``(name, node)`` at these ``nodes``, with 0 for NaN, and the realisations of each source.

        Type B terms are left out unless ``with_scales``; `scale_effects` gives theirs.
        """
        errors = [e for e in self.result.errors if with_scales or e.source.input_std is None]
        part, at = Part(self.frames.index(frame)), self._order[nodes]
        found = uncertain_frame(self.result, errors, names, part, self.samples, self.settings.seed)

        def chosen(values: Floats) -> Floats:
            return np.nan_to_num(values.reshape(len(values), len(names), -1)[..., at])

        return Uncertain(
            chosen(found.value[None])[0], tuple(e.mapped(chosen) for e in found.effects)
        )

    def scale_effects(
        self, value: Floats, lengths: Indices | int, viscous: Floats | float = 0.0
    ) -> list[Effect]:
        """What the Type B terms do to a load ``value`` ∝ density · speed² · length^``lengths``.

        Its ``viscous`` part has one power less of both the speed and the length.
        """
        effects = []
        for term in type_b_terms(self.settings, self.series.recording.measurement):
            if not term.level:
                share = term.density + 2 * term.speed + lengths * term.length
                error = value * share - viscous * (term.speed + term.length)
                effects.append(Effect.of(term.source, [error]))
        return effects

    @cached_property
    def _order(self) -> Indices:
        """For each node, its flat index in a stored field."""
        stored = self.series.recording.as_stored(np.arange(self.grid.size), self.grid)
        return np.argsort(stored.ravel())
