"""Diagnostics of single frames, links and tracks, once the whole recording has been written."""

from uqflow.core.plausible import warn_if_implausible
from uqflow.core.result import Level, Result, listed
from uqflow.ptv.results.output import POOR_LINKING, Output
from uqflow.ptv.settings import PtvSettings

MANY_GHOSTS = 0.05
GOOD_LINKING = 0.7


def diagnose_recording(result: Result, output: Output, settings: PtvSettings) -> None:
    """Add to ``result`` the warnings that rest on the totals of the whole recording.

    They concern frames that were skipped, repeated or lost, a large share of ghosts, particles
    without images, few links, and values that no such experiment has.
    """
    counts, findings = output.counts, result.findings
    warn_if_implausible(
        result, dt=findings["dt"], pixel_size=findings["pixel_size"], speed=output.mean.speed
    )
    for index, duration in output.mistimed.items():
        cause = "a frame was repeated" if duration < 1 else "a frame was lost"
        result.warn(
            f"From frame {index - 1} to frame {index} the particles move {duration:.1f} times "
            f"their usual step, so {cause} there. No vector or fitted track takes that "
            "step; later frames may not be at their number times dt."
        )
    for trouble, indices in output.troubles.items():
        level: Level = "note" if trouble.endswith("left out") else "caution"
        result.warn(f"{listed('Frame', indices)}: {trouble}.", level)
    if (share := result.findings["ghost_share"]) > MANY_GHOSTS:
        tracks = "" if settings.recon == "stb" else "--recon stb, "
        result.warn(
            f"About {share:.0%} of the particles may be ghosts, which no uncertainty covers. Drop "
            f"those with a high ghost_probability, or use {tracks}more cameras or fewer particles.",
            "serious" if share > 4 * MANY_GHOSTS else "caution",
        )
    if unsupported := counts["particles"] - counts["position"]:
        result.warn(
            f"{unsupported} of the {counts['particles']} particles have no image in two cameras, "
            "so their uncertainty is NaN. They may be ghosts, or use other units, frame numbers "
            "or another calibration."
        )
    if not counts["linkable"]:
        result.warn("No two successive frames hold particles, so there are no velocities.", "note")
    elif poor := output.poorly_linked:
        in_pairs = all(frame % 2 for frame in poor) and len(poor) >= (counts["frames"] - 1) // 2
        in_pairs &= counts["vectors"] > 0.4 * counts["linkable"]
        cure = "If it is a double-frame recording, set the attribute pairing to 'pairs'."
        result.warn(
            f"In {len(poor)} of the frame pairs (the first starts at frame {poor[0]}) under "
            f"{POOR_LINKING:.0%} of the particles could be linked, and some links there may be "
            f"wrong. {cure if in_pairs else 'Check the time step, or raise --max-displacement.'}",
            "serious" if 2 * len(poor) > counts["frames"] else "caution",
        )
    elif (linked := counts["vectors"] / counts["linkable"]) < GOOD_LINKING:
        result.warn(
            f"Only {linked:.0%} of the particles were linked to the next frame. If the others are "
            "the fast ones, mean velocities are too low; try a larger --max-displacement."
        )
    if result.findings.get("position_variance_shares", {}).get("tracker", 1) < 0.75:
        result.warn(
            "The given positions agree with the images about as well as their noise allows. If "
            "they were smoothed over time, they may be better than their stated uncertainty.",
            "note",
        )
    if settings.track_fit not in (0, "auto") and not counts["acceleration"]:
        result.warn("No track has three frames, so --track-fit has nothing to fit.", "note")
