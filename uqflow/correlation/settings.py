"""The settings of ``piv-uq``."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from uqflow.core.errors import InputError
from uqflow.core.settings import MethodSettings, Settings, comma_separated, si
from uqflow.core.type_b import TypeB, measured_in

Window = Annotated[int, Field(ge=8, le=512)]


class CorrelationTypeB(Settings):
    """What a calibration says of the scale and the timing."""

    pixel_size: Annotated[TypeB | None, measured_in("m")] = None
    pulse_separation: Annotated[TypeB | None, measured_in("s")] = None


class CorrelationSettings(MethodSettings):
    """The flags and config keys of ``piv-uq``. ``frames`` counts pairs.

    >>> CorrelationSettings(windows="64,32,16", overlap="75 %").windows
    (64, 32, 16)
    """

    windows: Annotated[tuple[Window, ...], comma_separated] | None = Field(
        None,
        description="Each pass's interrogation window in px. Default: from the displacement and "
        "the seeding.",
        json_schema_extra={"metavar": "64,32,16"},
    )
    overlap: Annotated[float, si("1")] = Field(
        0.5, ge=0, le=0.9, description="Share of the last window that its neighbour covers."
    )
    background: Literal["auto", "none"] = Field(
        "auto", description="auto removes reflections and other light that stands still."
    )
    type_b: CorrelationTypeB = CorrelationTypeB()

    @model_validator(mode="after")
    def _check_windows(self) -> Self:
        if self.windows is not None and (
            not self.windows or any(after > before for before, after in pairwise(self.windows))
        ):
            raise InputError("--windows goes from the largest to the smallest, such as 64,32,16.")
        return self
