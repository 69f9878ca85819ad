"""Compressed sensing: eq. 1 with pixel-wise 1-norms, minimised by ADMM.

    J(x) = ‖A x − y‖² + λ₁ Σ‖∇x‖ + λ₂ √E Σ‖W x‖ + λ₃ ‖x outside the support‖²

The first sum runs over pixels and encodings. The second runs over wavelet details, and its norm
spans the E encodings, which share their edges. The noise has unit variance, so λ₁ and λ₂ are in
noise stds, and the data's scale does not matter.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.mri.operators.arrays import moved, namespace, power
from uqflow.mri.operators.convolution import Convolution
from uqflow.mri.operators.encoding import Encoding
from uqflow.mri.operators.wavelet import Wavelet
from uqflow.mri.reconstruction.penalties import (
    CoilData,
    Split,
    Support,
    TotalVariation,
    WaveletSparsity,
)
from uqflow.mri.reconstruction.solver import Reconstruction, Weights, zero_filled

DEFAULT_WEIGHTS = Weights(tv=0.5, wavelet=0.8, support=0.1)

# ADMM's penalty parameters ρ set the speed of convergence, not the solution.
_COIL_RHO = 0.4
_LARGEST_SUPPORT_RHO = 0.1
_THRESHOLD_PER_SIGNAL = 0.1
_LEAST_THRESHOLD = 2.0

_CHECK_EVERY = 5
FINE, COARSE = 2e-4, 4e-3
"""Tolerances: converged once an iteration moves the image by fewer noise stds than this, RMS."""
_SINGLE_PRECISION_SIGNAL = 2000
"""Above this many noise stds, single precision's rounding would keep an image from converging."""


@dataclass(frozen=True)
class Admm:
    """The ADMM iteration for J, with the state that it has reached.

    Attributes
    ----------
    data : Aᴴy, through which alone the data enter. Like ``image``, it is a batch of one.
    splits : the terms of J. One coil's data term is diagonal in k-space, and needs no split.
    gram : Σ ρ KᴴK of the splits in k-space, ``(1, kz, ky, kx)``.
    inverse : solves the x-update.
    image, states : the current iterate, and each split's variable.
    """

    encoding: Encoding
    data: Any
    splits: tuple[Split, ...]
    gram: Any
    inverse: Convolution
    image: Any
    states: tuple[Any, ...]

    @classmethod
    def of(cls, encoding: Encoding, data: Any, splits: tuple[Split, ...], gram: Any) -> Self:
        """An iteration that starts at the zero-filled image, ``data`` = Aᴴy.

        The x-update divides by ``gram`` in k-space. With one coil the sampling pattern is added to
        it, since AᴴA is then diagonal there too. A frequency that no term constrains is set to
        zero.
        """
        xp = namespace(data)
        diagonal = gram if encoding.maps is not None else gram + encoding.sampled
        inverse = Convolution.of(
            1 / xp.where(diagonal > 0, diagonal, xp.full_like(diagonal, np.inf))
        )
        states = tuple(split.new_state(data) for split in splits)
        return cls(encoding, data, splits, gram, inverse, data, states)

    def for_scan(self, encoding: Encoding, data: Any) -> Self:
        """The same cost for another scan of the same size, from its zero-filled image."""
        splits = tuple(
            replace(split, encoding=encoding) if isinstance(split, CoilData) else split
            for split in self.splits
        )
        return self.of(encoding, data, splits, self.gram)

    def retrospective(self, encoding: Encoding) -> Any:
        """The image that a scan of this solver's image through ``encoding`` gives, without noise.

        It starts from its zero-filled image, as the real one did: a start at the answer would hide
        what the iteration is slow to find. Only the size of its error matters, so it stops sooner.
        """
        again = self.for_scan(encoding, encoding.normal(self.image))
        return again.settled(200, 4 * COARSE)[0].image

    def iterates(self, change: Any, force: Any = None) -> Iterator[Any]:
        """See `Solver.iterates`. Each member of the batch starts from this solver's state."""
        data = self.data + zero_filled(self.encoding, change, force)
        return (image for image, _ in self._steps(data))

    def _steps(self, data: Any) -> Iterator[tuple[Any, list[Any]]]:
        """Each iterate for a batch of Aᴴy, with the states that it came from."""
        xp = namespace(data)
        image, *states = (xp.concat([part] * data.shape[0]) for part in (self.image, *self.states))
        while True:
            image = self._step(self.splits, data, image, states)
            yield image, states

    def _step(self, splits: tuple[Any, ...], data: Any, image: Any, states: list[Any]) -> Any:
        """The next iterate. The ``states`` of the ``splits`` are brought up to date in place."""
        pull = namespace(data).asarray(data, copy=True)
        for number, split in enumerate(splits):
            states[number], pull = split.step(image, states[number], pull)
        return self.inverse(pull)

    def settled(self, limit: int, tolerance: float) -> tuple[Self, int, bool]:
        """Iterate on the solver's own data until the image stops changing, or ``limit`` times.

        It has stopped when an iteration moves it by less than ``tolerance`` noise stds, RMS over
        the pixels. Returns the solver as it then stands, the number of iterations and whether it
        converged.
        """
        xp, earlier = namespace(self.data), self.image
        for count, (image, states) in enumerate(self._steps(self.data), start=1):
            if count % _CHECK_EVERY == 0 or count == limit:
                moved_by = float(xp.mean(power(image - earlier))) ** 0.5 / _CHECK_EVERY
                if moved_by < tolerance or count == limit:
                    return (
                        replace(self, image=image, states=tuple(states)),
                        count,
                        moved_by < tolerance,
                    )
                earlier = image
        raise AssertionError("the iteration has no end of its own")

    def centred_on_fit(self, share: float) -> Self:
        """The solver with its data moved ``share`` of the way from the measured y to the fit A x.

        Sigma points about y would carry the noise of y as well as their own. With twice the
        variance, more noise passes the soft thresholds, and the std comes out up to 15% too large.
        """
        fitted = self.encoding.normal(self.image)
        return replace(self, data=self.data + share * (fitted - self.data))


