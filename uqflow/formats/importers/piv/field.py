"""What each PIV reader hands over: one field, in its file's own units."""

from dataclasses import dataclass, field

from uqflow.core.arrays import Array

COORDINATES = ("x", "y", "z")
COMPONENTS = ("u", "v", "w")
STDS = ("u_std", "v_std", "w_std")


@dataclass
class Field:
    """One frame.

    Attributes
    ----------
    origin : the file, and the frame in it if it has several.
    axes : the 1-D coordinates by name; ``z`` may have one value.
    values : components and their uncertainties, ``([z,] y, x)``, NaN where invalid.
    units : of the axes, values and constants, where the file states them.
    body : true where the file marks a vector as masked.
    zeros_are_missing : the format writes every invalid vector as zero.
    time, pulse_separation : in seconds.
    number : the frame's, if the file counts frames and has no times.
    constants : ``density``, ``kinematic_viscosity``, ``window_overlap``, where stated.
    """

    origin: str
    axes: dict[str, Array]
    values: dict[str, Array]
    units: dict[str, str] = field(default_factory=dict)
    body: Array | None = None
    zeros_are_missing: bool = False
    time: float | None = None
    number: float | None = None
    pulse_separation: float | None = None
    constants: dict[str, float] = field(default_factory=dict)
