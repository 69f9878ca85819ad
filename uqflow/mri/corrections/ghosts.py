"""Ghosts along the phase-encoding axis, from heartbeats of unequal flow.

A cine's lines of k-space come from different beats. If line k has 1 + ε_k times the beats' mean
flow, the image x gains δx = F⁻¹ ε F g, where g = i·φ·x is the vessel's change with its phase φ. The
part of δx in the vessel is an error of the flow rate. The rest is a ghost above and below it, which
pulses with the flow and is linear in ε. So ε is fitted to the ghost, and δx is taken off.

The beats' factors are independent and normal. Their size is unknown, and so is which lines a beat
has: a block of neighbours, or every n-th. The fit is averaged over both by their likelihood. A
factor that all beats share leaves no ghost, and is no error of their mean.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy  # loads ndimage on first use
from scipy.special import logsumexp

from uqflow.core.arrays import Array
from uqflow.mri.flow.components import Components
from uqflow.mri.propagation.frames import MeasuredFrame
from uqflow.uncertainty.source import Source

FEWEST_FRAMES, MOST_FRAMES = 4, 128
_LINES_PER_BEAT = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24)
_VARIATIONS = np.array([0.03, 0.05, 0.07, 0.1, 0.14, 0.2, 0.3])
"""The candidates for the std of a beat's flow over the mean."""
_LEAST_ODDS = 5.0
"""Of ghosts against none. Those of a clean scan are typically about 1:15."""
_PASSES = 5
"""g comes from the image, which the ghosts disturb, so the fit is repeated on the corrected one."""
_BEATS = 8
"""The degrees of freedom of the fit's std, which rests on the scatter of about so many beats."""
_LEAST_PULSE = 10
"""The power of the vessels' pulse over that of the scatter outside them. Less leaves no ghost."""
_OTHER_VESSEL = 0.25
"""A row that pulses this strongly, as a share of the vessel's strongest, is no mere ghost."""


@dataclass(frozen=True)
class Ghosts:
    """The beats' flow as the ghosts show it.

    Attributes
    ----------
    factors : ε of each line, in the FFT's order.
    variation : the std of a beat's flow over the mean.
    error, std : the relative error that ε gives the flow rate, and the std of that estimate.
    """

    factors: Array
    variation: float
    error: float
    std: float


def unexamined(frame: MeasuredFrame) -> MeasuredFrame:
    return replace(frame, omitted=(*frame.omitted, "heartbeats of unequal flow"))


def without_ghosts(
    frames: list[MeasuredFrame], components: Components, vessels: Array
) -> list[MeasuredFrame]:
    """The 2-D ``frames`` of a cine, less the ghosts of the ``vessels`` ``(y, x)``.

    If there are any, the frames get a warning, and an error of scale for the doubt of the fit.
    Undersampled frames cannot be examined, nor can images that were given one magnitude.
    """
    has_reference = components.is_simple and len(frames[0].image) > 1
    moduli = np.abs(frames[0].image[:2])
    is_complex = has_reference and not np.allclose(moduli[0], moduli[1], 1e-3, 0)
    if not (is_complex and all(frame.is_plain for frame in frames)):
        return list(map(unexamined, frames))
    support = scipy.ndimage.binary_dilation(vessels)
    columns = support.any(axis=0)
    scales = np.reshape([frame.scale / frames[0].scale for frame in frames], (-1, 1, 1, 1))
    images = scales * np.array([frame.image[:, 0][..., columns] for frame in frames], complex)
    reference, encoded, changes = images[:, :1], images[:, 1:], np.zeros_like(images[:, 1:])
    around = scipy.ndimage.binary_dilation(support, iterations=4) & ~support
    reference = reference * _background(encoded * reference.conj(), around[:, columns])
    beyond = np.zeros_like(changes)  # the part of δx of second and third order in ε
    for _ in range(_PASSES):
        cleaned = encoded - changes
        turn = (
            1j
            * _unwrapped(np.angle(cleaned * reference.conj()), vessels[:, columns])
            * support[:, columns]
        )
        if (ghosts := fit_ghosts(encoded - beyond, turn * cleaned, vessels[:, columns])) is None:
            return frames
        terms = [
            ghosts.factors[:, None] ** n
            * np.fft.fft(turn**n * cleaned, axis=-2)
            / math.factorial(n)
            for n in (1, 2, 3)
        ]
        changes, beyond = np.fft.ifft([sum(terms), sum(terms[1:])], axis=-2)
    assert ghosts is not None
    source = Source(
        "ghosts", "Unequal heartbeats", "A", _BEATS, input_std=ghosts.std, input_unit="1"
    )
    warning = (
        f"Ghosts along y show that the heartbeats' flow differs by about {ghosts.variation:.0%}. "
        f"That changed the flow rate by {ghosts.error:+.1%}, which was taken off; the budgets hold "
        "the doubt. The results are the mean of the beats that were scanned. Reject irregular "
        "beats, or average more repetitions."
    )
    corrected = []
    for frame, change in zip(frames, changes / scales, strict=True):
        image = frame.image.copy()
        image[1:, 0][..., columns] -= change
        corrected.append(
            replace(
                frame,
                image=image,
                scale_errors=(source,),
                warnings=(*frame.warnings, warning),
                findings=frame.findings | {"beat_to_beat_variation": ghosts.variation},
            )
        )
    return corrected


