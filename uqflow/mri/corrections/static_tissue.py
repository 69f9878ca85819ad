"""Finding static tissue, whose phase is the background and nothing else.

A pixel counts if it has signal, if its phase is steady over the frames, and if it agrees with its
neighbours. Blocks of such pixels count if they lie on one smooth field. That leaves out unmasked
vessels, ghosts, and tissue that wrapped around from the other side of the image.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy  # loads ndimage on first use
from scipy.special import chdtri

from uqflow.core.arrays import Array
from uqflow.mri.corrections.average import TimeAverage
from uqflow.mri.corrections.smooth_field import Lattice, Regression
from uqflow.mri.corrections.unwrapping import unwrap
from uqflow.mri.flow.components import wrap
from uqflow.mri.flow.correlation import Correlation
from uqflow.mri.flow.smooth_phase import first_plane, trimmed_fit
from uqflow.uncertainty.robust import robust_std

_LEAST_SNR = 3.5
_FAINTEST = 0.05
"""Of the brightest signal. Fainter pixels may be ringing or ghosts, however low the noise."""
_ROUGHEST = 0.1
"""In radians. Tissue whose pixels scatter by this much, and far beyond their noise, moves."""
_FEWEST_PIXELS, _FEWEST_BLOCKS = 15, 4
_OUTLIER = 4.0


@dataclass(frozen=True)
class Tissue:
    """Static pixels, and their mean phase in blocks.

    Attributes
    ----------
    pixels, weights, block : each pixel's flat index, its weight and the number of its block. The
        weights make a block's sum its mean phase over that mean's std.
    design : ``(block, node)``, the same sums of a field given by the lattice's nodes.
    data : ``(block, component)``, those of the measured phase, unwrapped.
    variance : ``(z, y, x)``, in rad². The weights take a weighted sum of the phase's mean over the
        frames to have the variance Σ weight² · variance.
    frames : one frame's variance over that of the mean: their number, if they are independent.
    """

    pixels: Array
    weights: Array
    block: Array
    design: Array
    data: Array
    variance: Array
    frames: float = 1.0

    def sums(self, phase: Array) -> Array:
        """``(block, component)``, from the pixels' phases ``(component, pixel)``."""
        return np.array(
            [np.bincount(self.block, self.weights * component) for component in phase]
        ).T

    def only(self, kept: Array) -> Self:
        """With the blocks ``kept`` ``(block,)`` alone, numbered anew."""
        inside = kept[self.block]
        return replace(
            self,
            pixels=self.pixels[inside],
            weights=self.weights[inside],
            block=(np.cumsum(kept) - 1)[self.block[inside]],
            design=self.design[kept],
            data=self.data[kept],
        )

    def determines(self, terms: Array) -> bool:
        """Whether it is enough for a polynomial with these ``terms`` ``(node, term)``."""
        count = terms.shape[1]
        ample = len(self.pixels) >= 5 * count and len(self.data) >= count + 2
        return ample and bool(np.linalg.cond(self.design @ terms) < 1e6)


def find_tissue(
    average: TimeAverage, allowed: Array, lattice: Lattice, correlation: Correlation
) -> Tissue | None:
    """The static tissue among the pixels ``allowed`` ``(z, y, x)``; None if there is none.

    ``average`` gives each pixel's mean phase, its scatter between frames, and its noise, whose
    ``correlation`` says how much a mean over pixels and frames gains. Pixels are dropped in turn if
    they are faint, unsteady, or unlike the rest of their block of the ``lattice``. The others are
    averaged in blocks, and blocks off the smooth field are dropped last.
    """
    variance, weakest = average.variance, average.modulus.min(axis=0)
    # Undersampling can raise the noise's variance by this factor, and by the g-factor beyond it.
    leeway = 1 / average.sampled_share
    static = allowed & (weakest > max(_LEAST_SNR, _FAINTEST * np.quantile(weakest, 0.99)))
    if static.sum() < _FEWEST_PIXELS:
        return None
    # Lone pixels that pass are the noise of air.
    static &= scipy.ndimage.uniform_filter(weakest, 3) > 0.75 * _LEAST_SNR
    # Aliasing lights up air too, with a phase that is as poorly known as a faint pixel's.
    if np.any(reconstruction_error := average.reconstruction_error):
        static &= scipy.ndimage.uniform_filter(reconstruction_error, 3) < 2 / _LEAST_SNR**2
    if average.count > 2 and static.any():
        static &= _steady(average.scatter / variance, static, average.count, leeway)
    if static.sum() < _FEWEST_PIXELS:
        return None
    frames = correlation.independent_frames(average.count)
    variance = variance.mean(axis=0) / frames
    phase = np.array([_continued(component, static, lattice) for component in average.phase])
    static &= _like_their_blocks(phase, variance, static, lattice, leeway)
    if static.sum() < _FEWEST_PIXELS:
        return None
    # Undersampling leaves streaks in the tissue, which must not be taken for a background.
    variance = variance * max(correlation.area, 1) + average.artefacts / frames
    tissue = _in_blocks(phase, static, variance, lattice)
    if len(tissue.data) < _FEWEST_BLOCKS:
        return None
    return _on_one_field(replace(tissue, frames=frames), lattice)


