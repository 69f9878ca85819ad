"""Each frame of a scan of images, with its noise propagated to first order."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.mri.acquisition.noise import Noise
from uqflow.mri.flow.components import Components
from uqflow.mri.flow.masks import outside_the_flow
from uqflow.mri.flow.velocity import OutputFunctionals
from uqflow.mri.images.noise import ImageNoise, image_noise
from uqflow.mri.measurement import Measurement
from uqflow.mri.propagation.frames import MeasuredFrame, OutputsOf
from uqflow.mri.propagation.noise import NoiseMoments
from uqflow.mri.settings import MriSettings

_SUCCESSIVE_FRAMES = 4


def read_image(scan: Measurement, slice_: int, frame: int) -> Array:
    """One frame ``(encoding, z, y, x)``, with its repetitions averaged and its coils combined.

    Each coil is weighted by its own reference image, which keeps the phase differences.
    """
    coils = scan.read(frame, slice_)[0].mean(axis=0)
    if not coils.any():
        raise InputError(
            f"The image of frame {frame}, slice {slice_} is all zero; check 'image', or leave the "
            "frame out with --frames."
        )
    if coils.shape[1] == 1:
        return coils[:, 0]
    if len(coils) == 1:
        raise InputError("Images of several coils need a reference encoding; combine the coils.")
    norm = np.linalg.norm(coils[0], axis=0)
    return np.sum(coils * coils[0].conj(), axis=1) / np.where(norm > 0, norm, 1)


def measure_noise(
    scan: Measurement, settings: MriSettings, slice_: int, frames: range, runner: Runner
) -> ImageNoise:
    """The noise of one slice, from a few of its ``frames``."""
    noise = runner.once("Noise of the images", partial(_noise, scan, settings, slice_, frames))
    note = (
        "A scanner's images need no reconstruction, so --device gpu was not used: the CPU did all."
    )
    return replace(
        noise, warnings=(*noise.warnings, *[(note, "note")] * (settings.device != "cpu"))
    )


def _noise(scan: Measurement, settings: MriSettings, slice_: int, frames: range) -> ImageNoise:
    chosen = [*frames[:_SUCCESSIVE_FRAMES]]
    if len(frames) > _SUCCESSIVE_FRAMES:
        chosen.append(frames[max(len(frames) // 2 + 1, _SUCCESSIVE_FRAMES)])
    images = np.array([read_image(scan, slice_, frame) for frame in chosen])
    if (maxwell := scan.read_maxwell_phase(slice_)) is not None:
        images = images * np.exp(-1j * maxwell)
    stated = settings.noise_std or scan.noise_std
    if stated is None and scan.noise is not None:
        stated = float(np.sqrt(np.mean(np.abs(scan.noise) ** 2) / 2))
    if stated is not None:
        stated /= scan.size("repetition") ** 0.5
    still = outside_the_flow(scan, slice_, frames)
    return image_noise(images, Components.of(scan), still, stated, settings.noise_std is not None)


def image_frames(
    scan: Measurement, slice_: int, frames: range, outputs_of: OutputsOf, noise: ImageNoise
) -> Iterator[MeasuredFrame]:
    """Yield the ``frames`` of one slice in order, as `reconstruct_frames` does for k-space.

    Each image is divided by the ``noise``'s std, and its uncertainties are in closed form.
    ``outputs_of(frame, image)`` says which means and pixels need a covariance. The scanner's own
    reconstruction cannot be repeated, so its errors are listed as omitted.
    """
    components, correlation = Components.of(scan), noise.correlation
    middle = tuple(size // 2 for size in correlation.space.shape)
    beside = np.pad(correlation.space, (0, 1))
    findings = {
        "reconstruction": "the scanner's",
        "noise_source": noise.source,
        "noise_std_real": noise.std,
        "noise_std_imag": noise.std,
        "noise_correlation_of_neighbours": [
            float(beside[tuple(middle + step)]) for step in np.eye(3, dtype=int)
        ][-len(scan.image_shape) :],
        "pixels_per_independent_noise_value": correlation.area,
        "noise_correlation_of_successive_frames": float(correlation.time[1]),
        "device": "cpu",
        "points": 0,
        "std_precision": (2 * noise.dof) ** -0.5,
    }
    count = np.inf if noise.source == "stated" else noise.dof
    receiver = Noise(noise.source, noise.std**2 * scan.size("repetition") * np.eye(2), count)
    for frame in frames:
        image = read_image(scan, slice_, frame) / noise.std
        moments = _moments(outputs_of(frame, image), components, noise)
        phase, scalars = moments.effects(receiver, correlation.over_frames)
        yield MeasuredFrame(
            frame=frame,
            image=image,
            scale=noise.std,
            noise=receiver,
            sampled_share=1.0,
            moments=moments,
            phase_errors={"noise": phase},
            scalar_errors={"noise": scalars},
            omitted=("the errors of the scanner's own reconstruction",),
            warnings=noise.warnings,
            choices={"method": "linear"},
            findings=findings,
        )


def _moments(outputs: OutputFunctionals, components: Components, noise: ImageNoise) -> NoiseMoments:
    """The variances of the maps, and the covariance of the output scalars.

    A phase has the std local · √(Σ mixing² / modulus²). Two weighted sums a and b of phases have
    the covariance aᵀ S R S b, with those stds in S and the measured correlation in R.
    """
    local = noise.local.ravel()
    white = components.white_variance(np.where(outputs.level > 0, outputs.level, np.nan))
    units, encodings = np.sqrt(white) * local, len(outputs.level)
    covariance = np.zeros((outputs.scalar_count,) * 2)
    if len(pixels := outputs.pixels):
        between = noise.correlation.between(pixels, noise.local.shape)
        # A blanked pixel holds no noise, and no pixel scatters more than a random phase.
        stds = np.minimum(np.nan_to_num(units[:, pixels]), np.pi / 3**0.5)
        sums = np.concatenate([scale[:, None] * outputs.weights for scale in stds], axis=1)
        groups = outputs.weights.shape[1]
        phases = sums.T @ (between @ sums) * np.kron(noise.covariance, np.ones((groups, groups)))
        # A measured correlation need not be positive definite.
        np.fill_diagonal(phases, np.maximum(phases.diagonal(), 0.25 * np.sum(sums**2, axis=0)))
        covariance[: len(phases), : len(phases)] = phases
        at, scale = np.searchsorted(pixels, outputs.chosen), local[outputs.chosen]
        parts = between[at][:, at].toarray() * np.outer(scale, scale)
        covariance[len(phases) :, len(phases) :] = np.kron(np.eye(2 * encodings), parts)
    return NoiseMoments(
        phase=units**2 * noise.covariance.diagonal()[:, None],
        magnitude=np.broadcast_to(local**2 / min(encodings, 2), units.shape),
        image=np.broadcast_to(2 * local**2, outputs.level.shape),
        covariance=covariance,
        scalar_dof=noise.dof,
    )