def _unwrapped(phases: Array, vessels: Array) -> Array:
    """``phases`` ``(frame, …, y, x)``, unwrapped in time from the frame with the least flow."""
    first = int(np.abs(phases[..., vessels]).sum(axis=(1, 2)).argmin())
    return np.roll(np.unwrap(np.roll(phases, -first, axis=0), axis=0), first, axis=0)


def _background(products: Array, around: Array) -> Array:
    """e^(iθ) ``(encoding, 1, 1)`` of the phase θ ``around`` the vessels, which no beat changes.

    ``products`` are xₑ·x̄₀ in noise variances. Their sum over air is only noise, and then θ is 0.
    """
    values = products[..., around]
    total = values.sum(axis=(0, 2))
    has_tissue = np.abs(total) > 10 * np.sqrt(values[:, 0].size)
    return np.exp(1j * np.angle(total) * has_tissue)[:, None, None]


def fit_ghosts(images: Array, slopes: Array, vessels: Array) -> Ghosts | None:
    """Fit ε to the encoded ``images`` ``(frame, encoding, y, x)``, in noise stds; None if no ghost
    stands out. ``slopes`` is g, shaped alike, and ``vessels`` is ``(y, x)``.

    The mean over the frames is taken off, and static tissue with it. The projection P then removes
    all that could lie in the vessels' rows. With G = F g, the data d = P F x = P (G ε) + noise give
    ε the precision M = Re Σ Ḡ P G and the score b = Re Σ Ḡ d, summed over frames and columns.
    """
    size, changing = images.shape[-2], images - images.mean(axis=0)
    pulsation = np.mean(np.abs(changing) ** 2, axis=(0, 1)).max(axis=1)
    strong = pulsation > 2 * np.median(pulsation) + _OTHER_VESSEL**2 * pulsation.max()
    projector = _outside(vessels.any(axis=1) | strong)
    if (free := np.trace(projector).real) < size / 4:
        return None

    data, templates = projector @ _by_line(changing), _by_line(slopes - slopes.mean(axis=0))
    # Whatever else moves in these columns counts as noise.
    noise = max(np.sum(np.abs(data) ** 2) / (2 * free * data.shape[1] * (1 - 1 / len(images))), 1)
    if np.mean(np.abs(slopes - slopes.mean(axis=0))[..., vessels] ** 2) < 2 * _LEAST_PULSE * noise:
        return None
    precision, score = (
        projector * (templates.conj() @ templates.T),
        np.sum(templates.conj() * data, 1),
    )
    if not _is_real(precision / noise, score / noise):
        return None
    precision, score = precision.real / noise, score.real / noise

    shares = _shares(images, slopes, vessels)
    posteriors = zip(*_posteriors(precision, score, shares), strict=True)
    logs, means, variances = map(np.concatenate, posteriors)
    if logsumexp(logs) - np.log(len(logs)) < np.log(_LEAST_ODDS):
        return None
    weights = np.exp(logs - logsumexp(logs))
    factors = weights @ means
    variance = weights @ (variances + ((means - factors) @ shares) ** 2)
    variation = weights.reshape(-1, len(_VARIATIONS)).sum(axis=0) @ _VARIATIONS
    # g itself is known only to the beats' variation, and the std is inversely proportional to it.
    std = np.sqrt(variance) * (1 + variation)
    return Ghosts(factors, float(variation), float(factors @ shares), float(std))