def _steady(ratio: Array, candidates: Array, frames: int, leeway: float) -> Array:
    """Where the phase changes between frames by no more than its noise.

    ``ratio`` ``(component, z, y, x)`` is its variance over the noise's. The limit is what chance
    gives one pixel in 500, widened if even the steadiest tissue is above its stated noise.
    """
    typical = np.quantile(ratio[:, candidates], 0.25) / (chdtri(frames - 1, 0.75) / (frames - 1))
    limit = np.clip(typical, 1, 3 * leeway) * chdtri(frames - 1, 0.002) / (frames - 1)
    moving = candidates & (ratio > limit).any(axis=0)
    # The slow rim of a vessel lies next to its moving core.
    core = scipy.ndimage.binary_opening(moving, np.ones((1, 2, 2)))
    return ~(moving | scipy.ndimage.binary_dilation(core))


def _continued(phase: Array, static: Array, lattice: Lattice) -> Array:
    """The phase ``(z, y, x)`` with whole turns added, so that it is smooth over the tissue."""
    plane = first_plane(phase, static) if np.abs(phase[static]).mean() > 0.5 else 0.0
    blocks, rest = lattice.blocks, wrap(phase - plane)
    count = int(np.prod(lattice.shape))
    real, imag = (np.bincount(blocks[static], f(rest[static]), count) for f in (np.cos, np.sin))
    strength = np.hypot(real, imag).reshape(lattice.shape)
    coarse = unwrap(np.arctan2(imag, real).reshape(lattice.shape), strength, strength > 0)
    coarse = coarse.ravel()[blocks]
    return plane + coarse + wrap(rest - coarse)


def _like_their_blocks(
    phase: Array, variance: Array, static: Array, lattice: Lattice, leeway: float
) -> Array:
    """The pixels that lie near their block's median, once a robust quadratic is taken off."""
    pixels = np.flatnonzero(static)
    sample = np.random.default_rng(0).permutation(pixels)[:1000]
    terms, stds = lattice.polynomials(2), np.sqrt(variance)
    values = phase.reshape(len(phase), -1)[:, sample].T
    places = np.transpose(np.unravel_index(sample, static.shape))
    fit = trimmed_fit(lattice.at(sample) @ terms, values, stds.flat[sample], places)
    rest = (phase - lattice.field((terms @ fit).T))[:, static]
    block = np.unique(lattice.blocks[static], return_inverse=True)[1]
    counts = np.bincount(block)
    middle = np.cumsum(counts) - (counts + 1) // 2
    odd = np.zeros(static.shape, bool)
    for component in rest:
        apart = np.abs(component - component[np.lexsort((component, block))][middle][block])
        excess = max(1.0, float(robust_std(apart / stds[static])))
        if excess > 3 * leeway**0.5 and robust_std(apart) > _ROUGHEST:
            return np.zeros_like(static)
        odd[static] |= apart > _OUTLIER * excess * stds[static]
    return ~scipy.ndimage.binary_dilation(odd)


def _in_blocks(phase: Array, static: Array, variance: Array, lattice: Lattice) -> Tissue:
    """The ``static`` pixels' means in blocks, each pixel weighted by 1 / ``variance``."""
    precision, pixels = static / variance, np.flatnonzero(static)
    present, block = np.unique(lattice.blocks.ravel()[pixels], return_inverse=True)
    norms = np.sqrt(np.bincount(block, precision.flat[pixels]))
    design = lattice.block_sums(precision.astype(float))[present] / norms[:, None]
    weights = precision.flat[pixels] / norms[block]
    tissue = Tissue(pixels, weights, block, design, np.empty(0), variance)
    return replace(tissue, data=tissue.sums(phase.reshape(len(phase), -1)[:, pixels]))


def _on_one_field(tissue: Tissue, lattice: Lattice) -> Tissue:
    """Without the blocks that do not fit the smooth field of the others."""
    design, data = tissue.design, tissue.data
    terms = lattice.polynomials(2)
    if len(data) < 4 * terms.shape[1]:
        terms = lattice.polynomials(1 if len(data) >= 12 else 0)
    stds = 1 / design.sum(axis=1)
    means, places = design * stds[:, None], design @ lattice.nodes * stds[:, None]
    fit = trimmed_fit(means @ terms, data * stds[:, None], stds, places)
    misfit = np.abs(data - design @ terms @ fit)
    scale = np.maximum(robust_std(misfit, axis=0), 1)
    kept = (misfit < _OUTLIER * scale).all(axis=1)
    for _ in range(3):
        if kept.all() or not tissue.only(kept).determines(terms):
            break
        before, kept = kept, Regression(lattice, design[kept], terms).agreeing(design, data, kept)
        if (kept == before).all():
            break
    return tissue.only(kept)
