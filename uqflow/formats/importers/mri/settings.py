"""The flags and config keys of ``import mri``."""

from typing import Annotated, Literal

from pydantic import Field

from uqflow.core.settings import Settings, comma_separated, si_list

_FILE: dict = {"metavar": "FILE[:VARIABLE]"}


class MriImport(Settings):
    variable: Annotated[tuple[str, ...], comma_separated] | None = Field(
        None,
        description="The k-space's name in a .mat or .npz file; several go with --stack.",
        json_schema_extra={"metavar": "NAME"},
    )
    axes: Annotated[tuple[str, ...], comma_separated] | None = Field(
        None,
        description="The array's axes as its own program shows them, from repetition, frame, "
        "slice, encoding, coil, kz, ky, kx.",
        json_schema_extra={"metavar": "ky,kx,..."},
    )
    stack: Literal["encoding", "repetition", "frame", "slice"] | None = Field(
        None, description="The axis along which several files or variables are joined."
    )
    encodings: Annotated[tuple[int, ...], comma_separated] | None = Field(
        None,
        description="The encodings to keep, counted from 0, the reference first.",
        json_schema_extra={"metavar": "0,5"},
    )
    venc: Annotated[tuple[float, ...], si_list("m s-1")] | None = Field(
        None, description="Velocity at phase π, one or one per component, such as '120 cm/s'."
    )
    pixel_size: Annotated[tuple[float, ...], si_list("m")] | None = Field(
        None, description="Pixel edge, one or one per axis ([z,] y, x), such as '1.5 mm'."
    )
    mask: str | None = Field(
        None,
        description="Cross-sections for flow rate, from .npy, .mat, PNG or TIFF; whole numbers "
        "label several.",
        json_schema_extra=_FILE,
    )
    mask_threshold: float | None = Field(
        None,
        gt=0,
        lt=1,
        description="Take as the mask what is brighter than this share of the largest magnitude; "
        "with --mask, only inside that.",
    )
    support: str | None = Field(
        None, description="Where signal can exist.", json_schema_extra=_FILE
    )
    static: str | None = Field(
        None, description="Where nothing moves, for a background phase.", json_schema_extra=_FILE
    )
    mask_axes: Annotated[tuple[Literal["slice", "z", "y", "x"], ...], comma_separated] | None = (
        Field(
            None,
            description="Axes of the region files. Default: [slice,] [z,] y, x.",
            json_schema_extra={"metavar": "y,x"},
        )
    )
    noise: str | None = Field(
        None,
        description="Noise-only samples: an array on the k-space's scale, or a raw noise scan.",
        json_schema_extra=_FILE,
    )
    noise_std: float | None = Field(
        None, gt=0, description="Standard deviation of one real component of one sample."
    )
    sampling: str = Field(
        "auto",
        description="In a bare array: 'zeros' were not measured, all is 'full', or a file is true "
        "where measured. 'auto' tells a few measured zeros from unmeasured ones.",
        json_schema_extra={"metavar": "auto|zeros|full|FILE"},
    )
    echo: int | None = Field(None, ge=0, description="A raw file's echo to take. Default: 0.")
    repetitions_as: Literal["frame", "repetition"] | None = Field(
        None,
        description="What a raw file's repetition counter is: time steps (frame), or repeats of a "
        "steady flow that are averaged (repetition). Default: frame.",
    )
