"""What each PIV reader hands over: one field, in its file's own units."""

from dataclasses import dataclass, field
from typing import Literal

from uqflow.core.arrays import Array
from uqflow.piv.measurement import STRESSES

COORDINATES = ("x", "y", "z")
COMPONENTS = ("u", "v", "w")
STDS = ("u_std", "v_std", "w_std")
RMS = ("u_rms", "v_rms", "w_rms")
"""The standard deviations of the turbulent fluctuations, which are no uncertainties."""
NEGATED = ("-uu", "-uv", "-vv", "-uw", "-vw", "-ww")
"""Reynolds stresses that the file states with a minus sign."""
STATISTICS = (*STRESSES, *NEGATED, *RMS, "snapshots")
QUANTITIES = (*COMPONENTS, *STDS, *STATISTICS)
"""All that a reader may put into `Field.values`."""


@dataclass
class Field:
    """One frame.

    Attributes
    ----------
    origin : the file, and the frame in it if it has several.
    axes : the 1-D coordinates by name; ``z`` may have one value.
    values : those of `QUANTITIES` that the file has, ``([z,] y, x)``, NaN where invalid.
    units : of the axes, values and constants, where the file states them.
    body : true where the file marks a vector as masked.
    zeros_are_missing : the format writes every invalid vector as zero.
    time, pulse_separation : in seconds.
    time_step_unset : the program wrote displacements as if the pulses were one second apart.
    number : the frame's, if the file counts frames and has no times.
    constants : ``density``, ``kinematic_viscosity``, ``window_overlap``, ``snapshots``, if stated.
    statistic : ``"mean"`` or ``"other"`` if the program marks the frame as computed from others.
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
    time_step_unset: bool = False
    constants: dict[str, float] = field(default_factory=dict)
    statistic: Literal["mean", "other"] | None = None
