"""Images that were cut off at a threshold.

A pixel at the cut only says that its true value lay below it: it is censored. With the modelled
value z standard deviations below the cut, its likelihood is Φ(z). A censored pixel is stored at the
cut, with the negative of its usual weight.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve
from scipy.special import log_ndtr, ndtri

from uqflow.compute.kernels import kernel
from uqflow.ptv.arrays import Booleans, Floats

FEWEST_CENSORED = 0.1  # of the pixels; with fewer, the noise hardly reaches the cut
# Dark pixels over the cut, and their share. Fewer may be the tips of faint particles, not noise.
FEWEST_ABOVE, RAREST_ABOVE = 10, 0.001
UNREACHED = 4.0  # standard deviations, of a cut that no noise reaches
_Z = np.linspace(-8, 8, 257)


def _mills(z: Floats) -> Floats:
    """λ = φ(z) / Φ(z), the slope of log Φ."""
    return np.asarray(np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi))


_MILLS_PLUS_Z = _mills(_Z) + _Z


class Cut(NamedTuple):
    """In counts: the ``level`` below which pixels are lost, the ``depth`` of the background under
    it, and the dark ``noise``."""

    level: float
    depth: float
    noise: float


def find_cut(image: Floats, ignored: Booleans) -> Cut | None:
    """The `Cut` of a recorded ``image``, or None if it has none.

    The share p of the dark pixels that lie above the cut gives its height z = −Φ⁻¹(p) in standard
    deviations, and their mean excess σ·(λ(−z) − z) gives σ. If no noise reaches the cut, the
    particles show its depth b: a Gaussian's pixels have values v with the density 1 / (v + b).
    """
    values = image[~ignored]
    lit = (image > values.min(initial=np.inf)) & ~ignored
    if not lit.any() or lit.sum() > (1 - FEWEST_CENSORED) * len(values):
        return None
    steps = np.unique(image[lit])[:2]
    level = float(steps[0] - np.ptp(steps) / 2)
    excess = np.where(lit, image - level, 0)
    # Dark is judged by the neighbours alone, so that a pixel's own noise has no say in it.
    around = convolve(excess, 1 - np.pad([[1.0]], 1), mode="mirror")
    dark = (around <= np.quantile(around[~ignored], 0.3)) & ~ignored
    share = (above := excess[lit & dark]).size / dark.sum()
    if above.size >= FEWEST_ABOVE and RAREST_ABOVE < share < 1 - FEWEST_CENSORED:
        z = -ndtri(share)
        noise = float(above.mean() / (_mills(-z) - z))
        return Cut(level, max(float(z) * noise, 0.0), noise)
    spots = excess[lit & ~dark] if np.any(lit & ~dark) else excess[lit]
    top = np.quantile(spots, 0.6)
    low, depths = spots[spots <= top], top * np.geomspace(0.01, 4, 40)[:, None]
    low = low[:: len(low) // 5000 + 1]
    misfit = np.log(low + depths).mean(axis=1) + np.log(np.log1p(top / depths[:, 0]))
    depth = float(depths[np.argmin(misfit), 0])
    cut_off = depth > 0.2 * top and 2 * lit.sum() < len(values)
    return Cut(level, depth, depth / UNREACHED) if cut_off else None


@kernel
def linearised(weight: np.float32, residual: np.float32) -> tuple[np.float32, np.float32]:
    """The weight and residual of the parabola that fits a censored pixel's log likelihood.

    They are w·λ(λ + z) and −σ / (λ + z), for the pixel's usual ``weight`` w = 1/σ², given negative.
    """
    root = np.sqrt(-weight)
    z = residual * root
    place = (min(max(z, _Z[0]), _Z[-2]) - _Z[0]) / (_Z[1] - _Z[0])
    index = int(place)
    both = _MILLS_PLUS_Z[index] + (place - index) * (
        _MILLS_PLUS_Z[index + 1] - _MILLS_PLUS_Z[index]
    )
    if z < _Z[0]:
        return -weight, residual
    return np.float32(-weight * max(both - z, 0.0) * both), np.float32(-1 / (root * both))


def filled(residual: Floats, weight: Floats) -> Floats:
    """The ``residual``, with that of each censored pixel replaced by its expectation, −σ·λ."""
    censored = weight < 0
    if not censored.any():
        return residual
    root, residual = np.sqrt(-weight[censored]), residual.copy()
    z = residual[censored] * root
    residual[censored] = np.minimum(z - np.interp(z, _Z, _MILLS_PLUS_Z), 0) / root
    return residual
