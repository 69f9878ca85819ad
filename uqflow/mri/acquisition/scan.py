"""One frame of one slice, ready to reconstruct: averaged, whitened and scaled to unit noise."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.mri.acquisition.averaging import Average
from uqflow.mri.acquisition.noise import Colouring, Noise
from uqflow.mri.acquisition.receiver import Receiver, is_large
from uqflow.mri.measurement import Measurement
from uqflow.mri.operators.arrays import SPACE, centring_phase, moved, namespace
from uqflow.mri.operators.encoding import Encoding


@dataclass(frozen=True)
class Disturbance:
    """The map from N′ white complex numbers to the noise of the samples ``(batch, coil, m)``.

    ``gain``, ``(m,)``, holds each sample's centring phase, and is smaller for a sample that is
    the mean of more repetitions.
    """

    colouring: Colouring
    gain: Any

    def forward(self, white: Any) -> Any:
        """The samples' noise ``(batch, coil, m)`` from white noise ``(batch, N′)``."""
        shape = (white.shape[0], -1, self.gain.shape[0])
        return self.colouring.forward(namespace(white).reshape(white, shape)) * self.gain

    def adjoint(self, samples: Any) -> Any:
        """The adjoint of `forward`, with respect to the real inner product."""
        xp = namespace(samples)
        return xp.reshape(
            self.colouring.adjoint(samples * xp.conj(self.gain)), (samples.shape[0], -1)
        )


@dataclass(frozen=True)
class Scan:
    """The data y of one image, and the model y = A x + n that they follow.

    Attributes
    ----------
    samples : y, ``(coil, m)``, in noise stds. Like the next two, it is on the device.
    encoding : A.
    disturbance : makes n from white noise.
    receiver : the slice's coils.
    pattern : where k-space was measured, ``(encoding, kz, ky, kx)`` in the FFT's order.
    scale : an image times this is in the file's units.
    support : ``(z, y, x)``, true where signal can exist.
    is_large : see `receiver.is_large`.
    zero_share : the share of the samples that are exactly zero in all coils.
    frames : how many frames `stacked` has joined; each then counts as further encodings.
    """

    samples: Any
    encoding: Encoding
    disturbance: Disturbance
    receiver: Receiver
    pattern: Array
    noise: Noise
    scale: float
    support: Array | None
    is_large: bool
    zero_share: float
    frames: int = 1


def load_scan(
    measurement: Measurement,
    average: Average,
    slice_: int,
    receiver: Receiver,
    device: Device,
    noise_std: float | None = None,
    pattern: Array | None = None,
) -> Scan:
    """Bring one frame's measured samples to ``device``, and whiten them there.

    A frame with repetitions measures its own noise, unless ``noise_std`` sets the level. A
    sweep's ``pattern``, centred, leaves out further samples.
    """
    of_frame = average.noise(measurement, noise_std) if len(average.repetitions) > 1 else None
    noise, large = of_frame or receiver.noise, is_large(measurement)
    dtype = np.complex64 if large else np.complex128
    counts = np.fft.ifftshift(average.counts * (True if pattern is None else pattern), SPACE)
    sampled = counts > 0
    raw, repeats = _measured(average.kspace, sampled, dtype), counts[sampled]
    usual = math.sqrt(np.median(repeats)) if len(average.repetitions) > 1 else 1.0
    phase = np.broadcast_to(centring_phase(counts.shape[1:]).astype(dtype), counts.shape)[sampled]
    gain = phase * usual / np.sqrt(repeats) if len(average.repetitions) > 1 else phase
    whitener = receiver.whitener * (receiver.noise.std / noise.std)
    maps = receiver.maps
    if maps is not None and sampled.all() and not (seen := maps.any(axis=0)).all():
        maps = np.where(seen, maps, len(maps) ** -0.5)  # outside supplied maps there is noise too
    parts = (usual * whitener + 0j, raw, maps, Disturbance(noise.colouring(whitener), gain))
    matrix, samples, maps, disturbance = moved(parts, device, dtype)
    samples = matrix @ samples
    samples *= disturbance.gain if gain is phase else moved(phase, device, dtype)
    return Scan(
        samples=samples,
        encoding=Encoding.of(device.put(sampled), maps),
        disturbance=disturbance,
        receiver=receiver,
        pattern=sampled,
        noise=noise,
        scale=noise.std / usual,
        support=measurement.region("support", slice_),
        is_large=large,
        zero_share=np.count_nonzero(~raw[:, raw[0] == 0].any(axis=0)) / raw.shape[1],
    )


def stacked(scans: list[Scan], device: Device) -> Scan:
    """Several frames as one scan, in the first one's units; each encoding's frames are together."""
    xp, first = device.xp, scans[0]
    samples, gains = [], []
    for encoding in range(len(first.pattern)):
        for scan in scans:
            start, count = int(scan.pattern[:encoding].sum()), int(scan.pattern[encoding].sum())
            part, ratio = slice(start, start + count), scan.scale / first.scale
            samples.append(scan.samples[:, part] * ratio)
            gains.append(scan.disturbance.gain[part] * ratio)
    pattern = np.concatenate(np.stack([scan.pattern for scan in scans], axis=1))
    return replace(
        first,
        samples=xp.concat(samples, axis=1),
        encoding=Encoding.of(device.put(pattern), first.encoding.maps),
        disturbance=replace(first.disturbance, gain=xp.concat(gains)),
        pattern=pattern,
        zero_share=max(scan.zero_share for scan in scans),
        frames=len(scans),
    )


def _measured(kspace: Array, sampled: Array, dtype: type) -> Array:
    """Centred ``kspace`` at the points of ``sampled``, in the FFT's order, as ``(coil, m)``."""
    index = np.fft.ifftshift(np.arange(sampled[0].size).reshape(sampled.shape[1:]))
    raw: Array = np.empty((len(kspace), np.count_nonzero(sampled)), dtype)
    start = 0
    for encoding, measured in enumerate(sampled):
        chosen = index[measured]
        for coil, values in enumerate(kspace[:, encoding]):
            raw[coil, start : start + len(chosen)] = values.ravel().take(chosen)
        start += len(chosen)
    return raw
