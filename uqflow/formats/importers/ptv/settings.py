"""The flags and config keys of ``import ptv``."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from uqflow.core.settings import FrameRange, Settings, comma_separated, si, si_list


class PtvImport(Settings):
    """What the user says about a recording: what its folder does not state, or states wrongly.
    Physical values are SI, or text with a unit.
    """

    dt: Annotated[float, si("s")] | None = Field(
        None, gt=0, description="Time between frames, or within a pair, such as '1 ms'."
    )
    pairing: Literal["sequence", "pairs"] | None = Field(
        None, description="'pairs' for a double-frame recording. Default: sequence."
    )
    volume: Annotated[tuple[float, ...], si_list("m", counted=True)] | None = Field(
        None,
        description="Where to look for particles, such as '-20,20,-20,20,-5,5 mm'. Default: the "
        "folder's own, or else what the cameras see.",
        json_schema_extra={"metavar": "X0,X1,Y0,Y1,Z0,Z1"},
    )
    length_unit: str | None = Field(
        None,
        description="Of the calibration and the particles. Default for a program's folder: mm.",
        json_schema_extra={"metavar": "UNIT"},
    )
    images: Path | None = Field(
        None,
        description="The folder with the images, if it is not the one that the parameters name.",
        json_schema_extra={"metavar": "FOLDER"},
    )
    frames: FrameRange = Field(
        ":",
        description="Frames to import, A:B as in a Python slice, counted from 0.",
        json_schema_extra={"metavar": "A:B"},
    )
    invert: bool | None = Field(
        None,
        description="Whether the particles are dark on a bright ground. Default: PyPTV's setting, "
        "or as the first frame shows.",
    )
    masks: Annotated[tuple[str, ...], comma_separated] | None = Field(
        None,
        description="One picture per camera, white where its images are to be ignored, or - for "
        "none. They replace the program's own masks and ROI.",
        json_schema_extra={"metavar": "FILE,..."},
    )
    calibration: Literal["auto", "model", "photographs"] = Field(
        "auto",
        description="Where MyPTV has target points, take its camera files instead, or find the "
        "dots in its photographs anew.",
    )
    affine_scale: Literal["x", "xy"] | None = Field(
        None,
        description="What the scale in OpenPTV's .addpar stretches: x, or x and y as in liboptv "
        "0.3.2. Default: x with .par files, xy with YAML.",
    )
    particles: bool = Field(
        False, description="Keep the program's own particles; they then only get an uncertainty."
    )
    particle_file: Path | None = Field(
        None, description="Another tracker's table with the columns frame, x, y, z and track."
    )
