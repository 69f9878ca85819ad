"""The settings of ``ptv-uq``."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, model_validator

from uqflow.core.errors import InputError
from uqflow.core.settings import MethodSettings, Settings, comma_separated, si
from uqflow.core.type_b import TypeB, measured_in

Rectangle = tuple[NonNegativeInt, NonNegativeInt, NonNegativeInt, NonNegativeInt]
BinCount = Annotated[int, Field(ge=1, le=1000)]
MOST_BINS = 20_000


class PtvTypeB(Settings):
    """What is known beyond the recording.

    ``target_scale`` is relative: its nominal value is 1. ``target_planes`` is the error of each
    plane's depth. ``target_position`` is a shift of all cameras together against the target, along
    each axis.
    """

    dt: Annotated[TypeB | None, measured_in("s")] = None
    target_scale: Annotated[TypeB | None, measured_in("1")] = None
    target_planes: Annotated[TypeB | None, measured_in("m")] = None
    target_position: Annotated[TypeB | None, measured_in("m")] = None

    def std(self, key: str, nominal: float, unit: str) -> float:
        """One term's standard uncertainty in ``unit``; 0 if it is not given."""
        term: TypeB | None = getattr(self, key)
        if term and term.relative and unit == "m":
            raise InputError(f"type_b.{key} is a length; give it with a unit, such as '10 µm'.")
        return term.standard_uncertainty(nominal, unit) if term else 0.0


class PtvSettings(MethodSettings):
    """The flags and config keys of ``ptv-uq``. A length is in metres, or text with a unit.

    >>> PtvSettings(track_fit=5, max_displacement="2 mm").max_displacement
    0.002
    """

    recon: Literal["stb", "ipr", "triangulation"] = Field(
        "stb",
        description="Shake-The-Box, which follows the tracks; iterative particle "
        "reconstruction of each frame alone; or triangulation, for sparse seeding.",
    )
    model: Literal["corrected", "published"] = Field(
        "corrected", description="Uncertainty model. published is the paper's, as printed."
    )
    self_calibration: int = Field(
        3, ge=0, le=20, description="Passes of self-calibration; 0 keeps the target's calibration."
    )
    track_fit: Annotated[int, Field(ge=0, le=99)] | Literal["auto"] = Field(
        "auto",
        description="Smoothed position, velocity and acceleration along each track. auto tunes "
        "the smoother on the tracks; a number fits a parabola to that many frames; 0 is off.",
        json_schema_extra={"metavar": "auto|N"},
    )
    max_displacement: Annotated[PositiveFloat, si("m")] | None = Field(
        None,
        description="Farthest move between two frames, such as '2 mm'. Default: twice the "
        "particle spacing.",
        json_schema_extra={"metavar": "LENGTH"},
    )
    bins: Annotated[tuple[BinCount, BinCount, BinCount], comma_separated] | None = Field(
        None,
        description="Bins of the mean velocity along x, y and z. Default: cubes of about 10 "
        "particles per frame.",
        json_schema_extra={"metavar": "NX,NY,NZ"},
    )
    background: Literal["auto", "smooth", "temporal", "none"] = Field(
        "auto",
        description="smooth is fitted to each image; temporal also takes off the median over "
        "time, which auto does where it finds glare or fixed-pattern noise.",
    )
    threshold: float = Field(
        5.0, ge=2, description="Light that a particle image needs, in units of its noise."
    )
    diameter: float | None = Field(
        None,
        ge=1,
        le=200,
        description="First guess of the particle image diameter (e⁻²) in px. Default: measured.",
    )
    tolerance: float | None = Field(
        None,
        gt=0,
        le=10,
        description="Largest disparity of a match in px. Default: 0.8 for dense images, up to 2.",
    )
    ipr_rounds: int = Field(60, ge=1, description="Limit on the rounds of IPR per frame.")
    subvolumes: int = Field(
        4, ge=1, le=16, description="Sub-volumes along each axis, for the disparity statistics."
    )
    masks: dict[str, list[Rectangle]] = Field(
        {}, description="By camera: rectangles to ignore, as first and last column, then row."
    )
    type_b: PtvTypeB = PtvTypeB()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.track_fit in (1, 2):
            raise InputError("--track-fit needs 3 frames or more for a parabola; 0 turns it off.")
        if self.bins and self.bins[0] * self.bins[1] * self.bins[2] > MOST_BINS:
            raise InputError(f"--bins asks for more than {MOST_BINS} bins; give fewer.")
        for name, rectangles in self.masks.items():
            if any(left > right or top > bottom for left, right, top, bottom in rectangles):
                raise InputError(
                    f"A rectangle of masks.{name} is empty; write [first column, last column, "
                    "first row, last row]."
                )
        return self
