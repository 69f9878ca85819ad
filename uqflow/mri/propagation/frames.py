"""Every frame of one slice, from k-space to an image with its noise and reconstruction error."""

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
from uqflow.mri.acquisition.scan import Scan, load_scan, stacked
from uqflow.mri.flow.velocity import RELIABLE_SNR, OutputFunctionals
from uqflow.mri.measurement import Measurement
from uqflow.mri.operators.arrays import complex_type, moved
from uqflow.mri.propagation.cine import frame_groups, of_frame, split_moments, tied_over_frames
from uqflow.mri.propagation.diagnostics import choices, findings, omitted, warnings
from uqflow.mri.propagation.effort import Effort, frame_memory
from uqflow.mri.propagation.noise import NoiseMoments, completed, first_order, propagate
from uqflow.mri.propagation.reconstruction_error import reconstruction_error, with_misfit
from uqflow.mri.propagation.solved import Solved, misfit
from uqflow.mri.reconstruction.choice import reconstruct
from uqflow.mri.reconstruction.slices import set_up_slice
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.source import Source

OutputsOf = Callable[[int, Any], OutputFunctionals]
_MANY_FRAMES = 18
"""From this many frames on, they make as many blocks as one frame's default points do."""
_STEPS = (propagate, first_order, reconstruction_error)
"""What follows a frame's reconstruction. None of them needs another."""


@dataclass(frozen=True)
class MeasuredFrame:
    """One frame's image, ``(encoding, z, y, x)`` in noise stds, with its uncertainties.

    Attributes
    ----------
    scale : the image times this is in the file's units.
    phase_errors, scalar_errors : by the source's key, its effect on the phases ``(component,
        pixel)`` and on the output scalars, in radians. A map has a few realisations at most.
    scale_errors : sources that scale the velocity of all frames, by their relative ``input_std``.
    omitted : the errors that no source covers, in words.
    choices, findings : the settings that this frame resolved, and what the summary says about it.
    """

    frame: int
    image: Array
    scale: float
    noise: Noise
    sampled_share: float
    moments: NoiseMoments
    phase_errors: dict[str, Effect]
    scalar_errors: dict[str, Effect]
    omitted: tuple[str, ...]
    warnings: tuple[str | tuple[str, Level], ...]
    choices: dict[str, Any]
    findings: dict[str, Any]
    scale_errors: tuple[Source, ...] = ()

    @property
    def is_plain(self) -> bool:
        """Whether its noise has a closed form, which undersampling and regularisation take away."""
        return self.sampled_share == 1 and self.choices.get("recon") in (None, "direct")


