"""What a run established about the rig and the recording, and what it must warn of."""

from collections import Counter

import numpy as np

from uqflow.core.result import Label, Result
from uqflow.ptv.arrays import Floats, sum_by
from uqflow.ptv.cameras.calibration import Calibration, TargetFit
from uqflow.ptv.cameras.subvolumes import FEWEST_PARTICLES, Subvolumes, cell_of
from uqflow.ptv.imaging.spots import LIGHT, SIZE_SPREAD
from uqflow.ptv.reconstruction.intersection import solve
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.results.output import Output
from uqflow.ptv.settings import PtvTypeB
from uqflow.ptv.survey.state import Survey
from uqflow.ptv.uncertainty.fitting import Uncertainty
from uqflow.ptv.uncertainty.location import Locator
from uqflow.ptv.uncertainty.sources import LABELS
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import field_budget

NOTABLE_MOVE = 0.5  # px
MUCH_UNEXPLAINED = 0.3
MAP_PARTICLES = 8000
# The lines of a field's budget. The findings have the stated errors as one.
LINES = LABELS | {
    "calibration": "Calibration",
    "vibration": "Cameras that shake between frames",
    "type_b": "Stated errors of the time step and the target",
}


def describe_survey(
    result: Result, survey: Survey, target: Calibration, uncertainty: Uncertainty
) -> None:
    """Write into ``result`` what the survey found out about the rig, and warn of what that shows.

    That is the calibration with its covariance, the particle images and noise, the searched volume,
    the disparities before and after self-calibration, the offsets of the target's planes, and the
    cameras' vibration.
    """
    _describe_rig(result, survey, target.fits)
    _describe_light(result, survey)
    _describe_disparity(result, survey, uncertainty.locator, uncertainty.pooled, uncertainty.cells)
    result.findings["frame_to_frame_correlation"] = uncertainty.correlation.image
    result.findings["target_plane_offsets"] = target.plane_offsets.tolist()
    result.findings["target_plane_std"] = target.plane_std
    if target.plane_std > survey.settings.type_b.std("target_planes", 0.0, "m"):
        result.warn(
            "The target's planes were off their stated depths by about "
            f"{1e6 * target.plane_std:.3g} µm. What the cameras show of that was corrected, and "
            "the rest is in the uncertainties.",
            "note",
        )
    result.findings["vibration_px"] = shaking = (
        float(np.sqrt(uncertainty.locator.vibration)) * survey.binning
    )
    if shaking:
        result.warn(
            f"The cameras shake by about {shaking:.2g} px between frames. What disparity shows of "
            "that was taken off, and the rest is in the uncertainties; stiffen the mounts.",
            "note",
        )


def describe_totals(result: Result, output: Output) -> None:
    """Write the recording's totals into the findings of ``result``.

    They are the numbers of particles, vectors and tracks; the expected shares of ghosts and wrong
    links, which are the means of their probabilities; and the RMS uncertainty of position and
    velocity, with each source's share of its variance.
    """
    counts, findings = output.counts, result.findings
    findings.update(
        particles=counts["particles"],
        vectors=counts["vectors"],
        tracks=output.tracker.tracks,
        joined_gaps=counts["joins"],
        particles_per_frame=counts["particles"] / counts["frames"],
        ghost_share=output.ghosts / max(counts["particles"], 1),
        wrong_link_share=output.wrong_links / max(counts["vectors"], 1),
    )
    if output.misfit[1]:
        findings["track_fit_chi_squared"] = float(output.misfit[0] / output.misfit[1])
    for quantity, sums in output.variances.items():
        if not counts[quantity]:
            continue
        total: Floats = np.sum(list(sums.values()), axis=0)
        findings[f"rms_{quantity}_std"] = np.sqrt(total / counts[quantity]).tolist()
        shares: Counter[str] = Counter()
        for key, part in sums.items():
            if key != "smoothing" or quantity == "acceleration":
                shares.update(
                    {"type_b" if key in PtvTypeB.model_fields else key: part.sum() / total.sum()}
                )
        named = {"image" if key == "noise" else key: float(share) for key, share in shares.items()}
        findings[f"{quantity}_variance_shares"] = named
        if quantity != "acceleration":
            findings.update(field_budget((Source(k, LINES[k]), s) for k, s in shares.items()))


