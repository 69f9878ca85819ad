"""The report's part on kinetic energy and viscous loss."""

import numpy as np

from uqflow.core.result import Result
from uqflow.report.figures import BLUE, Picture, Section, new_axes, picture
from uqflow.report.quoting import customary_unit
from uqflow.report.verdict import Remedies
from uqflow.report.wording import Wording
from uqflow.uncertainty.measurand import coverage_factor

METHOD = (
    "Kinetic energy and viscous loss were integrated over the fluid, less what noise adds to them. "
    "At a vessel's wall, what the voxels miss was added from a fitted no-slip profile."
)
REFERENCES: list[str] = []
FINDINGS: Wording = {
    "fluid_volume": ("Volume of the fluid", "m3"),
    "fluid_area": ("Area of the fluid", "m2"),
}
REMEDIES: Remedies = {
    "noise_bias": "Lower the velocity's noise.",
    "image_edge": "Crop the scan's 'fluid' a few voxels short of the image's edge.",
    "gaps": "Fill the gaps with better seeding or light.",
}


def sections(result: Result) -> list[Section]:
    if "peak_kinetic_energy" not in result.measurands:
        return []
    pictures = [
        curve_picture(result, "kinetic_energy", "Kinetic energy", "The fluid's kinetic energy"),
        curve_picture(result, "viscous_loss", "Viscous loss", "The power that viscosity takes"),
    ]
    text = "Both are of the measured velocity. Turbulence within a voxel or window is not in them."
    return [Section("Energy", text, pictures)]


def curve_picture(result: Result, field: str, name: str, caption: str) -> Picture:
    """A ``field`` of one number per frame, with its interval."""
    (axis,), values = result.dims(field), result[field]
    unit, scale = customary_unit(result.labels[field].units, float(np.abs(values).max()))
    reach = coverage_factor(result.settings["coverage"]) * result[f"{field}_std"]
    axes, times = new_axes(), result[axis]
    axes.plot(times, values / scale, ".-" if len(times) <= 50 else "-", color=BLUE)
    axes.fill_between(times, (values - reach) / scale, (values + reach) / scale, alpha=0.25, lw=0)
    axes.set(xlabel="Time (s)" if axis == "t" else "Frame", ylabel=f"{name} ({unit})")
    return picture(axes, f"{caption} in each frame, with its interval.")
