"""The flags and config keys of ``import piv``."""

from typing import Annotated, Literal

from pydantic import Field

from uqflow.core.settings import Settings, comma_separated, si


class PivImport(Settings):
    """What the user says about vector files: what they do not state, or state wrongly. Physical
    values are SI, or text with a unit.
    """

    dt: Annotated[float, si("s")] | None = Field(
        None, gt=0, description="Time between successive fields, such as '1 ms'."
    )
    pulse_separation: Annotated[float, si("s")] | None = Field(
        None,
        gt=0,
        description="Time between the two images of a field, for displacements. Default: the "
        "file's, or else --dt.",
    )
    density: Annotated[float, si("kg m-3")] | None = Field(
        None, gt=0, description="Such as '998 kg/m3'."
    )
    kinematic_viscosity: Annotated[float, si("m2 s-1")] | None = Field(
        None, ge=0, description="Such as '1 mm2/s'. Default: 0."
    )
    window_overlap: Annotated[float, si("1")] | None = Field(
        None,
        ge=0,
        description="Of the interrogation windows, such as 0.75. Default: the file's, or 0.",
    )
    snapshots: int | None = Field(
        None,
        ge=2,
        description="How many independent snapshots gave a mean field and its Reynolds stresses. "
        "Default: the file's count.",
    )
    pixel_size: Annotated[float, si("m")] | None = Field(
        None, gt=0, description="One pixel's size in the flow, for files in pixels."
    )
    length_unit: str | None = Field(
        None, description="Of the coordinates: m, mm, px, …", json_schema_extra={"metavar": "UNIT"}
    )
    velocity_unit: str | None = Field(
        None,
        description="Of the vectors: m/s, mm/s, px/s, …; px, px/frame or mm for displacements.",
        json_schema_extra={"metavar": "UNIT"},
    )
    y_axis: Literal["up", "down"] = Field(
        "up",
        description="'down' mirrors a file whose y and v run downward, so that up is positive.",
    )
    flip_u: bool = Field(False, description="The file's u is positive toward falling x.")
    flip_v: bool = Field(False, description="The file's v is positive toward falling y.")
    flip_w: bool = Field(False, description="The file's w is positive toward falling z.")
    columns: Annotated[tuple[str, ...], comma_separated] | None = Field(
        None,
        description="A table's columns, from x, y, z, t, u, v, w, u_std, v_std, w_std, uu, uv, "
        "vv, uw, vw, ww, u_rms, v_rms, w_rms, snapshots, valid, invalid, flag, mask; any other "
        "name skips one.",
        json_schema_extra={"metavar": "x,y,u,v,..."},
    )
    names: Annotated[tuple[str, ...], comma_separated] | None = Field(
        None,
        description="What single columns or arrays hold, such as u=velocity_n,v=velocity_z, with "
        "the roles of --columns. -=NAME skips one.",
        json_schema_extra={"metavar": "ROLE=NAME,..."},
    )
    axes: Annotated[tuple[Literal["t", "x", "y", "z"], ...], comma_separated] | None = Field(
        None,
        description="The axes of the arrays in a NumPy, MATLAB or HDF5 file.",
        json_schema_extra={"metavar": "t,x,y"},
    )
    valid_flags: Annotated[tuple[int, ...], comma_separated] | None = Field(
        None,
        description="The values of the flag column that mark a good vector.",
        json_schema_extra={"metavar": "N,..."},
    )
    missing_value: float | None = Field(
        None, description="A number that stands for a missing vector. -9999 and its like are known."
    )
    zeros: Literal["auto", "missing", "measured"] = Field(
        "auto", description="What a vector of exactly zero is. 'auto': missing, in patches."
    )
    mask: str | None = Field(
        None,
        description="True inside a body, one value per vector, ordered ([z,] y, x) as the source's "
        "rows are; from .npy, .mat, PNG or TIFF.",
        json_schema_extra={"metavar": "FILE[:VARIABLE]"},
    )
    body: Literal["auto", "missing", "none"] = Field(
        "auto",
        description="What is solid besides --mask. 'auto': what the file marks as masked. "
        "'missing': also the patches that no frame has a vector in. 'none': nothing.",
    )
