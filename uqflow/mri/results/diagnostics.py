"""Reasons to doubt a result: in the run as a whole, and in single frames."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtr

from uqflow.core.arrays import Array
from uqflow.core.result import Level, Result, listed
from uqflow.mri.corrections.frames import Corrected
from uqflow.mri.corrections.unwrapping import at_jumps
from uqflow.mri.flow.components import Components
from uqflow.mri.flow.regions import Region
from uqflow.mri.flow.velocity import RELIABLE_SNR
from uqflow.mri.measurement import Measurement
from uqflow.mri.quantities.cycle import lost_frames
from uqflow.mri.quantities.measurands import Quantities
from uqflow.mri.settings import MriSettings

Diagnostic = tuple[str, Level]
_NOTABLE_SHARE = 0.005
_DUAL_VENC_MISMATCH = 0.5
"""In radians of the low venc. Background phase and partial volume explain less."""
_FAINT_SHARE = 0.01
_FAINT_VARIANCE_SHARE = 0.1


@dataclass
class FrameWarnings:
    """Gathers the frames' warnings, so that each is given once, with the places it concerns."""

    places: dict[Diagnostic, list[dict[str, Any]]] = field(
        default_factory=lambda: defaultdict(list)
    )

    def add(self, warnings: Mapping[str, Level] | Iterable[str | Diagnostic], **place: Any) -> None:
        """``place`` holds the ``frame``, and in a sweep the ``percent``. Bare text is a caution."""
        for doubt in warnings.items() if isinstance(warnings, Mapping) else warnings:
            self.places[(doubt, "caution") if isinstance(doubt, str) else doubt].append(place)

    def report(self, result: Result, frames: int) -> None:
        """A warning names its frames or percentages, unless it holds for all ``frames``."""
        for (text, level), places in self.places.items():
            full = [place for place in places if "percent" not in place]
            axis, noun = ("frame", "frame") if full else ("percent", "sweep percentage")
            named = sorted({place.get(axis, -1) for place in full or places})
            everywhere = full and (len(named) == frames or named[0] == -1)
            result.warn(text if everywhere else f"{text} ({listed(noun, named)})", level)


def warnings_of_run(
    scan: Measurement, settings: MriSettings, quantities: Quantities
) -> Iterator[Diagnostic]:
    """Warnings about the run as a whole, each as its text and its level.

    They name what the file and the settings leave open, such as a direction or the period, with the
    flag that settles it. Masks drawn inside a vessel's wall, and regions that fail to agree,
    follow.
    """
    yield from ((note, "caution") for note in scan.notes)
    if settings.type_a != "gum" and not settings.steady:
        yield "--type-a has no effect without --steady.", "note"
    if not quantities.by_frame:
        yield (
            "The file has no 'mask', so there is no flow rate; import it with --mask, or give a "
            "--seed-point" + " or --centreline" * (scan.volume[0] > 1) + ".",
            "note",
        )
    elif scan.pixel_size is None:
        yield "'pixel_size' is missing, so there is no flow rate; give --pixel-size.", "note"
    elif scan.components > 1 and scan.directions is None and settings.flow_component is None:
        yield (
            f"The flow rate is that of component {scan.components}, the last. Give --directions "
            "(such as x,y,z, or z,z for a dual venc) or --flow-component, to confirm or change "
            "which one crosses the mask."
            + " If the four encodings are balanced, give --scheme balanced too."
            * (scan.components == 3 and scan.scheme == "simple"),
            "caution",
        )
    else:
        yield from _of_the_cycle(scan, settings, quantities)
    unnamed = scan.directions is None and not (settings.flow_component or settings.flow_axis)
    if unnamed and quantities.by_frame and scan.components == 1 and scan.volume[0] > 1:
        yield (
            "The velocity's direction is not stated, and was taken to be the mask's normal. Give "
            "--directions to confirm or change that.",
            "note",
        )
    for curve, _ in quantities.by_frame:
        if curve.quantity == "flow_rate" and curve.missed_share > _NOTABLE_SHARE:
            yield (
                f"The mask of region {curve.label} ends inside the vessel: about "
                f"{curve.missed_share:.0%} more flows between it and the wall. The flow rate and "
                "its uncertainty are those of the mask; widen it for the vessel's.",
                "caution",
            )
    yield from _of_agreement(settings, quantities)


def _of_the_cycle(
    scan: Measurement, settings: MriSettings, quantities: Quantities
) -> Iterator[Diagnostic]:
    flows = [curve for curve, _ in quantities.by_frame if curve.quantity == "flow_rate"]
    if quantities.cycles and scan.times is not None and (lost := lost_frames(scan.times)).any():
        yield (
            f"The times show that {lost.sum():.0f} of the cycle's frames are missing. The volumes' "
            "budgets allow for that, but the peaks may have been in them. Export all frames.",
            "serious",
        )
    if scan.size("frame") == 1 or settings.steady or len(quantities.cycles) == len(flows):
        return
    if scan.period is not None:
        cause = "--frames leaves out" if quantities.spans is None else "a region's mask is empty in"
        yield f"There is no stroke volume, because {cause} part of the cycle.", "note"
    elif scan.times is not None:
        yield (
            "If the frames are one cycle, give its length as --period for a stroke volume.",
            "note",
        )


