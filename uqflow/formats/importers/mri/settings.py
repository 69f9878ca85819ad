"""The flags and config keys of ``import mri``."""

import math
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from uqflow.core.errors import InputError
from uqflow.core.settings import Settings, comma_separated, si, si_list
from uqflow.core.units import conversion_factor

_FILE: dict = {"metavar": "FILE[:VARIABLE]"}
RegionAxis = Literal["frame", "slice", "z", "y", "x"]
Counter = Literal[
    "set", "contrast", "echo", "repetition", "average", "phase", "slice", "segment", "order",
    "user0", "user1", "user2", "user3", "user4",
]  # fmt: skip


def _phase_range(value: object) -> tuple[float, float]:
    words = value if isinstance(value, list | tuple) else str(value).split(",")
    multiples = {"pi": math.pi, "-pi": -math.pi, "2pi": 2 * math.pi}
    try:
        ends = [multiples.get(str(word).strip().lower()) or float(word) for word in words]
    except ValueError:
        ends = []
    ends = [-ends[0], *ends] if len(ends) == 1 else ends
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"'{value}' is no range of phase; write one like pi, 4096 or 0,4096.")
    return ends[0], ends[1]


def _velocity_unit(unit: str) -> str:
    conversion_factor(unit, "m s-1")
    return unit


class MriImport(Settings):
    variable: Annotated[tuple[str, ...], comma_separated] | None = Field(
        None,
        description="The array's name in a .mat, .npz or HDF5 file, or the scan's group in MRD.",
        json_schema_extra={"metavar": "NAME"},
    )
    axes: Annotated[tuple[str, ...], comma_separated] | None = Field(
        None,
        description="The array's axes as its own program shows them, from repetition, frame, "
        "slice, encoding, coil, and kz, ky, kx for k-space or z, y, x for images.",
        json_schema_extra={"metavar": "ky,kx,..."},
    )
    series: Annotated[tuple[int, ...], comma_separated] | None = Field(
        None,
        description="The numbers of the series to take, where a folder holds several scans.",
        json_schema_extra={"metavar": "6,7"},
    )
    magnitude: str | None = Field(
        None,
        description="The magnitude that goes with phase or velocity arrays, with the same axes.",
        json_schema_extra=_FILE,
    )
    phase_range: Annotated[tuple[float, float], BeforeValidator(_phase_range)] | None = Field(
        None,
        description="Images hold phase: the value that stands for π (pi, 180, 4096), or those for "
        "−π and π (0,4096).",
        json_schema_extra={"metavar": "[LOW,]HIGH"},
    )
    velocity_unit: Annotated[str, AfterValidator(_velocity_unit)] | None = Field(
        None, description="Images hold velocity in this unit, such as cm/s."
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
    directions: Annotated[tuple[str, ...], comma_separated] | None = Field(
        None,
        description="The image axis of each component: x along a row, y down a column, z through "
        "the slice. One named twice is a dual venc.",
        json_schema_extra={"metavar": "x,y,-z"},
    )
    scheme: Literal["simple", "balanced", "icosa6"] | None = Field(
        None,
        description="The set of encodings: a reference and one for each component (simple, the "
        "default), four balanced ones, or a reference and the six of icosa6.",
    )
    moments: str | None = Field(
        None,
        description="Any other set of encodings: (encoding, 3) in rad per m/s along x, y, z.",
        json_schema_extra=_FILE,
    )
    dt: Annotated[float, si("s"), Field(gt=0)] | None = Field(
        None, description="Time between frames, such as '30 ms'."
    )
    period: Annotated[float, si("s"), Field(gt=0)] | None = Field(
        None, description="Length of the cycle that the frames fill, for a stroke volume."
    )
    mask: str | None = Field(
        None,
        description="Cross-sections for flow rate, from .npy, .mat, NIfTI, PNG or TIFF; whole "
        "numbers label several. It may have one image per frame.",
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
    fluid: str | None = Field(
        None,
        description="Where the fluid is; cuts a plane's cross-section.",
        json_schema_extra=_FILE,
    )
    mask_axes: Annotated[tuple[RegionAxis, ...], comma_separated] | None = Field(
        None,
        description="Axes of the region files. Default: in the order of the scan's own array, or "
        "[frame,] [slice,] [z,] y, x.",
        json_schema_extra={"metavar": "y,x"},
    )
    calibration: str | None = Field(
        None,
        description="Separate calibration lines: centred k-space with a coil axis, its axes in the "
        "order of the scan's.",
        json_schema_extra=_FILE,
    )
    coil_maps: str | None = Field(
        None,
        description="The coils' sensitivities, their axes in the order of the scan's.",
        json_schema_extra=_FILE,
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
    half_shift: Annotated[tuple[Literal["z", "y", "x"], ...], comma_separated] | None = Field(
        None,
        description="Move the image back by half its size along these axes, for k-space that was "
        "made by fftshift(fft2(image)).",
        json_schema_extra={"metavar": "y,x"},
    )
    echo: int | None = Field(None, ge=0, description="A raw file's echo to take. Default: 0.")
    repetitions_as: Literal["frame", "repetition"] | None = Field(
        None,
        description="What a raw file's repetition counter is: time steps (frame), or repeats of a "
        "steady flow that are averaged (repetition). Default: frame.",
    )
    encoding_counter: Counter | None = Field(
        None,
        description="The counter of a raw file that numbers the velocity encodings. 'order' takes "
        "lines with the same counters in their order. Default: set.",
        json_schema_extra={"metavar": "set|contrast|order|..."},
    )
    cardiac_phases: int | None = Field(
        None,
        ge=2,
        le=1000,
        description="Form this many frames from a raw file's time stamps. Default: as many as a "
        "typical heartbeat holds, if the beats differ.",
    )
    time_stamp_unit: Annotated[float, si("s"), Field(gt=0)] | None = Field(
        None, description="One tick of a raw file's time stamps. Siemens' is '2.5 ms'."
    )
    no_maxwell: bool = Field(False, description="Do not apply the header's Maxwell terms.")
