"""Physical values far outside what the instruments have, which are most likely in another unit."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from uqflow.core.result import Result

_LENGTHS = {"mm": 1e-3, "cm": 1e-2, "µm": 1e-6}
_SPEEDS = {"cm/s": 1e-2, "mm/s": 1e-3}
_TIMES = {"ms": 1e-3, "µs": 1e-6}


@dataclass(frozen=True)
class _Range:
    """What is seen in practice, in the SI ``unit``; and the ``slips``: units that people use."""

    name: str
    unit: str
    lowest: float
    usual: float
    highest: float
    slips: dict[str, float]


_RANGES = {
    "voxel_size": _Range("voxel size", "m", 5e-6, 1e-3, 0.03, _LENGTHS),
    "venc": _Range("venc", "m/s", 1e-5, 1.0, 15, _SPEEDS),
    "period": _Range("period", "s", 1e-4, 1.0, 120, _TIMES),
    "scan_dt": _Range("time between frames", "s", 1e-4, 0.04, 10, _TIMES),
    "dt": _Range("time between frames", "s", 1e-8, 1e-2, 100, _TIMES),
    "pulse_separation": _Range("pulse separation", "s", 1e-9, 1e-4, 5, _TIMES),
    "pixel_size": _Range("size of a pixel in the flow", "m", 1e-8, 5e-5, 0.1, _LENGTHS),
    "field_size": _Range("width of the field", "m", 1e-6, 0.1, 50, _LENGTHS),
    "speed": _Range("typical speed", "m/s", 1e-8, 1.0, 2000, _SPEEDS),
    "density": _Range("density", "kg/m³", 5e-3, 100, 2.5e4, {"g/cm³": 1e3, "g/m³": 1e-3}),
    "kinematic_viscosity": _Range("kinematic viscosity", "m²/s", 1e-8, 3e-6, 0.1, {"mm²/s": 1e-6}),
    "sound_speed": _Range("speed of sound", "m/s", 50, 340, 2000, {"km/s": 1e3, "cm/s": 1e-2}),
}


def implausible(**values: ArrayLike | None) -> list[str]:
    """A serious warning for each of the SI ``values`` that no such instrument or fluid has.

    The names are the keys of ``_RANGES``. None and zero mean "not given". Of several numbers, the
    first that is out of range is named.

    Examples
    --------
    >>> implausible(venc=1.5, voxel_size=[2e-3, 2])
    ['The voxel size is 2 m, far outside the usual 5e-06 to 0.03 m. If 2 mm was meant, ...']
    """
    warnings = []
    for key, given in values.items():
        usual = _RANGES[key]
        sizes = np.abs(np.ravel(np.asarray(0.0 if given is None else given, float)))
        outside = sizes[(sizes > 0) & ((sizes < usual.lowest) | (sizes > usual.highest))]
        warnings += [_worded(usual, float(size)) for size in outside[:1]]
    return warnings


def warn_if_implausible(result: Result, **values: ArrayLike | None) -> None:
    for warning in implausible(**values):
        result.warn(warning, "serious")


def _worded(usual: _Range, size: float) -> str:
    found = (
        f"The {usual.name} is {size:.4g} {usual.unit}, far outside the usual {usual.lowest:g} to "
        f"{usual.highest:g} {usual.unit}."
    )
    fitting = [
        u for u, scale in usual.slips.items() if usual.lowest <= size * scale <= usual.highest
    ]
    if not fitting:
        return f"{found} Check its unit: a bare number is taken as SI."
    likely = min(fitting, key=lambda unit: abs(math.log(size * usual.slips[unit] / usual.usual)))
    return f"{found} If {size:.4g} {likely} was meant, give the unit: a bare number is taken as SI."