def _of_agreement(settings: MriSettings, quantities: Quantities) -> Iterator[Diagnostic]:
    compared = {label for each in quantities.differences for label in each.labels}
    if absent := sorted({label for own in settings.same_flow for label in own} - compared):
        yield (
            f"--same-flow names {listed('region', absent)}, for which no slice has a flow rate to "
            "compare with the others'.",
            "caution",
        )
    for each in quantities.differences:
        if each.expected and not each.agrees:
            far = abs(each.measurand.value) > 3 * each.measurand.std
            yield (
                "Regions {} and {} should carry the same flow, ".format(*each.labels)
                + "but differ by more than their uncertainty. Look for a branch between them, a "
                "mask that misses flow, or an error that the budgets do not cover.",
                "serious" if far else "caution",
            )


def warnings_of_frame(
    corrected: Corrected, regions: list[Region], components: Components, settings: MriSettings
) -> Iterator[Diagnostic]:
    """One frame's warnings, each as its text and its level.

    They are about the regions' own shapes, a faint signal, aliasing, and the two halves of a dual
    venc. Only the ``regions`` are looked at or, without any, all pixels that have signal.
    """
    reliable = corrected.snr > RELIABLE_SNR
    watched, where = reliable, "the image"
    if regions:
        watched, where = np.zeros_like(reliable), "the mask"
        for region in regions:
            watched.flat[region.pixels] = True
            yield from region.warnings
    if _is_faint(corrected.snr.ravel(), regions):
        yield (
            f"Low SNR: part of {where} has less than {RELIABLE_SNR:g} times the noise. Velocity "
            "is biased and not Gaussian there, and its std is unreliable; tighten the mask, or "
            "average more repetitions.",
            "caution",
        )
    yield from _aliasing(corrected, watched & reliable, where, components, settings)


def _is_faint(snr: Array, regions: list[Region]) -> bool:
    """A few dark pixels are enough, if they carry much of a region's variance."""
    for region in regions:
        faint = snr[region.pixels] <= RELIABLE_SNR
        variance = (region.weights / np.maximum(snr[region.pixels], 1e-3)) ** 2
        if (
            region.weights[faint].sum() > _FAINT_SHARE
            or variance[faint].sum() > _FAINT_VARIANCE_SHARE * variance.sum()
        ):
            return True
    return not regions and bool(np.mean(snr > RELIABLE_SNR) < _FAINT_SHARE)


def _aliasing(
    corrected: Corrected, trusted: Array, where: str, components: Components, settings: MriSettings
) -> Iterator[Diagnostic]:
    noise, pairs = corrected.maps.noise[:, trusted], components.dual_pairs
    coarsest = sorted(set(range(len(components))) - {fine for fine, _, _ in pairs})
    differences = components.differences(corrected.phase)
    turned = (corrected.phase[:, trusted] != corrected.unaliased[:, trusted]).any()
    wrapping = differences[coarsest] if pairs else differences
    if turned or any(at_jumps(each, trusted).any() for each in wrapping):
        cure = "Unwrapping left some;" if settings.unwrap else "Try --unwrap, or"
        yield (
            f"Velocity aliasing: neighbouring pixels or frames in {where} differ by more than "
            f"venc, so velocities have wrapped round. {cure} raise venc.",
            "serious",
        )
    elif not settings.unwrap:
        margins = (np.pi - np.abs(corrected.phase[:, trusted])) / np.maximum(np.sqrt(noise), 1e-30)
        if ndtr(-margins[coarsest][margins[coarsest] < 6]).sum() > 0.05:
            yield (
                f"Velocity aliasing is near: pixels in {where} are within their noise of ±venc. "
                "Use --unwrap, or raise venc.",
                "caution",
            )
    for fine, coarse, factor in pairs:
        std = np.sqrt(factor**2 * noise[coarse] + noise[fine])
        low, high = corrected.phase[[fine, coarse]][:, trusted]
        flowing = np.abs(high) > RELIABLE_SNR * np.sqrt(noise[coarse])
        apart = np.abs(low - factor * high) > np.maximum(3 * std, _DUAL_VENC_MISMATCH)
        if flowing.sum() >= 5 and apart[flowing].mean() > 0.5:
            yield (
                f"Components {coarse + 1} and {fine + 1} are named as a dual venc, but their "
                f"velocities in {where} disagree, so the result is wrong. Check --venc and the "
                "signs in --directions.",
                "serious",
            )
        elif 2 * ndtr(-np.pi / np.maximum(std, 1e-30)).sum() > 0.05:
            yield (
                f"The high venc is too noisy to unwrap the low one in every pixel of {where}, and "
                "no uncertainty covers that. Bring the two vencs closer, or tighten the mask.",
                "caution",
            )
