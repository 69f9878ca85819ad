"""Type B terms: errors of a scale or of a given pressure, which all nodes and frames share."""

from dataclasses import dataclass, replace

import numpy as np

from uqflow.core.type_b import unset
from uqflow.fields.grid import Floats
from uqflow.piv.measurement import STRESSES, Measurement
from uqflow.piv.propagation.frame_effect import FrameEffect
from uqflow.piv.propagation.response import Errors, Response, named
from uqflow.piv.propagation.solution import Solution
from uqflow.piv.settings import GivenSide, PivSettings
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.field_error import FieldError
from uqflow.uncertainty.forms import Stored
from uqflow.uncertainty.source import Source

_LABELS = {
    "density": "Density",
    "magnification": "Magnification",
    "dt": "Time base (dt)",
    "reference_pressure": "Reference pressure",
}
_STEP = 1e-6  # of the velocities' scale, for a derivative


@dataclass(frozen=True)
class Term:
    """What one standard uncertainty of a ``source`` changes.

    ``density``, ``length``, ``time`` and ``speed`` are relative changes of those scales. ``level``
    is that of the given pressure which the source's key names, in Pa.
    """

    source: Source
    density: float = 0.0
    length: float = 0.0
    time: float = 0.0
    speed: float = 0.0
    level: float = 0.0

    @property
    def shares(self) -> dict[str, float]:
        """The relative error of each coordinate, velocity and stress that it scales."""
        shares = dict.fromkeys("xyz", self.length) | dict.fromkeys("uvw", self.speed)
        shares |= {"t": self.time} | dict.fromkeys(STRESSES, 2 * self.speed)
        return {name: share for name, share in shares.items() if share}

    def effect(self, solution: Solution) -> FrameEffect:
        """Its one signed realisation. A body's surface scales with the length too."""
        effect = FrameEffect.of(self.source, self._error(solution)[:, None], solution.weights)
        areas = self.length * solution.scalars.area_powers * np.nan_to_num(solution.values)
        inputs, shares = named(solution.means[0][..., 0], solution.momentum.stress), self.shares
        return replace(
            effect,
            scalars=Effect.of(self.source, effect.scalars.errors + areas),
            inputs={name: (shares[name] * inputs[name]) ** 2 for name in inputs if name in shares},
        )

    def _error(self, solution: Solution) -> Floats:
        """If speed = length/time, inertial pressure goes with speed², and viscous with 1/time."""
        momentum, key = solution.momentum, self.source.key
        poisson = momentum.geometry.poisson
        sides = poisson.boundaries
        if self.level:
            if key in ("tap", "reference_pressure"):
                return self.level * solution.from_given(1.0 * sides.fixed, 1.0)
            share = sides.bernoulli if key == "total_pressure" else sides.shares[key]
            return self.level * solution.from_given(share, 0.0)
        if self.density:
            given = solution.from_given(sides.given, solution.tap)
            return self.density * (solution.pressure / solution.density_ratio - given)
        viscous = momentum.viscous_pressure(solution.means[0][..., 0])
        error = 2 * (self.length - self.time) * (solution.measured - viscous) - self.time * viscous
        if rest := self.speed - self.length + self.time:
            stress = None if momentum.stress is None else 2 * _STEP * momentum.stress[..., None]
            faster = Errors({at: _STEP * each for at, each in solution.means.items()}, stress)
            error += rest / _STEP * Response(momentum, solution.means).pressure_change(faster)[:, 0]
        return error


def type_b_terms(settings: PivSettings, measurement: Measurement) -> list[Term]:
    """The stds of given pressures, the entries of ``type_b``, and the measurement's own scales.

    Raises `InputError` for a term that cannot be evaluated.
    """
    conditions = settings.conditions(len(measurement.axes))
    given = [
        (name, f"Pressure on {name}", side.std)
        for name, side in conditions.items()
        if isinstance(side, GivenSide)
    ]
    if "bernoulli" in conditions.values():
        given.append(("total_pressure", "Total pressure", settings.total_pressure_std))
    if settings.tap is not None:
        given.append(("tap", "Pressure tap", settings.tap.std))
    terms = [
        Term(Source(key, label, input_std=std, input_unit="Pa"), level=std)
        for key, label, std in given
        if std
    ]
    level = settings.tap.pressure[0] if settings.tap else settings.total_pressure
    nominal = {"density": (settings.density or 0.0, "kg m-3"), "reference_pressure": (level, "Pa")}
    for key, label in _LABELS.items():
        if (stated := getattr(settings.type_b, key)) is not None:
            source = stated.source(key, label, *nominal.get(key, (1.0, "1")))
            std = source.input_std
            changes = {
                "density": {"density": std / nominal["density"][0]},
                "magnification": {"length": std, "speed": std},
                "dt": {"time": std, "speed": -std},
                "reference_pressure": {"level": std},
            }
            terms.append(Term(source, **changes[key]))
    return terms + [term for error in measurement.errors if (term := as_scale(error))]


def as_scale(error: FieldError) -> Term | None:
    """An error source of the measurement as a `Term`, if it only scales whole fields."""
    form = error.form
    if not isinstance(form, Stored) or form.times != {name: name for name in form.names}:
        return None
    shares = {name: share for name, share in form.arrays.items() if not isinstance(share, str)}
    if len(shares) < len(form.names) or error.source.over_frames != "shared":
        return None
    length, time, speed = (shares.get(name, 0.0) for name in "xtu")
    return Term(error.source, length=length, time=time, speed=speed)


def not_covered(settings: PivSettings, terms: list[Term], ndim: int, mean: bool) -> list[str]:
    """What the budget of one frame's pressure, or of the ``mean`` pressure, leaves out."""
    covered = {
        "magnification": any(term.length for term in terms),
        "dt": any(term.speed != term.length for term in terms),
        "reference_pressure": settings.is_relative(ndim),
    }
    causes = [
        unset(label, key)
        for key, label in _LABELS.items()
        if getattr(settings.type_b, key) is None and not covered.get(key)
    ]
    causes += ["bias of the PIV that leaves no curl", "a mask's position"]
    if ndim == 2:
        causes.append("the out-of-plane terms, beyond what the curl shows")
    if settings.steady and not mean:
        causes.append("the time derivative, beyond what the curl shows")
    return causes
