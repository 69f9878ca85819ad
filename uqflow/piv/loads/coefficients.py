"""Lift and drag along the free stream, and their coefficients."""

from dataclasses import dataclass

import numpy as np

from uqflow.fields.grid import Floats
from uqflow.piv.loads.free_stream import FreeStream
from uqflow.piv.settings import PivSettings
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import Uncertain

SPEED = "reference_speed"


def stated_speed(settings: PivSettings) -> Uncertain | None:
    """The reference speed in m/s, with its stated uncertainty."""
    if settings.reference_speed is None:
        return None
    std = settings.reference_speed_std
    source = Source(SPEED, "Reference speed", input_std=std, input_unit="m s-1")
    return Uncertain(np.array(settings.reference_speed), (Effect.of(source, [std]),) * (std > 0))


def flow_angle(settings: PivSettings, stream: FreeStream | None) -> Uncertain | None:
    """The free stream's direction in radians from x towards y; None if there is none."""
    if settings.flow_angle is not None:
        return Uncertain(np.radians(np.array(settings.flow_angle)))
    if stream is None or not stream.exists:
        return None
    u, v = stream.velocity.value
    turn = stream.velocity.apply(lambda each: np.angle((each @ [1, 1j]) / (u + 1j * v)))
    return Uncertain(np.arctan2(v, u), turn.effects)


def along_the_stream(load: Uncertain, angle: Uncertain) -> Uncertain:
    """(lift, drag, pitching moment) from a ``load`` (x, y, …, moment about z).

    The drag is along the stream. The lift is across it, towards rising y, and the moment is
    positive nose up: clockwise for a stream towards rising x.
    """
    up = 1.0 if np.cos(angle.value) >= 0 else -1.0

    def turned(loads: Floats, angles: Floats) -> Floats:
        (x, y), cos, sin = loads.T[:2], np.cos(angles), np.sin(angles)
        parts = up * (y * cos - x * sin), x * cos + y * sin, -up * loads[:, -1]
        return np.stack(np.broadcast_arrays(*parts), axis=1)

    of_angle = angle.apply(lambda each: turned(load.value[None], each))
    return load.apply(lambda each: turned(each, angle.value)).including(*of_angle.effects)


@dataclass(frozen=True)
class Reference:
    """The ``speed`` U in m/s, the ``length`` L in m, and the ``area`` A in m², or L in a plane."""

    density: float
    speed: Uncertain
    length: float
    area: float

    @classmethod
    def of(cls, settings: PivSettings, ndim: int) -> "Reference | None":
        speed, length = stated_speed(settings), settings.reference_length
        if speed is None or length is None:
            return None
        area = length if ndim == 2 else settings.reference_area or length**2
        return cls(settings.density or 0.0, speed, length, area)

    def coefficient(self, load: Uncertain, is_moment: bool = False) -> Uncertain:
        """``load`` over ρU²A/2, and a moment over L too. The density's error cancels."""
        speed = float(self.speed.value)
        scale = 2 / (self.density * speed**2 * self.area * self.length**is_moment)
        effects = {
            n: e.scaled(scale) for n, e in enumerate(load.effects) if e.source.key != "density"
        }
        for of_speed in self.speed.effects:
            errors = -2 * scale * load.value * of_speed.errors / speed
            # A drag from the wake depends on the speed itself.
            for n in [n for n, each in effects.items() if each.source.key == SPEED]:
                errors = errors + effects.pop(n).errors
            effects[-1] = Effect.of(of_speed.source, errors)
        return Uncertain(scale * load.value, tuple(effects.values()))
