"""Writing loads and the wall's pressure into the result, as fields and as measurands."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from uqflow.core.result import Label
from uqflow.fields.grid import Floats
from uqflow.piv.loads.coefficients import SPEED
from uqflow.piv.loads.view import View
from uqflow.piv.propagation.systematic import not_covered, type_b_terms
from uqflow.uncertainty.field_error import FieldError
from uqflow.uncertainty.forms import Stored
from uqflow.uncertainty.measurand import Measurand
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.time_average import student_widening
from uqflow.uncertainty.uncertain import Uncertain, degrees_of_freedom

Frames = Sequence[Uncertain | None]
"""A quantity in each analysed frame; None where it has no value."""


@dataclass(frozen=True)
class Output:
    view: View

    @property
    def quoted(self) -> int:
        """The index of the frame that the measurands are of."""
        return self.view.frames.index(self.view.result.findings["quoted_frame"])

    @property
    def is_mean(self) -> bool:
        """Whether the one frame is a mean already."""
        return bool(self.view.stresses) and len(self.view.frames) == 1

    @property
    def _lead(self) -> tuple[str, ...]:
        return self.view.result.dims("pressure")[: -self.view.grid.ndim]

    def load(
        self, name: str, unit: str, frames: Frames, mean: Uncertain | None, details: dict[str, Any]
    ) -> None:
        """A load in every frame, and as measurands in the quoted frame and in the long run."""
        measurands, quoted = self.view.result.measurands, frames[self.quoted]
        if self._lead:
            self.field(name, Label((), unit, name.replace("_", " ")), frames, True)
        if quoted is not None:
            when = {"frame": self.view.frames[self.quoted]}
            measurands[name] = self.measurand(quoted, unit, details | when, self.is_mean)
        if mean is not None:
            count = {"frames": sum(each is not None for each in frames)}
            measurands[f"mean_{name}"] = self.measurand(mean, unit, details | count, True)
        elif self.is_mean and quoted is not None:
            measurands[f"mean_{name}"] = measurands[name]

    def measurand(
        self, load: Uncertain, unit: str, details: dict[str, Any], is_mean: bool
    ) -> Measurand:
        settings, ndim = self.view.settings, self.view.grid.ndim
        terms = type_b_terms(settings, self.view.series.recording.measurement)
        # A load does not depend on the pressure's level, so it is asked as for a free one.
        free = type(settings)(type_b=settings.type_b)
        omitted = [each for each in not_covered(free, terms, 3, True) if "type_b." in each]
        omitted += ["bias of the PIV that all contours share"]
        if ndim == 2:
            omitted.append("flow through the plane, beyond what the contours show")
        if settings.steady and not is_mean:
            omitted.append("the time derivative, beyond what the contours show")
        if unit == "1" and not any(effect.source.key == SPEED for effect in load.effects):
            omitted.append("the reference speed (give --reference-speed-std)")
        return load.measurand(
            unit, settings.coverage, seed=settings.seed, not_covered=omitted, details=details
        )

    def field(self, name: str, label: Label, frames: Frames, is_series: bool) -> None:
        """``name``, its ``_std`` and its error sources; with an axis of frames if it ``is_series``.

        A field has no place for degrees of freedom, so those widen its std. Each source is kept as
        its size in every frame, times the realisations of one.
        """
        result, found = self.view.result, {n: each for n, each in enumerate(frames) if each}
        shape = (len(frames), *np.shape(next(iter(found.values())).value))
        values, std = np.full((2, *shape), np.nan)
        sizes: dict[Source, Floats] = {}
        patterns: dict[Source, Floats] = {}
        for n, each in found.items():
            dof = np.nan_to_num(degrees_of_freedom(each.effects), nan=np.inf, posinf=np.inf)
            widening = student_widening(self.view.settings.coverage, dof)
            values[n], std[n] = each.value, widening * each.std + 0 * each.value
            for effect in each.effects:
                errors, size = effect.realisations, sizes.setdefault(effect.source, np.zeros(shape))
                is_signed = errors is not None and len(errors) == 1
                size[n] = widening * (effect.errors[0] if is_signed else effect.std)
                if errors is not None and label.dims and not is_signed:
                    patterns[effect.source] = errors / np.where(effect.std > 0, effect.std, 1)

        def put(key: str, text: str, array: Floats) -> None:
            described = Label(self._lead * is_series + label.dims, label.units, text)
            result.put(key, described, array if is_series else array[0])

        put(name, label.description, values)
        put(f"{name}_std", f"standard uncertainty of the {label.description}", std)
        for number, (source, size) in enumerate(sizes.items()):
            stem = f"errors/loads/{name.replace('/', '_')}_{number}"
            put(f"{stem}_size", source.label, size.astype(np.float32))
            pattern: float | str = 1.0
            if source in patterns:
                dims = (f"realisation_of_{len(patterns[source])}", *label.dims)
                pattern = f"{stem}_pattern"
                result.put(pattern, Label(dims, "1", source.label), patterns[source].astype("f4"))
            form = Stored({name: pattern}, {name: f"{stem}_size"})
            result.errors.append(FieldError(replace(source, dof=np.inf), form))