def _describe_light(result: Result, survey: Survey) -> None:
    rig = survey.rig
    result.findings.update(streak_over_step=rig.optics.exposure, searched_volume=rig.lit.tolist())
    if survey.method in ("stb", "ipr"):
        seen = np.mean([sum(own[:, LIGHT].sum() for own in d.spots) for d in survey.detections])
        explained = np.median([frame.observed.light.sum() for frame in survey.frames.values()])
        result.findings["unexplained_light_share"] = share = max(0.0, float(1 - explained / seen))
        if share > MUCH_UNEXPLAINED:
            result.warn(
                f"{share:.0%} of the particles' light belongs to no reconstructed particle, so "
                "particles are missing, or lie where too few cameras see them. Mask reflections, "
                "and light no more than the cameras share."
            )


def _describe_rig(result: Result, survey: Survey, fits: list[TargetFit]) -> None:
    """Pixels are those of the recording, even if the engine worked in larger ones."""
    cameras, optics, edge = survey.rig.cameras, survey.rig.optics, survey.binning
    grid = cameras.lattice(4)
    moves = edge * np.sqrt(
        np.sum((cameras.project(grid) - survey.target.project(grid)) ** 2, -1).mean(0)
    )
    result.findings.update(
        cameras=list(cameras.names),
        pixel_size=cameras.pixel_size / edge,
        binning=edge,
        volume=cameras.volume.tolist(),
        dt=survey.measurement.dt,
        pairing=survey.measurement.pairing,
        surveyed_frames=len(survey.frames),
        background=[
            "temporal" if s.static is not None else "smooth" if s.smooth else "none"
            for s in survey.sources
        ],
        image_noise_counts=(np.sqrt(optics.noise[:, 0]) / edge).tolist(),
        thresholded=[source.cut is not None for source in survey.sources],
        shaded_share=survey.rig.shaded(cameras.lattice(8)).mean(axis=0).tolist(),
        particle_diameter_px=(4 * edge * optics.sigma).tolist(),
        particle_size_spread=float(optics.plane[:, SIZE_SPREAD].mean()),
        camera_model=[fit.model for fit in fits],
        target_residual_px=[edge * fit.residual for fit in fits],
        self_calibration_move_px=moves.tolist(),
    )
    for name, share in zip(cameras.names, result.findings["shaded_share"], strict=True):
        if share:
            result.warn(
                f"Something hides about {share:.0%} of the volume from camera {name}. The "
                "particles there rest on the other cameras.",
                "note",
            )
    if moves.max() > NOTABLE_MOVE:
        listed = ", ".join(
            f"{n} by {m:.1f} px"
            for n, m in zip(cameras.names, moves, strict=True)
            if m > NOTABLE_MOVE
        )
        result.warn(
            f"Self-calibration moved camera {listed}. Disparity cannot see the part of a knock "
            "that shifts the whole scene, and the uncertainty only estimates it. If absolute "
            "positions matter, record the target again or give type_b.target_position."
        )
    result.put(
        "calibration/coefficients",
        Label(
            ("camera", "image_axis", "term"), "1", "Soloff terms in px; the volume spans -1 to 1"
        ),
        edge * cameras.coefficients + (edge - 1) / 2 * np.eye(1, 19),
    )
    label = Label(("coefficient", "coefficient2"), "1", "Covariance of the coefficients, in px2")
    result.put("calibration/covariance", label, edge**2 * cameras.covariance)


def _describe_disparity(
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
        disparity = survey.binning * solution.disparity.reshape(observed.pixel.shape)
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
