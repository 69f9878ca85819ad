"""The keys of a rig's file that describe a photographed target."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, model_validator

from uqflow.core.errors import InputError
from uqflow.core.settings import Settings, si, si_list

DIRECTIONS = {"right": (1, 0), "left": (-1, 0), "up": (0, -1), "down": (0, 1)}
"""As column, row."""


def _as_rows(value: Any) -> Any:
    is_bare = isinstance(value, list | tuple) and not any(
        isinstance(v, list | tuple) for v in value
    )
    return [value] if is_bare else value


Length = Annotated[float, si("m")]
Direction = Annotated[
    tuple[float, float],
    BeforeValidator(lambda value: DIRECTIONS.get(str(value).lower(), value)),
]


class Plate(Settings):
    """The table ``[plate]``: a lattice of dots, or a 3-D target with its table of ``points``.

    Attributes
    ----------
    spacing : between the dots of one level; one length, or those along x and y.
    z : of the front face's origin, in each photograph.
    level_step : how far a second level lies behind the origin's. It has a dot amid every four.
    thickness : from the front face's origin to the back face's.
    back_origin : x and y of the back face's origin.
    check : refuse cameras that seem to number the plate differently.
    """

    spacing: Annotated[tuple[PositiveFloat, ...], si_list("m")] = Field((), max_length=2)
    z: Annotated[tuple[float, ...], si_list("m")] = (0.0,)
    level_step: Length = 0.0
    thickness: Length = Field(0.0, ge=0)
    back_origin: Annotated[tuple[float, float], si_list("m", counted=True)] = (0.0, 0.0)
    points: str | None = None
    check: bool = True

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if bool(self.spacing) == bool(self.points):
            raise InputError("give either the dots' spacing, or the table of a target's points.")
        if self.spacing and len(set(self.z)) < 2 and not self.level_step:
            raise InputError(
                "a flat plate at one depth says nothing about depth; give the z of two photographs "
                "or more, or the level_step of a plate with two levels."
            )
        return self


class Photographs(Settings):
    """A camera's keys for its photographs of the target."""

    plate_images: str | list[str] | None = None
    plate_origin: Annotated[list[tuple[float, float]], BeforeValidator(_as_rows)] = Field([])
    plate_side: Literal["front", "back"] = "front"
    plate_x: Direction | None = None
    plate_y: Direction | None = None
    plate_picked: str | None = None
