"""What a run established about the rig and the recording, and what it must warn of."""

import numpy as np

from uqflow.core.result import Label, Result
from uqflow.ptv.arrays import Floats, sum_by
from uqflow.ptv.cameras.calibration import TargetFit
from uqflow.ptv.cameras.subvolumes import FEWEST_PARTICLES, Subvolumes, cell_of
from uqflow.ptv.imaging.spots import LIGHT
from uqflow.ptv.reconstruction.intersection import solve
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.results.output import POOR_LINKING, Recorder
from uqflow.ptv.survey.passes import Survey
from uqflow.ptv.uncertainty.location import Locator

NOTABLE_MOVE = 0.5  # px
MANY_GHOSTS = 0.05
GOOD_LINKING = 0.8
MUCH_UNEXPLAINED = 0.15
POOR_PARABOLA = 2.0  # χ² per degree of freedom
MAP_PARTICLES = 8000


def describe_rig(result: Result, survey: Survey, fits: list[TargetFit]) -> None:
    cameras, optics = survey.rig.cameras, survey.rig.optics
    grid = cameras.lattice(4)
    moves = np.sqrt(np.sum((cameras.project(grid) - survey.target.project(grid)) ** 2, -1).mean(0))
    result.findings.update(
        cameras=list(cameras.names),
        pixel_size=cameras.pixel_size,
        volume=cameras.volume.tolist(),
        dt=survey.measurement.dt,
        surveyed_frames=len(survey.frames),
        background=[
            "temporal" if s.static is not None else "smooth" if s.smooth else "none"
            for s in survey.sources
        ],
        image_noise_counts=np.sqrt(optics.noise[:, 0]).tolist(),
        particle_diameter_px=(4 * optics.typical_sigma.mean(axis=1)).tolist(),
        target_residual_px=[fit.residual for fit in fits],
        self_calibration_move_px=moves.tolist(),
    )
    if moves.max() > NOTABLE_MOVE:
        listed = ", ".join(
            f"{n} by {m:.1f} px"
            for n, m in zip(cameras.names, moves, strict=True)
            if m > NOTABLE_MOVE
        )
        result.warn(
            f"Self-calibration moved camera {listed}. Disparity cannot see the part of a knock "
            "that shifts the whole scene; record the target again if absolute positions matter."
        )
    result.put(
        "calibration/coefficients",
        Label(
            ("camera", "image_axis", "term"), "1", "Soloff terms in px; the volume spans -1 to 1"
        ),
        cameras.coefficients,
    )
    label = Label(("coefficient", "coefficient2"), "1", "Covariance of the coefficients, in px2")
    result.put("calibration/covariance", label, cameras.covariance)


