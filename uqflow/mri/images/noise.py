"""The noise of a scanner's images, measured as the scatter of phase in static tissue."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # loads its subpackages on first use

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.mri.flow.components import Components, wrap
from uqflow.mri.flow.correlation import Correlation
from uqflow.mri.flow.smooth_phase import first_plane, polynomial_terms, trimmed_fit
from uqflow.mri.images.autocorrelation import box_mean, measure_correlation
from uqflow.mri.operators.arrays import SPACE
from uqflow.uncertainty.robust import robust_std

_FEWEST_PIXELS, _FEWEST_IN_A_CROP = 300, 30
_ROUNDING = 1e-5
"""Of the brightest pixel. Less scatter than this is no noise."""
_ROUGH_DOF = 10
"""A median of a few dozen second differences fixes a std to about 20%."""
_LARGEST_PHASE_NOISE = (0.35, 0.5)
"""In radians. Up to the first, phase is a linear function of the noise. The second serves if the
tissue is faint, and overstates the noise by about a tenth."""
_RANDOM_BEND = 1.1
"""In radians. The mean size of a second difference is 0.7 at a noise of 0.35, and π/2 in air."""
_FIT_PIXELS = 1500
_TREND_WIDTH = 21
"""In pixels. Whatever is smooth over this width is background phase, and no noise."""
_LEVEL_WIDTHS = (61, 31, 15, 7)
_DISAGREEMENT = 1.25


@dataclass(frozen=True)
class ImageNoise:
    """The noise of one slice's images.

    Attributes
    ----------
    std : of one real part of one encoding's pixel, in the file's units, typical of the image.
    local : ``(z, y, x)``, each pixel's std over that. Coil arrays make it vary.
    covariance : ``(component, component)``, of the phases, each divided by the std that ``std``
        and its magnitudes imply. Components that share a reference are correlated.
    dof : the degrees of freedom of the std of a mean over many pixels.
    """

    source: str
    std: float
    local: Array
    covariance: Array
    correlation: Correlation
    dof: float = math.inf
    warnings: tuple[Any, ...] = ()


def image_noise(
    images: Array, components: Components, still: Array, stated: float | None, insist: bool
) -> ImageNoise:
    """The noise of ``images`` ``(frame, encoding, z, y, x)``: a few successive frames, and last a
    distant one.

    It is measured in the signal of the pixels ``still``. Where that is too little, it is measured
    in all signal or, in a tight crop, from the encodings' differences. A ``stated`` std
    serves if there is no static tissue, or if the user ``insist``s on it.
    """
    phases = np.array([components.phases(image) for image in images], np.float32)
    units = np.sqrt([components.white_variance(np.abs(image).astype(float)) for image in images])
    phase_noise, rough_std = _rough_phase_noise(images, phases, units)
    for limit in _LARGEST_PHASE_NOISE:
        signal = phase_noise < limit
        if in_tissue := int(np.sum(signal & still)) >= _FEWEST_PIXELS:
            break
    else:
        signal = phase_noise < _LARGEST_PHASE_NOISE[0]
    measured = _measure(phases, units, signal & still if in_tissue else signal)
    if stated is not None and (insist or not in_tissue or measured is None):
        return _with_stated_level(stated, measured, components, signal.shape, in_tissue)
    is_cropped = not in_tissue and (measured is None or signal.sum() < _FEWEST_PIXELS)
    if is_cropped and (around := _from_differences(images, components, still)):
        return around
    if measured is None and rough_std > _ROUNDING * np.abs(images).max():
        measured = _white("", rough_std, components, signal.shape, dof=_ROUGH_DOF)
    if measured is None:
        raise InputError(
            "The images have no noise to measure: they hold too little smooth signal, or none at "
            "all. Give --noise-std, the std of one real part of a pixel."
        )
    if in_tissue:
        return measured
    warning = (
        "The images have little bright static tissue, so their noise was measured in the fluid "
        "too. Fine structure of the flow then counts as noise, and the stds may be too large."
    )
    return replace(measured, source="scatter in the fluid", warnings=(warning,))


def _white(
    source: str, std: float, components: Components, volume: tuple[int, ...], dof: float = math.inf
) -> ImageNoise:
    rows = components.mixing / np.linalg.norm(components.mixing, axis=1, keepdims=True)
    return ImageNoise(source, std, np.ones(volume), rows @ rows.T, Correlation(), dof)


def _from_differences(images: Array, components: Components, still: Array) -> ImageNoise | None:
    """The noise from D = xₑ·e^(−iθ) − x₀ in the pixels ``still``; None if they are too few.

    θ is the mean background phase. Whatever does not move cancels in D, so air, wall and faint
    tissue serve alike. E|D|² is 4σ². Where all encodings were given one magnitude, only the half
    across the signal is left in tissue, and taking that for air too overstates σ by up to 40%.
    """
    used = still & images.all(axis=(0, 1))
    if images.shape[1] == 1 or used.sum() < _FEWEST_IN_A_CROP:
        return None
    reference, encoded = images[:, :1], images[:, 1:]
    offsets = np.angle(np.sum((encoded * reference.conj())[..., used], axis=-1))
    differences = encoded * np.exp(-1j * offsets)[..., None, None, None] - reference
    scale = robust_std(differences[..., used])  # of |D|, so 1.7 times a part's
    used &= (np.abs(differences) < 2.5 * scale).all(axis=(0, 1))  # not the vessel's rim
    if scale < _ROUNDING * np.abs(images).max() or used.sum() < _FEWEST_IN_A_CROP:
        return None
    one_magnitude = np.allclose(np.abs(encoded), np.abs(reference), 1e-3, 0)
    across = np.angle(encoded * reference.conj()) - offsets[..., None, None, None]
    parts = np.abs(differences) * np.sign(np.sin(across))
    if not one_magnitude:
        parts = np.concatenate([differences.real, differences.imag], axis=1)
    std = float(np.sqrt(np.mean(parts[..., used] ** 2) / 2))
    correlation, dof = measure_correlation(parts * used / (std * 2**0.5), used)
    noise = _white("the encodings' differences around the vessel", std, components, used.shape, dof)
    return replace(noise, correlation=correlation)


def _with_stated_level(
    std: float,
    measured: ImageNoise | None,
    components: Components,
    volume: tuple[int, ...],
    in_tissue: bool,
) -> ImageNoise:
    """The correlation is still the measured one, unless that scatter was evidently not noise."""
    noise = _white("stated", std, components, volume)
    if measured is None:
        return noise
    ratio = max(measured.std / std, std / measured.std)
    if in_tissue or ratio < 2:
        noise = replace(
            noise, correlation=replace(measured.correlation, components=None), dof=measured.dof
        )
    if ratio < _DISAGREEMENT:
        return noise
    warning = (
        f"The stated noise level (used) and the images' own scatter disagree by a factor of "
        f"{ratio:.1f}. Check its scaling"
    )
    white = not (in_tissue or ratio < 2)
    return replace(noise, warnings=(warning + "; it was taken to be white" * white + ".",))


def _rough_phase_noise(images: Array, phases: Array, units: Array) -> tuple[Array, float]:
    """A first estimate of each pixel's phase noise in radians, and the image's std behind it.

    The former is infinite in air, and where the scanner has blanked the image.
    """
    magnitude = np.abs(images).min(axis=1).mean(axis=0)
    blank = scipy.ndimage.binary_opening(~phases.any(axis=(0, 1)), np.ones((1, 2, 2)))
    valid = images.all(axis=(0, 1)) & ~blank
    # Second differences do not see a gradient of velocity, and span most of the correlation.
    bends = np.abs(wrap(phases[..., 4:] - 2 * phases[..., 2:-2] + phases[..., :-4]))
    if bends.size:
        # Air shows in the phase alone, where the magnitude is a placeholder or was evened out.
        random = scipy.ndimage.uniform_filter(bends.mean(axis=(0, 1)), (1, 5, 5)) > _RANDOM_BEND
        valid &= ~np.pad(random, ((0, 0), (0, 0), (2, 2)), mode="edge")
    # A small, bright vessel alone would give the bends of its profile, so tissue must join it.
    smoothed = scipy.ndimage.median_filter(magnitude, (1, 3, 3))
    floor = np.sort(smoothed[valid])[-2 * _FEWEST_PIXELS :].min(initial=np.inf)
    bright = valid & (smoothed >= min(0.25 * np.quantile(magnitude, 0.99), floor))
    triples = bright[..., 4:] & bright[..., 2:-2] & bright[..., :-4]
    if not triples.any():
        return np.full(valid.shape, np.inf), 0.0
    rough_std = robust_std((bends / units[..., 2:-2])[..., triples]) / math.sqrt(6)
    typical = scipy.ndimage.median_filter(units.max(axis=1).mean(axis=0), (1, 3, 3))
    return np.where(valid, rough_std * typical, np.inf), float(rough_std)


def _measure(phases: Array, units: Array, pool: Array) -> ImageNoise | None:
    """From phases ``(frame, component, z, y, x)``, whose stds are ``units`` times the noise's.

    Patches of the ``pool`` that stand out from its smooth phase are vessels or ghosts, and are
    left out. None if too few pixels remain, or if they do not scatter.
    """
    if pool.sum() < _FEWEST_PIXELS // 4:
        return None
    residuals = _less_polynomial(phases, units, pool)
    scatter = residuals / units
    used = pool & (np.abs(scatter) < 5 * _scale(scatter[..., pool])).all(axis=(0, 1))
    weights = (units[..., pool].min() / units.mean(axis=(0, 1))) ** 2
    used = used if used.sum() >= _FEWEST_PIXELS // 4 else pool
    for _ in range(3):
        share = box_mean(weights * used, _TREND_WIDTH, 3)
        trend = box_mean(residuals * (weights * used), _TREND_WIDTH, 3) / np.maximum(share, 1e-9)
        scatter = (residuals - trend) / units
        if np.std((residuals - trend)[..., used]) < 1e-5:
            return None
        std = float(np.sqrt(np.mean(scatter[..., used] ** 2)))
        local = np.sqrt(_local_variance(np.mean((scatter / std) ** 2, axis=(0, 1)), used))
        scores = scatter / (std * local) * pool
        patches = box_mean(scores, 3, 2)
        odd = (np.abs(patches) > 4 * _scale(patches[..., used])) | (np.abs(scores) > 5)
        kept, used = used, pool & ~scipy.ndimage.binary_dilation(odd.any(axis=(0, 1)))
        if used.sum() < _FEWEST_PIXELS // 4:
            break
    samples = np.moveaxis(scores[..., kept], 1, 0).reshape(phases.shape[1], -1)
    covariance = samples @ samples.T / samples.shape[1]
    normalised = scores * kept / np.sqrt(covariance.diagonal())[:, None, None, None]
    correlation, dof = measure_correlation(normalised, kept)
    stds = np.sqrt(covariance.diagonal())
    correlation = replace(correlation, components=covariance / np.outer(stds, stds))
    return ImageNoise("scatter in static tissue", std, local, covariance, correlation, dof)


def _scale(values: Array) -> float:
    """The robust std, unless coarse rounding has made most values zero."""
    return float(robust_std(values) or np.std(values))


def _less_polynomial(phases: Array, units: Array, pool: Array) -> Array:
    """Each frame's and component's phase less a robust cubic through the ``pool``."""
    fields = phases.reshape(-1, *pool.shape)
    fields = wrap(fields - np.array([first_plane(field, pool) for field in fields]))
    places = np.argwhere(pool)
    sample = np.random.default_rng(0).permutation(len(places))[:_FIT_PIXELS]
    terms, values = polynomial_terms(places, 3, pool.shape), fields[:, pool]
    stds = units.mean(axis=(0, 1))[pool][sample]
    fit = trimmed_fit(terms[sample], values[:, sample].T, stds / stds.min(), places[sample])
    residuals = np.zeros(fields.shape, np.float32)
    residuals[:, pool] = wrap(values - (terms @ fit).T)
    return residuals.reshape(phases.shape)


def _local_variance(energy: Array, used: Array) -> Array:
    """A smooth map ``(z, y, x)`` of the squared scatter ``energy``, whose mean is 1.

    Ever narrower averages are tried, each falling back on the last where it has few pixels. The
    narrowest that still predicts held-out patches better is taken, or none.
    """

    def refined(known: Array) -> list[Array]:
        maps = [np.ones(energy.shape)]
        for width in _LEVEL_WIDTHS:
            total, count = box_mean(np.stack([energy * known, 1.0 * known]), width, 2)
            maps.append((total + 0.1 * maps[-1]) / (count + 0.1))
        return maps

    held = (np.indices(energy.shape)[list(SPACE[1:])] // 8).sum(axis=0) % 2 == 1
    misfits = np.zeros(len(_LEVEL_WIDTHS) + 1)
    for test in (used & held, used & ~held):
        # Pixels next to a patch share its noise, and would flatter the narrow averages.
        near = scipy.ndimage.binary_dilation(test, np.ones((1, 3, 3)))
        misfits += [np.sum(np.log(m[test]) + energy[test] / m[test]) for m in refined(used & ~near)]
    # A narrower average must gain clearly, because it is itself more noisy.
    return refined(used)[int(np.argmin(misfits / used.sum() + 0.004 * np.arange(len(misfits))))]
