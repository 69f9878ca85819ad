"""The settings of ``mri-ut``."""

from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from uqflow.core.errors import InputError
from uqflow.core.settings import MethodSettings, Settings, comma_separated, si, si_list
from uqflow.core.type_b import TypeB, measured_in
from uqflow.mri.measurement import parse_directions

DEFAULT_POINTS = 576
"""A std from n points has the relative standard error 1/√(2n), which is 2.9% for these."""

Percent = Annotated[float, Field(gt=0, le=100)]
Pixel = Annotated[tuple[NonNegativeInt, ...], comma_separated]
Circle = Annotated[tuple[float, float, PositiveFloat], comma_separated]
Plane = Annotated[tuple[float, float, float, float, float, float], comma_separated]
Labels = Annotated[tuple[PositiveInt, ...], comma_separated, Field(min_length=2)]


class MriTypeB(Settings):
    """Uncertainties that the scan cannot show, such as a calibration's (GUM Type B).

    ``mask_edge`` is a shift of a region's whole outline, outwards. ``velocity_offset`` is a
    background velocity that all pixels and frames share; a percentage is one of venc.
    """

    venc: Annotated[TypeB | None, measured_in("m s-1")] = None
    pixel_size: Annotated[TypeB | None, measured_in("m")] = None
    mask_edge: Annotated[TypeB | None, measured_in("m")] = None
    velocity_offset: Annotated[TypeB | None, measured_in("m s-1")] = None
    period: Annotated[TypeB | None, measured_in("s")] = None


