"""A noise scan, brought to the scale of the image's samples."""

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.mri.lines import IMAGE, NOISE, Lines, central_band
from uqflow.formats.importers.notes import Notes


def scaled_noise(source: Lines, scan: Lines, notes: Notes) -> Array | None:
    """The noise readouts of ``source`` as ``(coil, n)``, with the variance that ``scan`` has.

    Variance goes as 1 / dwell time. The receiver's filter lowers it at the band's edges, where the
    image is not, so the level in the pass band is the one to state.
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
    noise = np.concatenate(parts, axis=1)
    if factor is not None:
        return noise / factor**0.5, f"bandwidth factor {factor:g}"
    inner = np.concatenate([central_band(part, part.shape[1] // 2) for part in parts], axis=1)
    share = np.mean(np.abs(noise) ** 2) / np.mean(np.abs(inner) ** 2)
    # For white noise the share is 1, with this standard deviation.
    if share > 1 - 4 / np.sqrt(noise.size):
        return noise, "flat spectrum"
    return inner, f"middle half of its band (measured bandwidth factor {share:.2f})"
