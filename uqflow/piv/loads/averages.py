"""Long-run means: of a quantity that each frame gives, and of the flow itself."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from uqflow.fields.grid import Floats, Indices
from uqflow.piv.loads.view import View
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.time_average import in_groups, mean_of_groups, sampling_error
from uqflow.uncertainty.uncertain import Uncertain

_FEWEST_IN_TIME = 12  # frames of a time series; fewer cannot show how long they stay alike


def long_run_mean(frames: Sequence[Uncertain], are_independent: bool) -> Uncertain | None:
    """The mean of a quantity over the ``frames``; None if they are too few or too alike.

    The scatter between groups of frames holds every error that is new in each. The part of a source
    that lasts is added, at its mean size.
    """
    if len(frames) < (2 if are_independent else _FEWEST_IN_TIME):
        return None
    groups = in_groups(np.array([frame.value for frame in frames]))  # type: ignore[type-var]
    sums = np.array([np.nansum(group, axis=0) for group in groups])
    mean, changes = mean_of_groups(sums, np.array([np.isfinite(g).sum(axis=0) for g in groups]))
    scale = np.nan_to_num(np.sqrt(np.mean(np.nan_to_num(changes) ** 2, axis=0))) + 1e-150
    sampling = sampling_error(changes / scale)
    if sampling.too_short and not are_independent:
        return None
    parts: dict[Source, list[Effect]] = {}
    for effect in (effect for frame in frames for effect in frame.effects):
        parts.setdefault(effect.source, []).append(effect)
    effects = [sampling.effect.scaled(scale)]
    for source, each in parts.items():
        if (lasting := float(source.autocorrelation(np.array(len(frames))))) <= 0:
            continue
        if all(e.realisations is not None and math.isinf(e.samples) for e in each):
            effects.append(
                Effect.of(source, lasting**0.5 * np.mean([e.errors for e in each], axis=0))
            )
        else:
            size = np.mean([np.nan_to_num(e.std) for e in each], axis=0)
            effects.append(
                replace(Effect.of(source, [lasting**0.5 * size]), samples=each[0].samples)
            )
    return Uncertain(mean, tuple(effects))


@dataclass(frozen=True)
class MeanFlow:
    """The mean velocity, pressure and normal stresses of the analysed frames.

    Its fields are stacked: the components of ū, then p̄, then the normal Reynolds stresses.
    """

    view: View

    @cached_property
    def fields(self) -> Floats:
        """``(field, node)`` in SI; NaN where most frames have no value."""
        return self._central(self._moments[0])

    def uncertain(self, nodes: Indices) -> Uncertain | None:
        """At these ``nodes``: with the sources of a single frame, or the sampling error of many.

        None if the frames are too alike to show that error.
        """
        view, (mean, changes) = self.view, self._moments
        if len(view.frames) > 1:
            value = self.fields[:, nodes]
            left_out = self._central(mean[:, nodes] + changes[..., nodes]) - value
            sampling = sampling_error(left_out)
            is_short = sampling.too_short or len(view.frames) < _FEWEST_IN_TIME
            if is_short and not view.settings.steady:
                return None
            # One frame shows the errors that all share, which their scatter cannot.
            middle = self._of_frame(view.result.findings["quoted_frame"], nodes)
            shared = (each for each in middle.effects if each.source.over_frames == "shared")
            return Uncertain(value, (sampling.effect.mapped(np.nan_to_num), *shared))
        return self._of_frame(view.frames[0], nodes)

    def _of_frame(self, frame: int, nodes: Indices) -> Uncertain:
        found = self.view.uncertain(self._names, frame, nodes)
        rows = ((0, 0), (0, len(self.fields) - len(self._names)), (0, 0))
        return found.apply(lambda each: np.pad(each, rows))

    @property
    def _names(self) -> list[str]:
        view = self.view
        return [*view.components, "pressure", *(s for s in view.stresses if s[0] == s[1])]

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        """The means of u, p and u², and their changes when a group of frames is left out."""
        view, ndim, sums, counts = self.view, self.view.grid.ndim, [], []
        for group in in_groups(view.frames):
            total, count = np.zeros((2 * ndim + 1, view.grid.size)), np.zeros((1, view.grid.size))
            for frame in group:
                fields = view.read(self._names, frame)
                squares = fields[:ndim] ** 2 + (fields[ndim + 1 :] if view.stresses else 0)
                known = np.isfinite(fields).all(axis=0)
                total += np.where(known, np.vstack([fields[: ndim + 1], squares]), 0)
                count += known
            sums.append(total)
            counts.append(count)
        mean, changes = mean_of_groups(np.array(sums), np.array(counts))
        return np.where(2 * sum(counts) > len(view.frames), mean, np.nan), changes

    def _central(self, moments: Floats) -> Floats:
        ndim, central = self.view.grid.ndim, moments.copy()
        central[..., ndim + 1 :, :] -= moments[..., :ndim, :] ** 2
        return central
