"""The flags and config keys of ``piv-pressure`` for loads and for a body's surface."""

from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from uqflow.core.errors import InputError
from uqflow.core.settings import Settings, si, si_list
from uqflow.fields.outline import Outline

_Length = Annotated[float, si("m")]
_Speed = Annotated[float, si("m s-1")]
_Point = Annotated[tuple[float, ...], si_list("m", counted=True)]


class LoadSettings(Settings):
    """The part of `PivSettings` that describes the body and the free stream."""

    loads: bool = Field(True, description="Give each body's load, from the momentum balance.")
    body_circle: _Point | None = Field(
        None,
        description="The true wall of a round body: its centre and radius, as '0,0,12 mm'.",
        json_schema_extra={"metavar": "X,Y,R"},
    )
    body_outline: Path | None = Field(
        None, description="The true wall: a table of x and y, or an airfoil's .dat file."
    )
    body_scale: _Length | None = Field(
        None,
        gt=0,
        description="The length of 1 in that file, such as the chord. Default: the file's unit; "
        "for an airfoil --reference-length.",
    )
    body_origin: _Point | None = Field(
        None,
        description="Where that file's 0,0 lies in the field, such as the leading edge.",
        json_schema_extra={"metavar": "X,Y"},
    )
    body_angle: Annotated[float, si("degree")] = Field(
        0.0, description="Turn that outline clockwise (nose up) about its 0,0, in degrees."
    )
    body_point: list[_Point] = Field(
        [],
        description="A corner of the true wall, in place of a file. Repeat it for each, in order.",
        json_schema_extra={"metavar": "X,Y"},
    )
    moment_centre: _Point | None = Field(
        None,
        description="The point that moments are about. Default: an airfoil's quarter chord, or "
        "else the body's centroid.",
        json_schema_extra={"metavar": "X,Y[,Z]"},
    )
    reference_speed: _Speed | None = Field(
        None, gt=0, description="The free stream's speed, for coefficients and the wake survey."
    )
    reference_speed_std: _Speed = Field(0.0, ge=0, description="Its standard uncertainty.")
    reference_length: _Length | None = Field(
        None, gt=0, description="The chord or diameter, for coefficients."
    )
    reference_area: Annotated[float, si("m2")] | None = Field(
        None, gt=0, description="For coefficients in a volume. Default: that length squared."
    )
    flow_angle: Annotated[float, si("degree")] | None = Field(
        None,
        description="The free stream's direction, in degrees from x towards y. Default: from the "
        "undisturbed flow.",
    )
    free_stream_pressure: Annotated[float, si("Pa")] | None = Field(
        None, description="Where Cp is 0. Default: by Bernoulli's equation in the undisturbed flow."
    )

    @model_validator(mode="after")
    def _check_body(self) -> Self:
        if self.body_circle and (len(self.body_circle) != 3 or self.body_circle[2] <= 0):
            raise InputError("--body-circle takes the centre and a radius, such as '0,0,12 mm'.")
        if self.body_circle and (self.body_outline or self.body_point):
            raise InputError("the body is given both as a circle and as an outline; keep one.")
        if not self.body_outline and (self.body_scale or self.body_origin or self.body_angle):
            raise InputError("--body-scale, --body-origin and --body-angle need --body-outline.")
        if any(len(point) != 2 for point in (*self.body_point, self.body_origin or (0, 0))):
            raise InputError("--body-point and --body-origin take X,Y.")
        if self.reference_speed_std and not self.reference_speed:
            raise InputError("--reference-speed-std needs --reference-speed.")
        return self

    @property
    def wall(self) -> Outline | None:
        """The body's true wall. The points of ``body_outline`` must be in ``body_point`` by now."""
        if self.body_circle:
            return Outline.circle(*self.body_circle)
        return Outline.through(np.array(self.body_point)) if self.body_point else None
