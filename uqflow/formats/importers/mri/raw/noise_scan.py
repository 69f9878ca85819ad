"""Scale a noise scan so that it has the noise level of the image's samples."""

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.mri.raw.lines import central_band
from uqflow.formats.importers.mri.raw.readouts import IMAGE, NOISE, Lines
from uqflow.formats.importers.notes import Notes


def scaled_noise(source: Lines, scan: Lines, notes: Notes) -> Array | None:
    """The noise readouts of ``source`` as ``(coil, n)``, scaled to the noise level of ``scan``.

    Noise variance is proportional to the receiver's bandwidth, which is 1 / dwell time, so the
    samples are multiplied by √(noise dwell time / image dwell time). The receiver's filter also
    weakens the noise at the edges of the band, which lie outside the image; that is undone as well.
    Returns None if ``source`` has no usable noise readouts.
    """
    image = scan.readouts[scan.readouts["role"] == IMAGE][0]
    readouts = source.readouts[source.readouts["role"] == NOISE]
    if len(readouts) and image["coils"] not in readouts["coils"]:
        notes.warn(
            f"The noise scan has {readouts['coils'][0]} coils and the image {image['coils']}, so "
            "it was left out."
        )
    readouts = readouts[readouts["coils"] == image["coils"]]
    known = image["dwell"] > 0 and (readouts["dwell"] > 0).all()
    ratios = readouts["dwell"] / image["dwell"] if known else np.ones(len(readouts), np.float32)
    parts = [
        samples[:, readout["skip_first"] : samples.shape[1] - readout["skip_last"]] * ratio**0.5
        for readout, ratio, samples in zip(readouts, ratios, source.read(readouts), strict=True)
    ]
    parts = [part for part in parts if part.shape[1] > 1]
    if not parts:
        return None
    if not all(np.isfinite(part).all() for part in parts):
        raise InputError("its noise scan holds NaN or infinity; export it again.")
    if not any(part.any() for part in parts):
        notes.warn("The noise scan holds only zeros, so it was left out.")
        return None
    if not known:
        notes.warn("The dwell times are not stated; the noise scan's was taken as the image's.")
    noise, how = _in_pass_band(parts, scan.bandwidth_factor or source.bandwidth_factor)
    notes.facts["Noise scaling"] = f"dwell time {ratios[0]:.4g} times the image's; {how}"
    return noise.astype(np.complex64)


def _in_pass_band(parts: list[Array], factor: float | None) -> tuple[Array, str]:
    """Join noise readouts, each ``(coil, n)``, at the level of the filter's flat middle.

    ``factor`` is the header's ratio of the mean noise power to that in the middle. Without it, only
    the middle half of a spectrum that falls off is kept. Also returns what was done, in words.
    """
    noise = np.concatenate(parts, axis=1)
    if factor is not None:
        return noise / factor**0.5, f"bandwidth factor {factor:g}"
    inner = np.concatenate([central_band(part, part.shape[1] // 2) for part in parts], axis=1)
    share = np.mean(np.abs(noise) ** 2) / np.mean(np.abs(inner) ** 2)
    # For white noise the share is 1, with this standard deviation.
    if share > 1 - 4 / np.sqrt(noise.size):
        return noise, "flat spectrum"
    return inner, f"middle half of its band (measured bandwidth factor {share:.2f})"
