"""The words of the report of ``piv-uq``: findings, remedies and the methods paragraph."""

from uqflow.core.result import Result
from uqflow.report.verdict import Remedies
from uqflow.report.wording import Wording

FINDINGS: Wording = {
    "pairs_analysed": ("Pairs analysed", ""),
    "pixel_size_m": ("One pixel in the flow", "m"),
    "pulse_separation_s": ("Pulse separation", "s"),
    "y_axis": ("In the image, y and v run", ""),
    "particle_diameter_px": ("Particle image diameter (e⁻²)", "px"),
    "particles_per_window": ("Clear particles in the last window", "1"),
    "share_with_static_background": ("Area with a static pattern, which was removed", "%"),
    "peak_locking_corrected_px": ("Largest correction for peak locking", "px"),
    "share_valid": ("Valid vectors", "%"),
    "share_widened": ("Vectors mostly from a window twice as wide", "%"),
    "share_from_second_peak": ("Windows that took their second peak", "%"),
    "density": ("Density", "kg m-3"),
    "kinematic_viscosity": ("Kinematic viscosity", "m2 s-1"),
    "median_displacement_px": ("Median displacement", "px"),
    "largest_displacement_px": ("Largest displacement", "px"),
    "median_std_px": ("Median standard uncertainty from the images", "px"),
    "rms_velocity_std_m_per_s": ("Standard uncertainty of a component (RMS)", "m s-1"),
    "rms_budget_m_per_s": None,
    "field_budget": None,
    "field_budget_keys": None,
    "device": ("Computed on", ""),
}

REMEDIES: Remedies = {
    "noise": "End --windows with a larger one, or use more light or a longer pulse separation.",
    "weak_signal": "Seed empty places, thicken the light sheet, or shorten the pulse separation.",
    "smoothing": "Magnify more and seed more densely, so that smaller windows resolve the flow.",
    "attenuation": "End --windows with a smaller one, if the seeding allows it.",
    "peak_locking": "Defocus slightly, until the particle images are 2 to 3 px wide.",
    "pixel_size": "Calibrate with a larger or more accurate target.",
    "pulse_separation": "Measure the pulse separation with a photodiode.",
}

_REFERENCES = [
    "F. Scarano, Iterative image deformation methods in PIV, Meas. Sci. Technol. 13 (2002) R1.",
    "J. Westerweel and F. Scarano, Universal outlier detection for PIV data, Exp. Fluids 39 "
    "(2005) 1096.",
    "B. Wieneke, PIV uncertainty quantification from correlation statistics, Meas. Sci. "
    "Technol. 26 (2015) 074002.",
]


def advice(result: Result) -> list[str]:
    """A sentence for each way in which the recording departs from PIV's usual design rules."""
    found = result.findings
    if "median_std_px" not in found:
        return ["No vector is valid; see the warnings."]
    diameter, largest = found["particle_diameter_px"], found["largest_displacement_px"]
    rules = [
        (diameter < 2, f"The particle images are {diameter:.1f} px wide; defocus to 2 or 3 px."),
        (diameter > 5, f"The particle images are {diameter:.1f} px wide; focus to 2 or 3 px."),
        (found["particles_per_window"] < 5, "A window holds few particles; seed more densely."),
        (largest < 3, f"The flow moves at most {largest:.1f} px; lengthen the pulse separation."),
        (
            found["share_widened"] > 0.01 or found["share_valid"] < 0.99,
            "Some windows have little signal. Where the correlation below is low, add particles or "
            "light, or thicken the sheet.",
        ),
        (
            found["share_with_static_background"] > 0.01,
            "There are reflections; blacken the surface, or use fluorescent particles.",
        ),
    ]
    return [text for applies, text in rules if applies] or [
        "The particles' size, number and displacement are in their usual ranges."
    ]


def methods(result: Result) -> tuple[str, list[str]]:
    """A paragraph for a paper, with the settings that were used, and its references."""
    windows, overlap = result.settings["windows"], result.settings["overlap"]
    sentences = [
        "The static background was subtracted."
        * bool(result.findings["share_with_static_background"]),
        f"The images were cross-correlated with windows of {', '.join(map(str, windows))} px, "
        "symmetric window deformation and a normalised median test.",
        f"The displacement was refined with Gaussian windows (σ = {windows[-1] / 4:g} px), widened "
        "where the signal was weak and narrowed where the images resolved finer motion, and "
        f"sampled with an overlap of {overlap:.0%}.",
        "Each vector's random error was obtained from correlation statistics. Its uncertainty also "
        "includes the windows' smoothing and what remained of peak locking after its correction.",
    ]
    return " ".join(filter(None, sentences)), _REFERENCES