def reconstruct_l1(
    encoding: Encoding,
    samples: Any,
    support: Array | None,
    weights: Weights,
    limit: int,
    tolerance: float,
    device: Device,
) -> Reconstruction:
    """Minimise J on ``device``, for ``samples`` ``(coil, m)`` with unit noise.

    ``support``, ``(z, y, x)``, is true where signal can exist. The iteration ends at
    ``tolerance`` (see `FINE`), or after ``limit`` steps.
    """
    solver = l1_solver(encoding, samples, support, weights, device)
    solver, count, converged = solver.settled(limit, tolerance)
    return Reconstruction("l1", solver, solver.image[0, ...], weights, count, converged)


def l1_solver(
    encoding: Encoding,
    samples: Any,
    support: Array | None,
    weights: Weights,
    device: Device,
    coil_rho: float = _COIL_RHO,
    further_rho: float = 0.0,
) -> Admm:
    """The iteration at its start. ``further_rho`` is that of a split with K = I, yet to come."""
    xp, data = device.xp, encoding.adjoint(samples[None, ...])
    intensity = power(data)
    single = float(xp.max(intensity)) < _SINGLE_PRECISION_SIGNAL**2
    # ADMM is quickest when its threshold is near the image's usual gradient.
    signal = float(xp.sum(intensity * xp.sqrt(intensity))) / max(float(xp.sum(intensity)), 1.0)
    threshold = max(_LEAST_THRESHOLD, _THRESHOLD_PER_SIGNAL * signal)
    splits = _penalties(data.shape[1:], threshold, support, weights)
    if encoding.maps is not None:
        splits += (CoilData(coil_rho, encoding),)
    gram = np.full((1, *data.shape[2:]), further_rho) + sum(split.gram() for split in splits)
    parts = moved((encoding, data, splits, gram), device, np.complex64 if single else np.complex128)
    return Admm.of(*parts)


def _penalties(
    shape: tuple[int, ...], threshold: float, support: Array | None, weights: Weights
) -> tuple[Split, ...]:
    """The splits of J's last three terms for images ``(encoding, z, y, x)``.

    Each ρ is chosen so that its soft threshold is ``threshold`` noise stds per encoding.
    """
    joint = np.full(shape[1:], threshold * shape[0] ** 0.5)
    splits: list[Split] = []
    if weights.tv:
        splits.append(TotalVariation(weights.tv / (2 * threshold), np.full(shape[1:], threshold)))
    if weights.wavelet:
        wavelet = Wavelet.of(shape[1:])
        rho = weights.wavelet / (2 * threshold)
        splits.append(WaveletSparsity(rho, joint * wavelet.is_detail(), wavelet))
    if weights.support and support is not None:
        rho = min(weights.support / 2, _LARGEST_SUPPORT_RHO)
        splits.append(Support(rho, np.where(support, 1, rho / (rho + weights.support))))
    return tuple(splits)
