"""Before any work: the flags that replace the file's attributes, and what must hold to start."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.core.errors import InputError
from uqflow.mri.flow.components import Components
from uqflow.mri.flow.regions import chosen_pixels
from uqflow.mri.measurement import Measurement
from uqflow.mri.propagation.effort import frame_memory
from uqflow.mri.settings import MriSettings

_REPLACEABLE = ("venc", "pixel_size", "directions", "scheme", "dt", "period")


def with_flags(measurement: Measurement, settings: MriSettings) -> Measurement:
    """The scan with the settings that replace its attributes, such as ``--venc``.

    A scan without a venc is refused, as is a dual venc of two equal ones. A flow-off reference
    takes over the scan's encoding and loses its regions, since all of it is static.
    """
    given: dict[str, Any] = {name: getattr(settings, name) for name in _REPLACEABLE}
    changes = {name: value for name, value in given.items() if value is not None}
    if "dt" in changes:
        changes["t"] = None
    scan = replace(measurement, **changes)
    if scan.venc is None:
        raise InputError(
            "'venc', the velocity at phase π, is missing; give --venc, such as '120 cm/s'."
        )
    if any(abs(factor) == 1 for _, _, factor in Components.of(scan).dual_pairs):
        raise InputError(
            "'directions' names an axis twice, which is a dual venc, but both components have the "
            "same venc; give --venc one for each, such as '150, 50 cm/s'."
        )
    if (reference := scan.flow_off) is None:
        if settings.flow_off is not None:
            raise InputError("In Python, give the flow-off scan as the Measurement's flow_off.")
        return scan
    if reference.venc and measurement.venc and not np.allclose(reference.venc, measurement.venc):
        raise InputError(
            f"The flow-off scan has the venc {reference.venc}, and the scan itself "
            f"{measurement.venc}. Other gradients leave another background; repeat it alike."
        )
    alike = {
        name: getattr(scan, name) for name in ("venc", "pixel_size", "scheme", "maxwell_phase")
    }
    unmarked: dict[str, Any] = dict.fromkeys(("mask", "fluid", "static", "directions"))
    return replace(scan, flow_off=replace(reference, **alike, **unmarked))


def check_before_work(scan: Measurement, settings: MriSettings, runner: Runner) -> None:
    """Raise now whatever would otherwise stop the run late: a lack of memory, settings that do
    not fit the scan, or NaN in a late frame."""
    runner.require_memory(frame_memory(scan), f"k-space of the size {scan.data.shape}")
    frames = settings.frame_range(scan.size("frame"))
    chosen_pixels(scan, settings.pixel, "--pixel")
    if (settings.flow_component or 0) > scan.components:
        raise InputError(
            f"--flow-component is {settings.flow_component}, but the scan has {scan.components} "
            "components."
        )
    if settings.steady and len(frames) < 2:
        raise InputError("--steady takes the scatter between frames, and there is only one.")
    if scan.image is not None and (settings.sweep or settings.recon not in ("auto", "direct")):
        raise InputError("--sweep and --recon need k-space, and this scan holds images.")
    if settings.sweep and not (has_regions(scan, settings) and scan.pixel_size):
        raise InputError("--sweep plots the flow rate, so it needs a 'mask' and a pixel size.")
    for frame, slice_ in product(frames, range(scan.size("slice"))):
        _, sampled = scan.read(frame, slice_)
        if settings.sweep and not sampled.any(axis=0).all():
            raise InputError("--sweep needs a fully sampled scan; this one is undersampled.")


def has_regions(scan: Measurement, settings: MriSettings) -> bool:
    return scan.mask is not None or bool(
        settings.circle or settings.seed_point or settings.plane or settings.centreline
    )
