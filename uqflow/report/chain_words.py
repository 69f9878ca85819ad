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
    "lumen": ("Lumen", ""),
    "lumen_voxels": ("Voxels in the lumen", ""),
    "lumen_diameter_voxels": ("Mean diameter of the lumen, in voxels", ""),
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

REMEDIES: Remedies = {
    "background fit": "Leave more static tissue in the field of view, or lower the fit's order.",
    "background|offset": "Give mri-ut --background-order auto, or a flow-off scan.",
    "receiver noise": "Lower the venc or average more scans. Planes are less noisy than probes.",
    "undersampling|regularisation": "Sample more of k-space.",
    "other errors": "See the largest line of the velocity map's budget in the report of mri-ut.",
    "partial volume|between voxels": "Use smaller voxels: eight or more across the narrowest part.",
    "across the slice": "Scan a volume.",
    "fit to each track": "Record at a higher rate. A recording's first and last frames are worst.",
    "resolution in time": "Scan more frames per cycle.",
    "position noise": "Seed more densely, or give the particles more light.",
    "do not resolve|between nodes|viscous": "Seed more densely, or look at a smaller volume.",
    "eddies": "Record more independent snapshots.",
    "calibration|target|plane": "Calibrate with a better target that spans the whole volume.",
    ".": "Calibrate that input more closely.",
}


def methods(result: Result) -> tuple[str, list[str]]:
    """A paragraph for a paper's methods section, and its references."""
    settings, findings = result.settings, result.findings
    fluid = (
        f"The density was {settings['density']:g} kg/m³ and the kinematic viscosity "
        f"{settings['kinematic_viscosity']:g} m²/s."
    )
    draws = f"by Monte Carlo with {settings['samples']} draws"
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
            f"correlations {draws}, and the errors of resolution were estimated from the data."
        )
    elif "mean_pressure" in result:
        text = (
            "A divergence-free mean velocity and the Reynolds stresses were fitted to the pooled "
            "particle vectors by Gaussian-process regression, and the Reynolds-averaged momentum "
            "equation was integrated by least squares. The sampling error was found by a wild "
            f"bootstrap over vectors and snapshots, with {settings['samples']} draws."
        )
    else:
        text = (
            "Velocities and accelerations were fitted to each particle track. A divergence-free "
            "velocity, and a pressure gradient without curl, were fitted to them by robust "
            "Gaussian-process regression, with the smoothness that maximised the marginal "
            f"likelihood. Noise and unresolved scales were propagated {draws}."
        )
    return f"{text} {fluid}", []