def describe_disparity(
    result: Result, survey: Survey, locator: Locator, pooled: Observations, cells: Subvolumes
) -> None:
    """The sub-volumes' mean disparity with the target's calibration, and with the final one."""
    observed = pooled[:: len(pooled) // MAP_PARTICLES + 1]
    image = locator.corrected.image_covariance(observed)
    cell, size = cell_of(locator.cameras, observed.position, cells.per_axis), cells.per_axis**3
    weight = observed.used / np.einsum("ncii->nc", image)
    total = sum_by(cell, weight, size)
    filled = sum_by(cell, observed.used.astype(float), size).min(axis=1) > 0
    for name, cameras in (("before", survey.target), ("after", locator.cameras)):
        solution = solve(cameras, observed, image)
        disparity = solution.disparity.reshape(observed.pixel.shape)
        mean = sum_by(cell, weight[..., None] * disparity, size)[filled] / total[filled, :, None]
        label = Label(
            ("subvolume", "camera", "image_axis"),
            "1",
            f"Mean disparity {name} self-calibration, in px",
        )
        result.put(f"subvolumes/disparity_{name}", label, mean)
        lengths = np.linalg.norm(disparity[observed.used], axis=-1)
        result.findings[f"median_disparity_{name}_px"] = float(np.median(lengths))
    centre = (
        sum_by(cell, observed.position, size)[filled]
        / np.bincount(cell, minlength=size)[filled, None]
    )
    result.put(
        "subvolumes/position", Label(("subvolume", "axis"), "m", "Mean particle position"), centre
    )
    if len(pooled) < FEWEST_PARTICLES:
        result.warn(
            f"Only {len(pooled)} particles were found for the disparity statistics, which need "
            f"{FEWEST_PARTICLES} in a sub-volume, so the uncertainties are rough. Give more frames."
        )
    elif cells.coarse_share > 0.5:
        result.warn(
            f"The seeding is sparse: {cells.coarse_share:.0%} of the particles lie in sub-volumes "
            f"with fewer than {FEWEST_PARTICLES}, so coarser sub-volumes set their uncertainty. "
            "Give more frames, or lower --subvolumes."
        )


def describe_ghosts(result: Result, share: float) -> None:
    result.findings["ghost_share"] = share
    if share > MANY_GHOSTS:
        result.warn(
            f"About {share:.0%} of the particles may be ghosts, which no uncertainty covers. "
            "Use --recon ipr, more cameras or fewer particles, and check for swapped cameras."
        )


def describe_vibration(result: Result, variance: float) -> None:
    result.findings["vibration_px"] = float(np.sqrt(variance))
    if variance:
        result.warn(
            f"The cameras shake by about {np.sqrt(variance):.2g} px between frames. What disparity "
            "shows of that was taken off, and the rest is in the uncertainties; stiffen the mounts."
        )


def describe_unexplained(result: Result, survey: Survey) -> None:
    """IPR makes ghosts of light that no particle in the volume explains."""
    if survey.method == "ipr":
        seen = sum(spots[:, LIGHT].sum() for frame in survey.detections for spots in frame.spots)
        share = max(0.0, float(1 - survey.pooled().light.sum() / seen))
        result.findings["unexplained_light_share"] = share
        if share > MUCH_UNEXPLAINED:
            result.warn(
                f"{share:.0%} of the particles' light belongs to no reconstructed particle, so "
                "there are more ghosts than estimated. Make the volume hold all that is lit, and "
                "mask reflections."
            )


def describe_totals(result: Result, recorder: Recorder, track_fit: int) -> None:
    counts = recorder.counts
    result.findings.update({name: counts[name] for name in ("particles", "vectors", "tracks")})
    for quantity, sums in recorder.variances.items():
        if counts[quantity]:
            total: Floats = np.sum(list(sums.values()), axis=0)
            result.findings[f"rms_{quantity}_std"] = np.sqrt(total / counts[quantity]).tolist()
            shares = {source: float(part.sum() / total.sum()) for source, part in sums.items()}
            result.findings[f"{quantity}_variance_shares"] = shares
    if unsupported := counts["particles"] - counts["position"]:
        result.warn(
            f"{unsupported} of the {counts['particles']} particles have no image in two cameras, "
            "so their uncertainty is NaN. They may be ghosts, or use other units, frame numbers "
            "or another calibration."
        )
    if not counts["linkable"]:
        result.warn("No two successive frames hold particles, so there are no velocities.")
    elif poor := recorder.poorly_linked:
        in_pairs = all(frame % 2 for frame in poor) and counts["vectors"] > 0.4 * counts["linkable"]
        cure = "If it is a double-frame recording, set the attribute pairing to 'pairs'."
        result.warn(
            f"In {len(poor)} of the frame pairs (the first starts at frame {poor[0]}) under "
            f"{POOR_LINKING:.0%} of the particles could be linked, and some links there may be "
            f"wrong. {cure if in_pairs else 'Check the time step, or raise --max-displacement.'}"
        )
    elif (linked := counts["vectors"] / counts["linkable"]) < GOOD_LINKING:
        result.warn(
            f"Only {linked:.0%} of the particles were linked to the next frame. If the others are "
            "the fast ones, mean velocities are too low; try a larger --max-displacement."
        )
    if result.findings.get("position_variance_shares", {}).get("tracker", 1) < 0.75:
        result.warn(
            "The given positions agree with the images about as well as their noise allows. If "
            "they were smoothed over time, they may be better than their stated uncertainty."
        )
    if counts["fitted"] and not counts["fit dof"]:
        result.warn(
            "A parabola through three frames always fits, so nothing checks that it suits the "
            "tracks. Use --track-fit 5 or more."
        )
    if track_fit and not counts["fitted"]:
        result.warn("No track has three frames, so --track-fit has nothing to fit.")
    if counts["fit dof"]:
        result.findings["track_fit_chi_squared"] = misfit = (
            recorder.fit_chi_squared / counts["fit dof"]
        )
        if misfit > POOR_PARABOLA:
            result.warn(
                f"Tracks leave a parabola by more than their uncertainty (χ²/dof = {misfit:.1f}), "
                "so the fitted uncertainties are too small. Shorten --track-fit."
            )