def _by_line(values: Array) -> Array:
    """``(ky, all else)``, from ``(…, y, x)``."""
    lines = np.moveaxis(np.fft.fft(values, axis=-2, norm="ortho"), -2, 0)
    return lines.reshape(len(lines), -1)


def _is_real(precision: Array, score: Array) -> bool:
    """Whether a real ε explains the complex ``score`` b, whose ``precision`` is M.

    Tissue that moves in step with the flow mimics a ghost, but shows in Re b and Im b alike. A
    true ghost leaves in Im b only noise, and a little of its own excess over the noise.
    """
    size = len(score)
    best = np.linalg.solve(precision.real + np.eye(size) / _VARIATIONS[-1] ** 2, score.real)
    parts = np.array([score.real, score.imag - precision.imag @ best])
    real, imag = np.sum(parts**2 / (precision.real.diagonal() + 1e-30), axis=1) - size
    return bool(imag < 3 * np.sqrt(2 * size) + real / 4)


def _shares(images: Array, slopes: Array, vessels: Array) -> Array:
    """Each line's share c ``(ky,)`` in the flow rate, whose relative error is then c · ε.

    A change δx of a pixel changes its phase by Im(δx / x). Each frame and vessel is weighted by its
    own flow, so that opposite flows do not cancel.
    """
    per_change = 1 / np.where(np.abs(images) > 0, images, np.inf)
    labels, count = scipy.ndimage.label(vessels)
    members = labels == np.arange(1, count + 1)[:, None, None]
    flows = np.tensordot((slopes * per_change).imag, members, ((-2, -1), (1, 2)))
    weights = np.tensordot(flows, members, 1) * per_change
    shares = np.sum(_by_line(slopes) * _by_line(weights.conj()).conj(), axis=1).imag
    return shares / (np.sum(flows**2) + 1e-300)


def _outside(rows: Array) -> Array:
    """The projector ``(ky, ky)`` that removes any object within a pixel of the ``rows`` ``(y,)``.

    Its spins may lie between the pixels' centres, so the vessel's ringing is removed with it.
    """
    places = (np.flatnonzero(rows)[:, None] + np.linspace(-1, 1, 9)).ravel()
    waves = np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(len(rows)), places))
    vectors, sizes, _ = np.linalg.svd(waves, full_matrices=False)
    inside = vectors[:, sizes > 0.01 * sizes[0]]
    return np.eye(len(rows)) - inside @ inside.conj().T


def _posteriors(precision: Array, score: Array, shares: Array) -> Iterator[tuple[Array, ...]]:
    """For each order of the lines, and along the first axis for each of `_VARIATIONS` s: the log
    odds against no ghosts, the mean of ε, and the variance of the flow's error ``shares`` · ε.

    With Z the matrix from beats to lines, the beats' factors have the precision ZᵀMZ + I / s².
    """
    size = len(score)
    line = np.fft.ifftshift(np.arange(size))
    for count in (count for count in _LINES_PER_BEAT if 2 * count <= size):
        for beat in (line // count, (line + count // 2) // count, line % -(-size // count)):
            members = 1.0 * (beat[:, None] == np.unique(beat))
            members -= 1 / members.shape[1]  # relative to the mean of the beats
            values, vectors = np.linalg.eigh(members.T @ precision @ members)
            modes = members @ vectors
            variances = 1 / (np.maximum(values, 0) + _VARIATIONS[:, None] ** -2)
            seen, logs = score @ modes, np.log(variances / _VARIATIONS[:, None] ** 2)
            odds = (variances @ seen**2 + logs.sum(axis=1)) / 2
            yield odds, (variances * seen) @ modes.T, variances @ (shares @ modes) ** 2
