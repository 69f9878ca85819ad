"""The words of the report of ``piv-pressure``: findings, remedies and the methods paragraph."""

from uqflow.core.result import Result
from uqflow.piv.settings import Sides
from uqflow.report import loads
from uqflow.report.verdict import Remedies
from uqflow.report.wording import Wording

FINDINGS: Wording = loads.FINDINGS | {
    "method": ("Propagation", ""),
    "method_choice": ("Why that propagation", ""),
    "frames_analysed": ("Frames analysed", ""),
    "first_frame": None,
    "quoted_frame": ("Frame of the quoted values", ""),
    "pressure_reference": ("The pressure's level is set by", ""),
    "pressure_spread_pa": ("Spread of the pressure (std over the field)", "Pa"),
    "rms_pressure_std_pa": ("Standard uncertainty of the pressure (RMS)", "Pa"),
    "rms_budget_pa": ("Its parts (RMS)", "Pa"),
    "field_budget": None,
    "field_budget_keys": None,
    "device": ("Device that did the work", ""),
    "rms_discretisation_error_pa": ("Estimated discretisation error, with its noise (RMS)", "Pa"),
    "rms_mean_shift_pa": ("Bias from the noise (RMS)", "Pa"),
    "velocity_std_source": ("The vectors' std is", ""),
    "rms_velocity_std_m_per_s": ("The vectors' std (RMS)", "m s-1"),
    "outliers": ("Outliers removed", ""),
    "curl_check_widened_by": ("Factor by which the curl check widened the std", ""),
    "curl_check_likely_cause": ("Its likely cause", ""),
    "curl_check_scaled_estimated_noise_by": ("Factor on the estimated noise, from the curl", ""),
    "share_of_nodes_with_trajectories": ("Nodes with a trajectory", "%"),
    "share_of_vectors_kept_as_sharp": ("Vectors kept as measured, in sharp features", "%"),
    "held_out_within_1_2_3_sigma": ("Held-out vectors within 1, 2 and 3 σ of the prior", "%"),
    "held_out_rms_error_m_per_s": ("Error of the prior at held-out vectors (RMS)", "m s-1"),
    "independent_snapshots": ("Independent snapshots behind the mean", ""),
    "rms_noise_taken_from_stresses_m_per_s": ("Noise taken out of the stresses (RMS)", "m s-1"),
    "eddy_size_m": ("Integral length of the fluctuations", "m"),
    "rms_budget_of_mean_pressure_pa": ("Parts of the mean pressure's uncertainty (RMS)", "Pa"),
    "no_mean_pressure": ("No mean pressure, because", ""),
}

_LEVEL = "Measure the pressure that sets the level more accurately."
_PULSES = "Measure the pulse separation with a photodiode."
_TARGET = "Calibrate with a larger or more accurate target."
REMEDIES: Remedies = loads.REMEDIES | {
    "noise": "Improve the images, or filter the noise with --prior smooth or solenoidal.",
    "discretisation": "Use a higher --order, or finer vectors or frames.",
    "curl": "See the likely cause among the findings, and check the vectors' std.",
    "smoothing": "Give a shorter --prior-length, or use --prior none.",
    "vector_smoothing": "Use smaller windows in piv-uq.",
    "peak_locking": "Defocus slightly, so that the particles' images are two pixels wide.",
    "sampling": "Record more independent snapshots: four times as many halve it.",
    "patch_bias": "Subtract the images' background before correlating them, or mask the patch.",
    "compressibility": "Give --sound-speed.",
    "density": "Measure the fluid's temperature and pressure more closely.",
    "type_b": "Calibrate the inputs in the config's [type_b] table more closely.",
    **dict.fromkeys(("noise_bias", "noise_in_stresses"), "Lower the noise, or state its std."),
    **dict.fromkeys(("magnification", "pixel_size"), _TARGET),
    **dict.fromkeys(("dt", "pulse_separation"), _PULSES),
    **dict.fromkeys(("tap", "total_pressure", "reference_pressure", *Sides.model_fields), _LEVEL),
}

_AZIJLI = (
    "I. Azijli, A. Sciacchitano, D. Ragni, A. Palha and R. P. Dwight, A posteriori uncertainty "
    "quantification of PIV-derived pressure fields."
)
_PROPAGATION = {
    "exact": "propagated exactly to second order",
    "mc": "propagated by Monte Carlo ({samples} samples)",
    "linear": "propagated by a linear estimate, which understates them",
}


def methods(result: Result) -> tuple[str, list[str]]:
    """A paragraph for a paper, with the settings that were used, and its references."""
    settings = result.settings
    acceleration = "steady" if settings["steady"] else settings["acceleration"].capitalize()
    weighted = "uncertainty-weighted " * (settings.get("weights") == "uncertainty")
    order = str(settings.get("space_order") or settings.get("order", 2))
    if acceleration == "Eulerian" and str(settings.get("time_order") or order) != order:
        order += f" in space and {settings['time_order']} in time"
    sentences = [
        f"The pressure gradient was evaluated from the {acceleration} momentum equation with "
        f"differences of order {order}, and integrated by {weighted}least "
        "squares."
    ]
    if settings.get("axisymmetric"):
        sentences.append("The flow was taken to be axisymmetric.")
    if speed := settings.get("sound_speed"):
        sentences.append(
            f"The gas was taken to be isentropic, with a sound speed of {speed:g} m/s."
        )
    if settings["prior"] != "none":
        sentences.append(
            f"The vectors were first filtered by a {settings['prior']} Gaussian prior."
        )
    propagated = _PROPAGATION[settings["method"]].format_map(settings)
    sentences.append(f"The velocity's errors were {propagated}, following Azijli et al.")
    if "pressure_noise_std" in result:
        sentences.append("The discretisation error was estimated from the next higher order.")
    if settings.get("curl_check"):
        sentences.append(
            "The uncertainty was checked against the curl of the measured acceleration, which "
            f"widened it by a factor of {result.findings['curl_check_widened_by']:.2f}."
        )
    if "mean_pressure" in result:
        sentences.append(
            "The mean pressure was obtained from the Reynolds-averaged equation, and its "
            "uncertainty includes the sampling error."
        )
    return " ".join(sentences) + loads.load_methods(result), [_AZIJLI]