def reconstruct_frames(
    measurement: Measurement,
    settings: MriSettings,
    slice_: int,
    frames: range,
    outputs_of: OutputsOf,
    runner: Runner,
    pattern: Array | None = None,
) -> Iterator[MeasuredFrame]:
    """Yield the ``frames`` of one slice in order, each reconstructed and with its uncertainties.

    ``outputs_of(frame, image)`` says which phases and scalars to take from an image. ``pattern``,
    centred ``(kz, ky, kx)``, leaves out further samples. ``runner``'s blocks are whole groups or,
    where a few frames have hundreds of points each, batches of points. The numbers are the same
    either way.
    """
    set_up = partial(set_up_slice, measurement, slice_, frames, settings.noise_std, pattern)
    receiver, device = runner.once("Coil sensitivities", set_up), open_device(settings.device)
    groups = frame_groups(measurement, settings, slice_, frames)
    effort, longest = Effort.of(measurement, settings, len(frames)), max(map(len, groups))
    effort = effort.across_frames() if longest > 1 else effort
    work = _Groups(
        measurement, settings, slice_, groups, outputs_of, pattern, receiver, effort, device
    )
    memory = frame_memory(measurement, longest)
    has_stages = not effort.pooled_points or (longest > 1 and len(groups) == 1)
    # A device's arrays cannot be saved or sent, so there a block is always a whole group.
    if device.is_cpu and has_stages and len(groups) < _MANY_FRAMES:
        runner.require_memory(memory * (longest > 1), "--recon kt (l1 needs less)")
        done: Iterator[Any] = (
            work.analyse(group, runner) for group in runner.rounds("Image", groups)
        )
    else:
        if device.is_cpu and runner.cluster is None:
            room = memory_limit().blocks_at_once(memory, runner.workers)
            work = replace(work, threads=min(max(room // len(groups), 1), len(_STEPS)))
        done = runner.map("Frames", work, len(groups), memory * work.threads)
    yield from (frame for group in done for frame in group if frame.frame in frames)


@dataclass(frozen=True)
class _Groups:
    """The work on one slice's frames. As a block, number n is the whole of ``groups[n]``.

    Where there are more workers than groups, a block takes its `_STEPS` in ``threads`` threads.
    """

    measurement: Measurement
    settings: MriSettings
    slice: int
    groups: list[tuple[int, ...]]
    outputs_of: OutputsOf
    pattern: Array | None
    receiver: Receiver
    effort: Effort
    device: Device
    threads: int = field(default=1, compare=False)

    def __call__(self, block: int) -> list[MeasuredFrame]:
        return self.analyse(self.groups[block], None)

    def analyse(self, group: tuple[int, ...], runner: Runner | None) -> list[MeasuredFrame]:
        """Reconstruct a ``group`` of frames, then find their noise and reconstruction error.

        The steps run as stages of ``runner``. Inside a block there is none, and they run here.
        """
        settings, device = self.settings, self.device
        solved, places = (runner or Runner()).once("Reconstruction", partial(self._solve, group))

        def step(number: int) -> Any:
            return _STEPS[number](solved, settings, self.effort, device, runner or Runner())

        maps, scalars, error = in_threads(step, range(len(_STEPS)), self.threads)
        moments = completed(maps, scalars, solved, settings)
        effects = [moments.effects(solved.scan.noise)]
        effects += [] if error is None else [with_misfit(error[0], error[1], moments, solved)]
        whole = MeasuredFrame(
            frame=group[0],
            image=device.get(solved.reconstruction.image),
            scale=solved.scan.scale,
            noise=solved.scan.noise,
            sampled_share=solved.scan.encoding.share,
            moments=moments,
            phase_errors={phase.source.key: phase for phase, _ in effects},
            scalar_errors={scalars.source.key: scalars for _, scalars in effects},
            omitted=tuple(omitted(solved, settings)),
            warnings=tuple(warnings(solved, moments, settings)),
            choices=choices(solved, moments),
            findings=findings(solved, moments) | {"device": settings.device},
        )
        return [whole] if len(group) == 1 else _split(whole, group, places, solved.scan.pattern)

    def _solve(self, group: tuple[int, ...]) -> tuple[Solved, list[Array]]:
        """The group's image, and where each frame's scalars are among those of its outputs."""
        device, xp = self.device, self.device.xp
        scans = [self._load(frame) for frame in group]
        scan = scans[0] if len(group) == 1 else stacked(scans, device)
        made = reconstruct(scan, self.settings, device)
        images = xp.reshape(made.image, (-1, len(group), *made.image.shape[1:]))
        parts = [self.outputs_of(frame, images[:, n, ...]) for n, frame in enumerate(group)]
        outputs, places = (parts[0], []) if len(group) == 1 else OutputFunctionals.joined(parts)
        outputs = moved(outputs, device, complex_type(made.image))
        return Solved(group[0], self.slice, scan, made, outputs, misfit(scan, made)), places

    def _load(self, frame: int) -> Scan:
        average = Average.read(self.measurement, frame, self.slice)
        more = self.receiver, self.device, self.settings.noise_std, self.pattern
        return load_scan(self.measurement, average, self.slice, *more)


def _split(
    whole: MeasuredFrame, group: tuple[int, ...], places: list[Array], pattern: Array
) -> list[MeasuredFrame]:
    """The frames of a ``group``, from the ``whole`` in which they count as further encodings."""
    count = len(group)
    images, shares = (a.reshape(-1, count, *a.shape[1:]) for a in (whole.image, pattern))
    bright = np.abs(images).min(axis=(0, 1)).ravel() > RELIABLE_SNR
    ties = {
        key: tied_over_frames(phase, whole.scalar_errors[key], places, bright)
        for key, phase in whole.phase_errors.items()
    }
    frames = []
    for index, moments in enumerate(split_moments(whole.moments, places)):
        phases, scalars = {}, {}
        phases["noise"], scalars["noise"] = moments.effects(whole.noise, ties["noise"])
        if error := whole.phase_errors.get(key := "reconstruction"):
            source = replace(error.source, over_frames=ties[key])
            maps = (of_frame(each, index, count) for each in (error.variance, error.errors))
            phases[key] = Effect(source, next(maps), next(maps))
            scalars[key] = Effect.of(source, whole.scalar_errors[key].errors[:, places[index]])
        frame = replace(whole, frame=group[index], image=images[:, index], moments=moments)
        share = float(shares[:, index].mean())
        frames.append(
            replace(frame, sampled_share=share, phase_errors=phases, scalar_errors=scalars)
        )
    return frames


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
