"""Every frame of one slice, from k-space to an image with its noise and its own error."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.compute.device import open_device
from uqflow.core.arrays import Array
from uqflow.mri.acquisition.noise import Noise
from uqflow.mri.acquisition.scan import load_scan
from uqflow.mri.flow.solved import Solved
from uqflow.mri.flow.velocity import Readout
from uqflow.mri.measurement import Measurement
from uqflow.mri.propagation.own_error import OwnError, own_error
from uqflow.mri.propagation.remarks import choices, doubts, findings, omitted
from uqflow.mri.propagation.spread import Spread, propagate
from uqflow.mri.reconstruction.choice import reconstruct
from uqflow.mri.reconstruction.held_out_noise import without_predictable_signal
from uqflow.mri.settings import MriSettings

ReadoutOf = Callable[[int, Array], Readout]


@dataclass(frozen=True)
class Frame:
    """One frame's image, ``(encoding, z, y, x)`` in noise stds, with its uncertainties.

    The image times ``scale`` is in the file's units. ``omitted`` names the errors that neither
    ``spread`` nor ``own_error`` covers. ``choices`` holds the settings that this frame resolved
    for itself, and ``findings`` what the summary says about it.
    """

    frame: int
    image: Array
    scale: float
    noise: Noise
    sampled_share: float
    spread: Spread
    own_error: OwnError | None
    omitted: tuple[str, ...]
    warnings: tuple[str, ...]
    choices: dict[str, Any]
    findings: dict[str, Any]


def reconstruct_frames(
    measurement: Measurement,
    settings: MriSettings,
    slice_: int,
    frames: range,
    readout_of: ReadoutOf,
    runner: Runner,
    pattern: Array | None = None,
) -> Iterator[Frame]:
    """Yield the ``frames`` of one slice in order.

    ``readout_of(frame, image)`` says which phases and scalars to take from an image. ``pattern``,
    centred ``(kz, ky, kx)``, leaves out further samples.
    """
    device = open_device(settings.device)
    for frame in runner.rounds("Image", frames):
        solve = partial(_solve, measurement, settings, frame, slice_, readout_of, pattern)
        solved = runner.once("Reconstruction", solve)
        scan, made = solved.scan, solved.reconstruction
        spread = propagate(solved, settings, device, runner)
        error = own_error(solved, settings, runner)
        yield Frame(
            frame=frame,
            image=made.image,
            scale=scan.scale,
            noise=scan.noise,
            sampled_share=float(np.mean(scan.encoding.sampled)),
            spread=spread,
            own_error=error,
            omitted=tuple(omitted(solved, error)),
            warnings=tuple(doubts(solved, spread, error, settings)),
            choices=choices(solved, spread),
            findings=findings(solved, spread),
        )


def _solve(
    measurement: Measurement,
    settings: MriSettings,
    frame: int,
    slice_: int,
    readout_of: ReadoutOf,
    pattern: Array | None,
) -> Solved:
    scan = load_scan(
        measurement, frame, slice_, settings.noise_std, pattern, without_predictable_signal
    )
    made = reconstruct(scan, settings)
    return Solved(frame, slice_, scan, made, readout_of(frame, made.image))


def image_of(measurement: Measurement, settings: MriSettings, slice_: int, frame: int) -> Array:
    """One frame's image alone, ``(encoding, z, y, x)`` in noise stds."""
    scan = load_scan(
        measurement, frame, slice_, settings.noise_std, None, without_predictable_signal
    )
    return reconstruct(scan, settings).image
