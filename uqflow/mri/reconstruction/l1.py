"""Compressed sensing: eq. 1 with pixel-wise 1-norms, minimised by ADMM.

    J(x) = ‖A x − y‖² + λ₁ √E Σ‖∇x‖ + λ₂ √E Σ‖W x‖ + λ₃ ‖x outside the support‖²

The sums run over pixels and wavelet details, and each norm spans the E encodings. The noise has
unit variance, so λ₁ and λ₂ are in noise stds, and the data's scale does not matter.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from uqflow.compute.device import Device
from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array
from uqflow.mri.operators.arrays import fft, ifft, moved, namespace, on_cpu, power, real_view
from uqflow.mri.operators.encoding import Encoding
from uqflow.mri.operators.wavelet import Wavelet
from uqflow.mri.reconstruction.penalties import (
    CoilData,
    Split,
    Support,
    TotalVariation,
    WaveletSparsity,
)
from uqflow.mri.reconstruction.solver import Reconstruction, Weights

DEFAULT_WEIGHTS = Weights(tv=0.5, wavelet=0.8, support=0.1)

# These set the speed of convergence, not the solution.
_COIL_RHO = 0.4
_LARGEST_SUPPORT_RHO = 0.1
_THRESHOLD_PER_SIGNAL = 0.1
_LEAST_THRESHOLD = 2.0

_CHECK_EVERY = 10
_TOLERANCE = 2e-3
"""Converged: ten iterations move the image by less than this many noise stds, RMS."""
_SINGLE_PRECISION_SIGNAL = 2000


@dataclass(frozen=True)
class Admm:
    """The ADMM iteration for J, with the state that it has reached.

    ``splits`` are the terms of J. The x-update solves a system that is diagonal in k-space, and
    ``inverse`` is the inverse of that diagonal. ``states`` holds each split's variable and
    ``spectrum`` the DFT of the x-update's right-hand side, both for a batch of one.
    """

    encoding: Encoding
    samples: Any
    splits: tuple[Split, ...]
    inverse: Any
    states: tuple[Any, ...]
    spectrum: Any

    def iterates(self, change: Any, force: Any = None) -> Iterator[Any]:
        return (image for image, _, _ in self.steps(change, force))

    def steps(self, change: Any, force: Any = None) -> Iterator[tuple[Any, list[Any], Any]]:
        """Each image, with the states and the spectrum that it came from."""
        xp = namespace(change)
        kspace = self.encoding.to_grid(self.samples + change)
        # One coil's data term is diagonal in k-space and needs no split.
        known = kspace[:, 0, ...]
        known = known if self.encoding.maps is None else xp.zeros_like(known)
        known = known if force is None else known + fft(force)
        states = [xp.concat([state] * change.shape[0]) for state in self.states]
        spectrum = self.spectrum
        pull, spare = xp.zeros_like(known), None
        while True:
            image = ifft(self._solve(spectrum, known, spare), consume=True)
            yield image, states, spectrum
            pull[...] = 0
            for number, split in enumerate(self.splits):
                states[number], pull = split.step(image, states[number], pull, kspace)
            spectrum, spare = fft(pull, consume=True), image

    def _solve(self, spectrum: Any, known: Any, spare: Any) -> Any:
        """The x-update in k-space. Reusing ``spare`` keeps the iteration inside the cache."""
        if not on_cpu(known):
            return (spectrum + known) * self.inverse
        out = np.empty_like(known) if spare is None else spare
        shape = (-1, 2 * self.inverse.size)
        _solve_fused(
            real_view(spectrum, *shape),
            real_view(known, *shape),
            real_view(out, *shape),
            self.inverse.ravel(),
        )
        return out


@kernel
def _solve_fused(spectrum: Array, known: Array, out: Array, inverse: Array) -> None:
    for item in range(len(known)):
        own = item % len(spectrum)
        for i in range(inverse.size):
            out[item, 2 * i] = (spectrum[own, 2 * i] + known[item, 2 * i]) * inverse[i]
            out[item, 2 * i + 1] = (spectrum[own, 2 * i + 1] + known[item, 2 * i + 1]) * inverse[i]


def reconstruct_l1(
    encoding: Encoding, samples: Array, support: Array | None, weights: Weights, limit: int
) -> Reconstruction:
    """Minimise J for ``samples`` ``(coil, m)``, in at most ``limit`` iterations."""
    zero_filled = encoding.adjoint(samples[None])
    splits = _splits(encoding, zero_filled, support, weights)
    gram = encoding.sampled * (encoding.maps is None) + sum(split.gram() for split in splits)
    inverse = np.divide(1, gram, out=np.zeros_like(gram), where=gram > 0)
    states = tuple(split.new_state(zero_filled) for split in splits)
    cold = Admm(encoding, samples[None], splits, inverse, states, np.zeros_like(zero_filled))
    peak = np.abs(zero_filled).max()
    dtype = np.complex64 if peak < _SINGLE_PRECISION_SIGNAL else np.complex128
    return settle(moved(cold, Device(), dtype), weights, limit)


def settle(solver: Admm, weights: Weights, limit: int) -> Reconstruction:
    """Iterate on the solver's own data until the image stops changing, or ``limit`` times."""
    earlier = np.inf
    for count, (image, states, spectrum) in enumerate(solver.steps(np.zeros_like(solver.samples))):
        if count % _CHECK_EVERY == 0 or count == limit:
            converged = count > 0 and power(image - earlier).mean() < _TOLERANCE**2
            if converged or count == limit:
                warm = replace(solver, states=tuple(states), spectrum=spectrum)
                return Reconstruction("l1", warm, image[0].copy(), weights, count, bool(converged))
            earlier = image.copy()
    raise AssertionError("the iteration has no end of its own")


def centred_on_fit(solver: Admm, made: Reconstruction, share: float, limit: int) -> Admm:
    """The solver, converged on data moved ``share`` of the way from the measured y to the fitted A
    x.

    Sigma points about y would carry the noise of y as well as their own. With twice the variance,
    more noise passes the soft thresholds, and the std comes out up to 15% too large.
    """
    fitted = solver.encoding.forward(made.image[None])
    moved_data = replace(solver, samples=solver.samples + share * (fitted - solver.samples))
    return cast(Admm, settle(moved_data, made.weights, limit).solver)


def _splits(
    encoding: Encoding, zero_filled: Array, support: Array | None, weights: Weights
) -> tuple[Split, ...]:
    encodings, *shape = zero_filled.shape[1:]
    # ADMM is quickest when its threshold is near the image's usual gradient.
    intensity = power(zero_filled)
    signal = (intensity * np.sqrt(intensity)).sum() / max(intensity.sum(), 1.0)
    threshold = max(_LEAST_THRESHOLD, _THRESHOLD_PER_SIGNAL * float(signal))
    joint = np.full(shape, threshold * encodings**0.5)
    splits: list[Split] = []
    if weights.tv:
        splits.append(TotalVariation(weights.tv / (2 * threshold), joint))
    if weights.wavelet:
        wavelet = Wavelet.of(tuple(shape))
        rho = weights.wavelet / (2 * threshold)
        splits.append(WaveletSparsity(rho, joint * wavelet.is_detail(), wavelet))
    if weights.support and support is not None:
        rho = min(weights.support / 2, _LARGEST_SUPPORT_RHO)
        splits.append(Support(rho, np.where(support, 1, rho / (rho + weights.support))))
    if encoding.maps is not None:
        splits.append(CoilData(_COIL_RHO, encoding))
    return tuple(splits)
