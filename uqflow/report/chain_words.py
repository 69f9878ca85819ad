"""The words of a pressure report on a scan or on tracks: findings, remedies and the method."""

from uqflow.core.result import Result
from uqflow.report.verdict import Remedies
from uqflow.report.wording import Wording

FINDINGS: Wording = {
    "source": ("Source of the velocities", ""),
    "source_input": ("The source's own input", ""),
    "source_input_sha256": ("SHA-256 of that input", ""),
    "source_uqflow_version": ("The source's uqflow version", ""),
    "method": None,
    "frames_analysed": ("Frames analysed", ""),
    "first_frame": None,
    "quoted_frame": ("Frame of the quoted probes and maps", ""),
    "pressure_reference": ("The pressure is relative to the", ""),
    "pressure_spread_pa": ("Standard deviation of the pressure over the field", "Pa"),
    "rms_pressure_std_pa": ("RMS standard uncertainty of the pressure", "Pa"),
    "field_budget": None,
    "field_budget_keys": None,
    "lumen": ("Lumen", ""),
    "lumen_voxels": ("Voxels in the lumen", ""),
    "lumen_diameter_voxels": ("Mean diameter of the lumen, in voxels", ""),
    "stresses_used": ("Reynolds stresses from the scan", ""),
    "turbulence_seen": ("Further turbulence shows in the mean flow", ""),
    "time_derivative": ("Time derivative", ""),
    "period": ("Length of the cycle", "s"),
    "grid_spacing": ("Spacing of the grid along x, y, z", "m"),
    "tiles": ("Tiles along x, y, z", ""),
    "velocity_length": ("Correlation length of the velocity", "m"),
    "acceleration_length": ("Correlation length of the acceleration", "m"),
    "position_noise": ("Position noise along x, y, z", "m"),
    "position_noise_source": ("That noise is", ""),
    "track_time_scale": ("Time in which a particle's acceleration changes", "s"),
    "particles_per_frame": ("Particles with an acceleration, per frame", ""),
    "rejected_share": ("Rejected as ghosts or wrong links", "%"),
    "vectors": ("Vectors pooled", ""),
    "snapshot_groups": ("Groups of snapshots, for the sampling error", ""),
    "rms_fluctuation": ("RMS fluctuation of a velocity component", "m s-1"),
}

_SMALLER_VOXELS = "Use smaller voxels: eight or more across the narrowest part."
_DENSER = "Seed more densely, or look at a smaller volume."
_BETTER_TARGET = "Calibrate with a better target that spans the whole volume."
_INPUTS = (
    "venc",
    "pixel_size",
    "density",
    "dt",
    "source_dt",
    "magnification",
    "tap",
    "reference_pressure",
)

REMEDIES: Remedies = {
    "noise": "Lower the venc or average more scans. Planes are less noisy than probes.",
    "background": "Give mri-ut --background-order auto, or a flow-off scan.",
    "background_noise": "Leave more static tissue in the field of view, or lower the fit's order.",
    "background_offset": "Give mri-ut --background-order auto, or a flow-off scan.",
    "velocity_offset": "Give mri-ut --background-order auto, or a flow-off scan.",
    "reconstruction": "Sample more of k-space.",
    "aliasing": "Give mri-ut --unwrap, or scan with a higher venc.",
    "wall": _SMALLER_VOXELS,
    "discretisation": _SMALLER_VOXELS,
    "turbulence": "Scan with six directions (ICOSA6), and give mri-ut --turbulence.",
    "magnitude_noise": "Lower the venc or average more scans. Planes are less noisy than probes.",
    "magnitude_reconstruction": "Sample more of k-space.",
    "stress_smoothing": "Lower the venc or average more scans.",
    "intravoxel_shear": _SMALLER_VOXELS,
    "out_of_plane": "Scan a volume.",
    "time_resolution": "Scan more frames per cycle.",
    "position_noise": "Seed more densely, or give the particles more light.",
    "track_fit": "Record at a higher rate. A recording's first and last frames are worst.",
    "unresolved": _DENSER,
    "grid": _DENSER,
    "viscous": _DENSER,
    "sampling": "Record more independent snapshots.",
    "calibration": _BETTER_TARGET,
    "target_scale": _BETTER_TARGET,
} | dict.fromkeys(_INPUTS, "Calibrate that input more closely.")


def methods(result: Result) -> tuple[str, list[str]]:
    """A paragraph for a paper's methods section, and its references."""
    settings, findings = result.settings, result.findings
    fluid = (
        f"The density was {settings['density']:g} kg/m³ and the kinematic viscosity "
        f"{settings['kinematic_viscosity']:g} m²/s."
    )
    sampled = f"by Monte Carlo with {settings['samples']} realisations"
    if findings["source"] == "mri-ut":
        in_time = {
            "none": "The flow was taken as steady.",
            "Fourier": "The time derivative was that of the cycle's Fourier series.",
            "finite": "The time derivative was taken by finite differences.",
        }
        text = (
            "The pressure gradient of the Navier–Stokes equation was evaluated from the MRI "
            f"velocities by differences of order {settings['order']}, and integrated over the "
            "lumen by least squares with weights that favour the vessel's core. "
            f"{in_time[findings['time_derivative']]} The scan's errors were propagated with their "
            f"correlations {sampled}, and the errors of resolution were estimated from the data."
        )
        if findings.get("stresses_used"):
            text += " The divergence of the measured Reynolds stresses was included."
        if findings.get("turbulence_seen"):
            text += (
                " Where the flow was turbulent and not speeding up, the weights were even, so "
                "that unmeasured shear stresses drop out of the balance over each cross-section."
            )
    elif "mean_pressure" in result:
        text = (
            "A divergence-free mean velocity and the Reynolds stresses were fitted to the pooled "
            "particle vectors by Gaussian-process regression, and the Reynolds-averaged momentum "
            "equation was integrated by least squares. The sampling error was found by a wild "
            f"bootstrap over vectors and snapshots, with {settings['samples']} realisations."
        )
    else:
        text = (
            "Velocities and accelerations were fitted to each particle track. A divergence-free "
            "velocity, and a pressure gradient without curl, were fitted to them by robust "
            "Gaussian-process regression, with the smoothness that maximised the marginal "
            f"likelihood. Noise and unresolved scales were propagated {sampled}."
        )
    return f"{text} {fluid}", []
