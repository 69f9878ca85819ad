"""The words of an ``mri-ut`` report: its findings, its remedies and its methods paragraph."""

from collections.abc import Iterator

from uqflow.core.result import Result
from uqflow.report.quoting import quantity
from uqflow.report.verdict import Remedies
from uqflow.report.wording import Wording

FINDINGS: Wording = {
    "reconstruction": ("Reconstruction", ""),
    "device": ("Computed on", ""),
    "sampled_share": ("Measured share of k-space", "%"),
    "median_signal_to_noise": ("Median signal-to-noise ratio", ""),
    "median_velocity_std": ("Median standard uncertainty of a pixel's velocity", "m s-1"),
    "noise_source": ("Noise level taken from", ""),
    "noise_std_real": ("Noise std of the real part, in the scanner's units", ""),
    "noise_std_imag": ("Noise std of the imaginary part", ""),
    "largest_coil_correlation": ("Largest noise correlation between two coils", ""),
    "noise_correlation_of_neighbours": ("Noise correlation of neighbours, along [z,] y, x", ""),
    "pixels_per_independent_noise_value": ("Pixels that share one noise value", ""),
    "noise_correlation_of_successive_frames": ("Noise correlation of successive frames", ""),
    "points": ("Sigma points or draws per image", ""),
    "std_precision": ("Precision of the stated stds", "%"),
    "iterations": ("Iterations of the reconstruction", ""),
    "iterations_per_point": ("Iterations for each point", ""),
    "residual_over_noise": ("What the image leaves of the data, over their noise", ""),
    "coil_sensitivities": ("Coil sensitivities from", ""),
    "virtual_coils": ("Coils after compression", ""),
    "contraction": ("Contraction factor of the fixed point", ""),
    "beat_to_beat_variation": ("Variation of the flow between heartbeats", "%"),
    "static_pixels": ("Pixels of static tissue", ""),
    "normals": ("Normals of the regions, in z, y, x", ""),
    "flow_component": ("Component that mostly crosses the first region", ""),
    "directions": ("Directions of the components", ""),
    "period": ("Length of the cycle", "s"),
    "maxwell_terms_removed": ("Maxwell terms removed", ""),
    "flow_off_scan_used": ("Flow-off scan used", ""),
    "flow_off_sha256": ("SHA-256 of the flow-off scan", ""),
    **dict.fromkeys(("mixing", "agreement", "sweep", "field_budget", "field_budget_keys")),
}

REMEDIES: Remedies = {
    "noise": "Average more repetitions, use larger voxels or a nearer coil, or lower venc towards "
    "the peak velocity.",
    "tissue_scatter": "Look for ghosts or motion, and scan a reference for every frame.",
    "sampling": "Record more frames, or make the flow steadier.",
    "reconstruction": "Measure more of k-space, above all near its centre. A fully sampled scan "
    "needs no regularisation: use --recon direct.",
    "background_offset": "Remove it with --background-order auto, or --flow-off.",
    "background": "Give a --flow-off scan, or put static material close around the vessel. If "
    "nothing was removed, give --background-order auto.",
    "partial_volume": "Use smaller pixels, or more contrast between the fluid and the wall.",
    "magnitude_noise": "Average more repetitions, or lower venc until turbulence darkens the "
    "encodings by a third.",
    "magnitude_reconstruction": "Measure more of k-space.",
    "intravoxel_shear": "Use smaller voxels.",
    "ghosts": "Reject irregular heartbeats, interleave their lines, or average more repetitions.",
    "ringing": "Use smaller pixels.",
    "aliasing": "Give --unwrap, or scan with a higher venc.",
    "tilt": "Give the plane's normal with --plane.",
    "venc": "Calibrate venc against a known flow.",
    "velocity_offset": "Measure the offset: image static material, or give a --flow-off scan.",
    "pixel_size": "Calibrate the pixel size on a phantom of known size.",
    "mask_edge": "Place the wall more precisely, from an image of higher resolution.",
    "unmeasured_time": "Gate retrospectively, and export all frames, so that they fill the cycle.",
    "period": "Record the cycle's length during the scan.",
}

_PAPER = (
    "Rauh A, John K, Wüstenhagen C, Bruschewski M, Grundmann S (2021). An unscented transformation "
    "approach to stochastic analysis of measurement uncertainty in magnet resonance imaging with "
    "applications in engineering. Int. J. Appl. Math. Comput. Sci. 31(1), 73–83. "
    "doi:10.34768/amcs-2021-0006"
)
_RECONSTRUCTIONS = {
    "direct": "the inverse Fourier transform",
    "l1": "compressed sensing with total-variation and wavelet penalties",
    "kt": "compressed sensing across the frames, with total variation in space and reweighted "
    "principal components of modulus and phase in time",
    "fixed-point": "the fixed-point iteration of Rauh et al. (2021)",
}


def methods(result: Result) -> tuple[str, list[str]]:
    """A paragraph for a paper, with the settings that were used, and its references."""
    return " ".join([*_images(result), *_corrections(result), *_quantities(result)]), [_PAPER]


def _images(result: Result) -> Iterator[str]:
    findings, settings = result.findings, result.settings
    venc = ", ".join(quantity(value, "m s-1") for value in settings["venc"])
    scheme = "balanced " * (settings.get("scheme") == "balanced")
    yield f"Velocity was taken from the phase of a {scheme}encoding with a venc of {venc}."
    if findings["reconstruction"] not in _RECONSTRUCTIONS:
        yield (
            f"The noise of the scanner's images ({findings['noise_source']}) was propagated to "
            "first order, with its measured correlation between pixels and frames."
        )
        return
    yield (
        f"Images were reconstructed from {findings['sampled_share']:.0%} of k-space by "
        f"{_RECONSTRUCTIONS[findings['reconstruction']]}."
    )
    how = "to first order"
    if (points := findings["points"]) and settings["method"] != "linear":
        how = f"by {points} Monte Carlo draws"
        if settings["method"] == "ut":
            how = f"by the unscented transform (Rauh et al. 2021) with {points} sigma points"
    yield f"The receiver's noise ({findings['noise_source']}) was propagated {how}."


def _corrections(result: Result) -> Iterator[str]:
    findings, order = result.findings, result.settings["background_order"]
    if findings.get("maxwell_terms_removed"):
        yield "The phase of the concomitant gradient fields was subtracted."
    if "beat_to_beat_variation" in findings:
        yield "Each heartbeat's flow was fitted to the ghosts, and the images were corrected."
    if findings.get("flow_off_scan_used"):
        yield "A smooth fit to the phase of a scan without flow was subtracted."
    if order is not None:
        model = "a Gaussian process" if order == "auto" else f"a polynomial of order {order}"
        yield f"The background phase was fitted to static material as {model}, and subtracted."
    if result.settings["unwrap"]:
        in_time = " and time" * (result.format_version > 1 and "frame" in result)
        yield f"Aliased velocities were unwrapped in space{in_time}."


def _quantities(result: Result) -> Iterator[str]:
    if any(name.startswith("stroke_volume") for name in result.measurands):
        yield (
            "Volumes are sums over the frames of the cycle. The bias that noise gives peaks and "
            "backward flow was estimated by a parametric bootstrap, and removed."
        )
    first = next(iter(result.measurands.values()), None)
    if first is not None:
        sources = "; ".join(line.source[0].lower() + line.source[1:] for line in first.budget)
        yield f"The uncertainty budget holds: {sources}."
