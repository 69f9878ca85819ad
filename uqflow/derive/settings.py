"""The flags and config keys of ``derive``."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from uqflow.core.settings import MethodSettings, Settings, comma_separated, si, si_list
from uqflow.core.type_b import TypeB, measured_in

Quantity = Literal["vorticity", "statistics", "spectrum", "energy", "wall-shear", "meter"]
Point = Annotated[tuple[float, ...], si_list("m", counted=True)]


class DeriveTypeB(Settings):
    """Stated errors of the fluid's properties. The source brings those of the instrument."""

    density: Annotated[TypeB | None, measured_in("kg m-3")] = None
    kinematic_viscosity: Annotated[TypeB | None, measured_in("m2 s-1")] = None


class DeriveSettings(MethodSettings):
    """What to derive, and what the source does not say itself."""

    quantities: Annotated[tuple[Quantity, ...], comma_separated] = Field(
        (),
        description="What to derive, in place of the arguments.",
        json_schema_extra={"metavar": "NAME,..."},
    )
    density: Annotated[float, si("kg m-3")] | None = Field(
        None, gt=0, description="For energy and wall-shear. Default: the source's."
    )
    kinematic_viscosity: Annotated[float, si("m2 s-1")] | None = Field(
        None, ge=0, description="For energy and wall-shear. Default: the source's."
    )
    probe: list[Point] = Field(
        default_factory=list,
        description="Where to take a spectrum. May be repeated.",
        json_schema_extra={"metavar": "X,Y[,Z]"},
    )
    period: Annotated[float, si("s")] | None = Field(
        None, gt=0, description="The flow's period, for statistics of each phase."
    )
    phases: int | None = Field(
        None, ge=2, description="Phases per period. Default: one per frame, up to 24."
    )
    precision: float = Field(
        0.05, gt=0, lt=1, description="The relative std of the TKE to count the needed frames for."
    )
    bins: Annotated[tuple[Annotated[int, Field(ge=1)], ...], comma_separated] | None = Field(
        None,
        description="Bins for the statistics of tracks. Default: by the number of particles.",
        json_schema_extra={"metavar": "NX,NY,NZ"},
    )
    segment: int | None = Field(
        None,
        ge=8,
        description="Frames per segment of a spectrum. Default: an eighth of all.",
    )
    order: Annotated[Literal[2, 4, 6], BeforeValidator(int)] = Field(
        4, description="Of the finite differences."
    )
    outlier_test: bool = Field(True, description="Leave out spurious vectors of a PIV measurement.")
    meter_angle: Annotated[float, si("degree")] = Field(
        0.0, description="Of the meter's paths and electrodes, in degrees from x towards y."
    )
    pipe_diameter: Annotated[float, si("m")] | None = Field(
        None, gt=0, description="The meter's bore. Default: from the section's outline."
    )
    section: str | None = Field(
        None,
        description="The meter's plane in a volume, such as 'z=5 mm'. Default: that of the mask.",
        json_schema_extra={"metavar": "AXIS=X"},
    )
    directions: Annotated[tuple[str, ...], comma_separated] | None = Field(
        None,
        description="The axis of each of a scan's components, if it does not say so itself.",
        json_schema_extra={"metavar": "x,y,-z"},
    )
    velocity_std: Annotated[float, si("m s-1")] | None = Field(
        None, ge=0, description="The noise of PIV vectors. Default: the file's, or estimated."
    )
    dt: Annotated[float, si("s")] | None = Field(
        None, gt=0, description="The time between frames, if the source has none."
    )
    length_unit: str | None = Field(None, description="Of a track table that names none.")
    position_std: Annotated[float, si("m")] | None = Field(
        None, gt=0, description="The noise of a track table's positions. Default: estimated."
    )
    columns: Annotated[tuple[str, ...], comma_separated] = Field(
        (),
        description="The columns of a track table without a header.",
        json_schema_extra={"metavar": "NAME,..."},
    )
    type_b: DeriveTypeB = DeriveTypeB()
