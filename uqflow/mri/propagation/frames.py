"""Every frame of one slice, from k-space to an image with its noise and its own error."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.compute.device import Device, open_device
from uqflow.compute.limits import memory_limit
from uqflow.compute.threads import in_threads
from uqflow.core.arrays import Array
from uqflow.core.result import Level
from uqflow.mri.acquisition.averaging import Average
from uqflow.mri.acquisition.noise import Noise
from uqflow.mri.acquisition.receiver import Receiver
from uqflow.mri.acquisition.scan import Scan, load_scan
from uqflow.mri.flow.velocity import Readout
from uqflow.mri.measurement import Measurement
from uqflow.mri.operators.arrays import complex_type, moved
from uqflow.mri.propagation.effort import Effort, frame_memory
from uqflow.mri.propagation.own_error import OwnError, own_error, with_misfit
from uqflow.mri.propagation.remarks import choices, doubts, findings, omitted
from uqflow.mri.propagation.solved import Solved, misfit
from uqflow.mri.propagation.spread import Spread, completed, first_order, propagate
from uqflow.mri.reconstruction.choice import reconstruct
from uqflow.mri.reconstruction.slices import set_up_slice
from uqflow.mri.settings import MriSettings

ReadoutOf = Callable[[int, Any], Readout]
_MANY_FRAMES = 18
"""From this many frames on, they make as many blocks as one frame's default points do."""
_STEPS = (propagate, first_order, own_error)
"""What follows a frame's reconstruction. None of them needs another."""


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
    warnings: tuple[str | tuple[str, Level], ...]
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
    """Yield the ``frames`` of one slice in order, each reconstructed and with its uncertainties.

    ``readout_of(frame, image)`` says which phases and scalars to take from an image. ``pattern``,
    centred ``(kz, ky, kx)``, leaves out further samples. ``runner``'s blocks are whole frames or,
    where a few frames have hundreds of points each, batches of points. The numbers are the same
    either way.
    """
    set_up = partial(set_up_slice, measurement, slice_, frames, settings.noise_std, pattern)
    receiver, device = runner.once("Coil sensitivities", set_up), open_device(settings.device)
    effort = Effort.of(measurement, settings, len(frames))
    work = _Frames(
        measurement, settings, slice_, frames, readout_of, pattern, receiver, effort, device
    )
    # A device's arrays cannot be saved or sent, so there a block is always a whole frame.
    if device.is_cpu and not effort.pooled_points and len(frames) < _MANY_FRAMES:
        yield from (work.analyse(frame, runner) for frame in runner.rounds("Image", frames))
        return
    memory = frame_memory(measurement)
    if device.is_cpu and runner.cluster is None:
        room = memory_limit().blocks_at_once(memory, runner.workers)
        work = replace(work, threads=min(max(room // len(frames), 1), len(_STEPS)))
    yield from runner.map("Frames", work, len(frames), memory * work.threads)


@dataclass(frozen=True)
class _Frames:
    """The work on one slice's frames. As a block, number n is the whole of ``frames[n]``.

    Where there are more workers than frames, a block takes its `_STEPS` in ``threads`` threads.
    """

    measurement: Measurement
    settings: MriSettings
    slice: int
    frames: range
    readout_of: ReadoutOf
    pattern: Array | None
    receiver: Receiver
    effort: Effort
    device: Device
    threads: int = field(default=1, compare=False)

    def __call__(self, block: int) -> Frame:
        return self.analyse(self.frames[block], None)

    def analyse(self, frame: int, runner: Runner | None) -> Frame:
        """Reconstruct one frame, then find its noise and its own error.

        The steps run as stages of ``runner``. Inside a block there is none, and they run here.
        """
        settings, device = self.settings, self.device
        solved = (runner or Runner()).once("Reconstruction", partial(self._solve, frame))

        def step(number: int) -> Any:
            return _STEPS[number](solved, settings, self.effort, device, runner or Runner())

        maps, scalars, error = in_threads(step, range(len(_STEPS)), self.threads)
        spread = completed(maps, scalars, solved, settings)
        error = None if error is None else with_misfit(error, spread, solved)
        return Frame(
            frame=frame,
            image=device.get(solved.reconstruction.image),
            scale=solved.scan.scale,
            noise=solved.scan.noise,
            sampled_share=solved.scan.encoding.share,
            spread=spread,
            own_error=error,
            omitted=tuple(omitted(solved, error)),
            warnings=tuple(doubts(solved, spread, error, settings)),
            choices=choices(solved, spread),
            findings=findings(solved, spread),
        )

    def _solve(self, frame: int) -> Solved:
        measurement, device = self.measurement, self.device
        average = Average.read(measurement, frame, self.slice)
        scan = load_scan(
            measurement,
            average,
            self.slice,
            self.receiver,
            device,
            self.settings.noise_std,
            self.pattern,
        )
        made = reconstruct(scan, self.settings, device)
        readout = moved(self.readout_of(frame, made.image), device, complex_type(made.image))
        return Solved(frame, self.slice, scan, made, readout, misfit(scan, made))


def scan_of(
    measurement: Measurement, slice_: int, frame: int, noise_std: float | None = None
) -> Scan:
    """One frame's whitened data alone, on the CPU."""
    receiver = set_up_slice(measurement, slice_, range(frame, frame + 1), noise_std, None)
    average = Average.read(measurement, frame, slice_)
    return load_scan(measurement, average, slice_, receiver, Device(), noise_std)


def image_of(measurement: Measurement, settings: MriSettings, slice_: int, frame: int) -> Array:
    """One frame's image alone, ``(encoding, z, y, x)`` in noise stds."""
    scan = scan_of(measurement, slice_, frame, settings.noise_std)
    return np.asarray(reconstruct(scan, settings, Device()).image)
