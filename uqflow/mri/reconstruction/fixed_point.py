"""The fixed-point reconstruction exactly as published (eqs. 8–22).

    x ← 𝕄 (Aᴴy − λ₁ ΨᵀΨ x / 2Q_TV − λ₂ x / 2Q_W),    𝕄 = 2I − AᴴA − λ₃ M_b

Q = √(‖Ψx‖² + μ) is one norm per image, Ψ differentiates along the diagonal, and ΨᵀΨ = I for any
orthogonal wavelet. 𝕄 is no inverse on unsampled frequencies, so the result stays close to the
zero-filled image and does not minimise eq. 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from uqflow.compute.device import Device
from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.mri.operators.arrays import SPACE, moved, namespace, on_cpu, power, real_view
from uqflow.mri.operators.differences import (
    active_axes,
    add_difference,
    add_difference_adjoint,
    difference,
    difference_adjoint,
    real_strides,
)
from uqflow.mri.operators.encoding import Encoding
from uqflow.mri.reconstruction.solver import Reconstruction, Weights, zero_filled

PUBLISHED_WEIGHTS = Weights(tv=1e-3, wavelet=0.0, support=0.01)
_TOLERANCE = 1e-10
_POWER_ITERATIONS = 30


@dataclass(frozen=True)
class FixedPoint:
    """The iteration of eq. 20, with the weights ``tv`` (λ₁) and ``wavelet`` (λ₂).

    ``diagonal``, ``(z, y, x)``, is 2 − λ₃ M_b, where M_b is 1 outside the support. ``start`` is
    𝕄Aᴴy (eq. 21) and ``image`` the current iterate, each a batch of one.
    """

    encoding: Encoding
    tv: float
    wavelet: float
    mu: float
    diagonal: Any
    start: Any = None
    image: Any = None

    def neumann(self, image: Any) -> Any:
        """𝕄 of eq. 22."""
        product = self.diagonal * image
        product -= self.encoding.normal(image)
        return product

    def penalty_gradient(self, image: Any) -> Any:
        """λ₁ f_TV + λ₂ f_W (eq. 18)."""
        if on_cpu(image):
            out, shape = np.empty_like(image), (image.shape[0] * image.shape[1], -1)
            source, strides = real_view(image, *shape), real_strides(image.shape)
            _penalty_fused(source, strides, self.tv, self.wavelet, self.mu, real_view(out, *shape))
            return out
        axes = active_axes(image.shape)
        steps = sum(difference(image, axis, False) for axis in axes)
        curvature = sum(difference_adjoint(steps, axis, False) for axis in axes)
        return curvature * self._gain(self.tv, steps) + image * self._gain(self.wavelet, image)

    def _gain(self, weight: float, values: Any) -> Any:
        xp = namespace(values)
        return weight / (2 * xp.sqrt(xp.sum(power(values), axis=SPACE, keepdims=True) + self.mu))

    def iterates(self, change: Any, force: Any = None) -> Iterator[Any]:
        shift = zero_filled(self.encoding, change, force)
        if force is None and self.encoding.is_full and on_cpu(shift):
            return self._iterates_on_a_full_grid(shift)
        return self._iterates(shift, force)

    def _iterates_on_a_full_grid(self, shift: Array) -> Iterator[Array]:
        """With full sampling AᴴA = I, so 𝕄 is diagonal and one kernel does a whole iteration."""
        shape, dtype = (-1, 2 * self.diagonal.size), shift.real.dtype
        gain = np.repeat(self.diagonal.real.ravel() - 1, 2).astype(dtype)
        known = (real_view(shift, *shape), real_view(self.start, *shape), gain)
        fixed = (*known, real_strides(shift.shape), self.tv, self.wavelet, self.mu)
        image, first = self.image, True
        while True:
            last, image = real_view(image, *shape), np.empty_like(shift)
            _iteration_fused(last, first, *fixed, real_view(image, *shape))
            first = False
            yield image

    def _iterates(self, shift: Any, force: Any) -> Iterator[Any]:
        if force is None and self.encoding.maps is None:
            shift *= self.diagonal - 1  # AᴴA leaves one coil's zero-filled image as it is
        else:
            shift = self.neumann(shift)
        start, image = self.start + shift, self.image + shift
        while True:
            image = start - self.neumann(self.penalty_gradient(image))
            yield image


@kernel
def _penalty_fused(
    images: Array, strides: Array, tv: float, wavelet: float, mu: float, out: Array
) -> None:
    steps, gains = np.empty(images.shape[1], images.dtype), np.empty(3, images.dtype)
    gains[0] = 1  # an array, so that the gains have the images' precision
    for item in range(len(images)):
        image, gradient = images[item], out[item]
        for i in range(image.size):
            steps[i] = 0
        for axis in range(len(strides)):
            add_difference(steps, image, strides[axis, 0], strides[axis, 1], gains[0], False)
        roughness = energy = mu
        for i in range(image.size):
            roughness += steps[i] * steps[i]
            energy += image[i] * image[i]
        gains[1], gains[2] = tv / (2 * np.sqrt(roughness)), wavelet / (2 * np.sqrt(energy))
        tv_gain, wavelet_gain = gains[1], gains[2]
        for i in range(image.size):
            steps[i] *= tv_gain
            gradient[i] = wavelet_gain * image[i]
        for axis in range(len(strides)):
            add_difference_adjoint(gradient, steps, strides[axis, 0], strides[axis, 1], False)


@kernel
def _iteration_fused(
    last: Array,
    first: bool,
    shift: Array,
    start: Array,
    gain: Array,
    strides: Array,
    tv: float,
    wavelet: float,
    mu: float,
    out: Array,
) -> None:
    """One step of eq. 20 for each image. The ``first`` starts from ``last`` plus 𝕄 ``shift``."""
    shifted = np.empty((1, gain.size), out.dtype)
    for item in range(len(out)):
        following, before, base, step = (
            out[item],
            last[item % len(last)],
            start[item % len(start)],
            shift[item],
        )
        if first:
            for i in range(gain.size):
                shifted[0, i] = before[i] + gain[i] * step[i]
        source = shifted if first else last[item : item + 1]
        _penalty_fused(source, strides, tv, wavelet, mu, out[item : item + 1])
        for i in range(gain.size):
            following[i] = base[i] + gain[i] * (step[i] - following[i])


def reconstruct_fixed_point(
    encoding: Encoding,
    samples: Any,
    support: Array | None,
    weights: Weights,
    limit: int,
    mu: float,
    scale: float,
    device: Device,
) -> Reconstruction:
    """Iterate eq. 20 on ``samples`` ``(coil, m)`` until the image stops changing.

    The weights and μ are absolute, as in the paper, so they apply to the data in the file's units,
    ``scale · samples``. An iteration that diverges, or needs more than ``limit`` steps, raises an
    `InputError`.
    """
    if weights.support >= 1:
        raise InputError(
            f"The fixed point's series (eq. 23) diverges for --lambda-support {weights.support:g}; "
            "keep it well below 1, or use --recon l1."
        )
    outside = np.zeros(encoding.sampled.shape[1:]) if support is None else ~support
    parts = (encoding, samples[None, ...], 2 - weights.support * outside + 0j)
    encoding, samples, diagonal = moved(parts, device, np.complex128)
    solver = FixedPoint(
        encoding, weights.tv / scale, weights.wavelet / scale, mu / scale**2, diagonal
    )
    start = solver.neumann(encoding.adjoint(samples))
    solver = replace(solver, start=start, image=start)
    for count, image in zip(range(1, limit + 1), solver.iterates(0 * samples), strict=False):
        converged = _norm(image - solver.image) <= _TOLERANCE * _norm(start)
        solver, iterations = replace(solver, image=image), count
        if converged:
            break
    contraction = _contraction(solver, device)
    if not converged or contraction >= 1:
        raise InputError(
            f"The fixed point does not converge (contraction factor {contraction:.3g} after "
            f"{iterations} iterations), so no result is given. Its weights are absolute: lower "
            "--lambda-tv and --lambda-wavelet to suit the data's scale, or use --recon l1."
        )
    return Reconstruction(
        "fixed-point", solver, image[0, ...], weights, iterations, True, contraction
    )


def _norm(image: Any) -> float:
    return float(namespace(image).sum(power(image))) ** 0.5


def _contraction(solver: FixedPoint, device: Device) -> float:
    """The spectral radius of ∂F/∂x (eqs. 25–26) where the solver stands, by power iteration."""
    step = 1e-6 * max(_norm(solver.image), solver.mu**0.5)
    here = solver.penalty_gradient(solver.image)
    direction = device.put(np.random.default_rng(0).standard_normal(solver.image.shape) + 0j)
    for _ in range(_POWER_ITERATIONS):
        if not (size := _norm(direction)):
            break
        nearby = solver.image + step * direction / size
        direction = solver.neumann(solver.penalty_gradient(nearby) - here) / step
    return _norm(direction)
