"""The report's part on flow meters."""

import numpy as np

from uqflow.core.result import Result
from uqflow.report.figures import BLUE, GREY, ORANGE, Picture, Section, new_axes, picture
from uqflow.report.quoting import customary_unit
from uqflow.report.verdict import Remedies
from uqflow.report.wording import Wording
from uqflow.uncertainty.measurand import coverage_factor

METHOD = (
    "Flow meters' readings were integrated from the measured time-mean profile: along a diameter, "
    "along four Gauss–Jacobi chords, and with the weight function of point electrodes."
)
REFERENCES = ["Shercliff JA (1962). The Theory of Electromagnetic Flow-Measurement. Cambridge."]
FINDINGS: Wording = {"pipe_diameter": ("Diameter of the pipe", "m"), "section_axes": None}
REMEDIES: Remedies = {"wall": "Give the pipe's bore with --pipe-diameter."}
_METERS = {
    "diameter": ("One diameter", BLUE),
    "gauss_4": ("Four chords", ORANGE),
    "magnetic": ("Electromagnetic", GREY),
}


def sections(result: Result) -> list[Section]:
    text = (
        "Each error is the meter's reading over the true mean velocity, less 1, before any profile "
        "correction. In fully developed laminar flow, one diameter reads a third too high."
    )
    return [Section("Flow meters", text, [_profile(result), _by_angle(result)])]


def _profile(result: Result) -> Picture:
    velocity, (first, second) = result["section/axial_velocity"], result.findings["section_axes"]
    length, metres = customary_unit("m", result.findings["pipe_diameter"])
    unit, scale = customary_unit("m s-1", float(np.abs(velocity).max()))
    axes = new_axes(aspect="equal")
    across, up = result["section/position"].T / metres
    filled = axes.tricontourf(across, up, velocity / scale, 12)
    axes.figure.colorbar(filled, label=f"Axial velocity ({unit})")
    end = (
        result.findings["pipe_diameter"]
        / metres
        / 2
        * np.exp(1j * np.radians(result.settings["meter_angle"]))
    )
    axes.plot([-end.real, end.real], [-end.imag, end.imag], "--", color="white")
    axes.set(xlabel=f"{first} from the centre ({length})", ylabel=f"{second} ({length})")
    return picture(axes, "The time-mean profile. The dashed line is the diametral path.")


def _by_angle(result: Result) -> Picture:
    axes, angle = new_axes(), result["meter_angle"]
    for meter, (label, colour) in _METERS.items():
        value, std = (100 * result[f"meter_error_{meter}_by_angle{part}"] for part in ("", "_std"))
        reach = coverage_factor(result.settings["coverage"]) * std
        axes.plot(angle, value, color=colour, label=label)
        axes.fill_between(angle, value - reach, value + reach, color=colour, alpha=0.2, lw=0)
    axes.set(
        xlabel="Angle of the paths or electrodes (°)", ylabel="Error (%)", xticks=range(0, 181, 45)
    )
    axes.legend(frameon=False)
    return picture(axes, "Each meter's error as it is turned about the pipe, with its interval.")