class MriSettings(MethodSettings):
    """The settings of `analyse`. Each field is a flag of ``uqflow mri-ut`` and a config key.

    A physical value is an SI number, or text with a unit. The fields' descriptions say what each
    does.

    >>> settings = MriSettings(venc="120 cm/s", background_order=1)
    >>> settings.venc, settings.method
    ((1.2,), 'ut')
    """

    recon: Literal["auto", "direct", "fixed-point", "l1", "kt"] = Field(
        "auto",
        description="Reconstruction. auto is direct for a full scan, kt (across the frames) where "
        "the frames measure different samples, and l1 otherwise.",
    )
    method: Literal["ut", "mc", "linear"] = Field(
        "ut", description="Propagation: unscented transform, Monte Carlo, or first order."
    )
    sigma_points: Literal["spread", "axis"] = Field(
        "spread", description="Points that look like noise, or the paper's, one sample at a time."
    )
    samples: Annotated[int, Field(ge=2)] | Literal["all"] | None = Field(
        None,
        description=f"Points to reconstruct. Default: {DEFAULT_POINTS}, for a 3% precision in the "
        "std; all axis points.",
    )
    alpha: float = Field(
        1.0, ge=1e-6, le=1, description="Distance of the sigma points, in noise stds."
    )
    lambda_tv: float | None = Field(
        None,
        ge=0,
        description="Total-variation weight. l1: in noise stds, default 0.5; kt: 0.25. "
        "fixed-point: as in the paper, default 0.001.",
    )
    lambda_wavelet: float | None = Field(
        None, ge=0, description="Wavelet weight, likewise. Default: 0.8 for l1, otherwise 0."
    )
    lambda_support: float | None = Field(
        None,
        ge=0,
        description="Weight against signal outside the file's support. Default: 0.1 for l1, 0.01 "
        "for fixed-point.",
    )
    mu: float = Field(1e-6, gt=0, description="Smoothing of the fixed point's norms.")
    max_iterations: int = Field(2000, ge=1, description="Limit on a reconstruction's iterations.")
    venc: Annotated[tuple[PositiveFloat, ...], si_list("m s-1")] | None = Field(
        None,
        description="Velocity at phase π, such as '120 cm/s', in place of the file's.",
        json_schema_extra={"metavar": "SPEED"},
    )
    pixel_size: Annotated[tuple[PositiveFloat, ...], si_list("m")] | None = Field(
        None,
        description="Pixel edge, such as '1 mm' or one per axis, in place of the file's.",
        json_schema_extra={"metavar": "LENGTH"},
    )
    noise_std: PositiveFloat | None = Field(
        None, description="Noise of one real part of one sample, in place of any other source."
    )
    directions: Annotated[tuple[str, ...], BeforeValidator(parse_directions)] | None = Field(
        None,
        description="Each component's image axis, in place of the file's. One named twice is a "
        "dual venc.",
        json_schema_extra={"metavar": "x,y,-z"},
    )
    scheme: Literal["simple", "balanced"] | None = Field(
        None, description="Velocity encoding, in place of the file's. balanced has four points."
    )
    dt: Annotated[float, si("s")] | None = Field(
        None,
        gt=0,
        description="Time between frames, such as '30 ms', in place of the file's times.",
        json_schema_extra={"metavar": "TIME"},
    )
    period: Annotated[float, si("s")] | None = Field(
        None,
        gt=0,
        description="Length of the cycle that the frames cover. It adds the stroke volume.",
        json_schema_extra={"metavar": "TIME"},
    )
    seed_point: list[Pixel] = Field(
        [],
        description="Make a region of the vessel around this pixel, by index from 0. Repeat the "
        "flag for more.",
        json_schema_extra={"metavar": "[Z,]Y,X"},
    )
    circle: list[Circle] = Field(
        [],
        description="In 2-D, make a region of a circle: centre and radius, in pixels. Repeatable.",
        json_schema_extra={"metavar": "Y,X,R"},
    )
    plane: list[Plane] = Field(
        [],
        description="In 3-D, make a region of the fluid in a plane: a point in pixel indices, and "
        "the normal. Repeatable.",
        json_schema_extra={"metavar": "Z,Y,X,NZ,NY,NX"},
    )
    centreline: int | None = Field(
        None,
        ge=2,
        le=64,
        description="In 3-D, make this many planes along the vessel at --seed-point, or along the "
        "largest 'fluid'. Their flow rates are positive along the flow.",
    )
    same_flow: list[Labels] = Field(
        [],
        description="Regions that should carry the same flow; warns if they do not. Repeatable.",
        json_schema_extra={"metavar": "1,2,..."},
    )
    flow_component: int | None = Field(
        None,
        ge=1,
        description="The velocity component that crosses the mask, counted from 1. Default: from "
        "the directions.",
    )
    flow_axis: Literal["z", "y", "x"] | None = Field(
        None, description="In 3-D, the axis that the flow is along. Default: a flat mask's normal."
    )
    turbulence: bool = Field(
        False,
        description="Add the Reynolds stresses and their kinetic energy, from the magnitudes.",
    )
    unwrap: bool = Field(False, description="Undo velocity aliasing, in space and in time.")
    background_order: Annotated[int, Field(ge=0, le=3)] | Literal["auto"] | None = Field(
        None,
        description="Remove a background phase fitted to static tissue: a polynomial of this "
        "order (0 to 3), or with auto the smooth field that the tissue supports.",
    )
    flow_off: str | None = Field(
        None,
        description="A measurement of the same protocol with the flow stopped. Its background "
        "phase is removed.",
        json_schema_extra={"metavar": "FILE"},
    )
    undersampling_error: bool = Field(
        True, description="Estimate the reconstruction error, and add it to the budgets."
    )
    steady: bool = Field(
        False, description="The frames repeat one flow: their scatter is the mean's uncertainty."
    )
    pixel: list[Pixel] = Field(
        [],
        description="Give the covariance between these pixels, by index from 0. Repeat the flag.",
        json_schema_extra={"metavar": "[Z,]Y,X"},
    )
    sweep: Annotated[tuple[Percent, ...], comma_separated] = Field(
        (),
        description="Undersample a full scan to each of these percentages.",
        json_schema_extra={"metavar": "10,20,..."},
    )
    sweep_pattern: Literal["points", "lines"] = Field(
        "points", description="What the sweep leaves out: single samples, or whole readouts."
    )
    type_b: MriTypeB = MriTypeB()

    @model_validator(mode="before")
    @classmethod
    def _spell_out_sweep(cls, values: object) -> object:
        """``10,20,...,100`` counts on in the step that it starts with."""
        text = values.get("sweep") if isinstance(values, dict) else None
        if isinstance(text, int | float):
            return {**values, "sweep": [text]}  # type: ignore[dict-item]
        if not isinstance(text, str) or "..." not in text:
            return values
        try:
            head, tail = text.split("...")
            first, second, last = (float(word) for word in (head + tail).split(",") if word.strip())
            steps = round((last - first) / (second - first))
        except (ValueError, ZeroDivisionError, OverflowError):
            steps = 0
        if not 1 <= steps <= 100 or abs(first + steps * (second - first) - last) > 1e-9:
            raise InputError(f"--sweep {text} is no even series; write one like 10,20,...,100.")
        series = [round(first + step * (second - first), 9) for step in range(steps + 1)]
        return {**values, "sweep": series}  # type: ignore[dict-item]

    @model_validator(mode="after")
    def _check_samples(self) -> Self:
        if self.method == "mc" and self.samples == "all":
            raise InputError("Monte Carlo has no 'all' samples; give --samples a number.")
        return self
