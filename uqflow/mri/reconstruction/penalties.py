"""The terms of the ``l1`` cost, each as one split of ADMM.

A split is a term g(Kx) with a weight ρ. In Douglas–Rachford form, one step with state s is

    v = s + γ K x,    z = prox_{g/2ρ}(v),    s ← v − γ z,    pull += ρ Kᴴ (2z − v),

after which x solves (Σ ρ KᴴK) x = pull. ``step`` returns the new state and pull, and may overwrite
the old ones. ``gram`` is ρ KᴴK in k-space, where all of them are diagonal. ``new_state`` is the
state from which an iteration starts at a given image.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array
from uqflow.mri.operators.arrays import namespace, on_cpu, power, real_view
from uqflow.mri.operators.differences import (
    active_axes,
    add_difference,
    add_difference_adjoint,
    difference,
    difference_adjoint,
    laplacian_spectrum,
    real_strides,
)
from uqflow.mri.operators.encoding import Encoding
from uqflow.mri.operators.wavelet import Wavelet, cascade_in_place

RELAXATION = 1.8
"""γ. Any value below 2 converges; this one takes about half the iterations of 1."""
_TINY = 1e-30


def _shrink(v: Any, threshold: Any, rho: float) -> tuple[Any, Any]:
    """Soft-threshold v by its norm over axis −4, which gives z. Returns v − γz and ρ(2z − v)."""
    xp = namespace(v)
    norm = xp.sqrt(xp.sum(power(v), axis=-4, keepdims=True) + _TINY)
    kept = xp.maximum(1 - threshold / norm, 0.0)
    return v * (1 - RELAXATION * kept), v * (rho * (2 * kept - 1))


@kernel
def _shrink_fused(v: Array, threshold: Array, gains: Array, kept: Array, out: Array) -> None:
    """`_shrink` on ``(group, real parts)``; ``gains`` is (ρ, γ, 1, tiny) in v's precision."""
    rho, relaxation, one, tiny = gains[0], gains[1], gains[2], gains[3]
    groups, size = v.shape
    for i in range(size):
        kept[i] = tiny + v[0, i] * v[0, i]
    for group in range(1, groups):
        for i in range(size):
            kept[i] += v[group, i] * v[group, i]
    for i in range(size // 2):
        cut = threshold[i] / np.sqrt(kept[2 * i] + kept[2 * i + 1])
        kept[2 * i] = kept[2 * i + 1] = one - min(cut, one)
    for group in range(groups):
        for i in range(size):
            value, share = v[group, i], kept[i]
            out[group, i] = rho * (share + share - one) * value
            v[group, i] = (one - relaxation * share) * value


def _gains(rho: float, like: Array) -> Array:
    return np.array([rho, RELAXATION, 1, _TINY], like.real.dtype)


@dataclass(frozen=True)
class TotalVariation:
    """λ₁ Σ_pixels ‖∇x‖ of each encoding, with one norm over the axes and periodic differences.

    ``threshold``, ``(z, y, x)``, is λ₁ / 2ρ in noise stds. One norm over the encodings too would
    flatten a velocity gradient, which is in one encoding only, more than an edge. That raised the
    velocity error by 5 to 10%.
    """

    rho: float
    threshold: Any

    def gram(self) -> Array:
        return self.rho * laplacian_spectrum(self.threshold.shape)

    def new_state(self, image: Any) -> Any:
        return (1 - RELAXATION) * _gradient(image)

    def step(self, image: Any, state: Any, pull: Any) -> tuple[Any, Any]:
        """One step with K = ∇, whose prox shortens each pixel's gradient by the threshold.

        ``image`` and ``pull`` are ``(batch, encoding, z, y, x)``. ``state`` has the gradient's axis
        after the encodings. Returns the new state, and the pull with this term's share added.
        """
        if on_cpu(image):
            count = image.shape[0] * image.shape[1]
            _total_variation_fused(
                real_view(image, count, -1),
                real_view(state, count, state.shape[2], -1),
                real_view(pull, count, -1),
                real_strides(image.shape),
                self.threshold.ravel(),
                _gains(self.rho, image),
            )
            return state, pull
        state, push = _shrink(state + RELAXATION * _gradient(image), self.threshold, self.rho)
        for number, axis in enumerate(active_axes(image.shape)):
            pull = pull + difference_adjoint(push[:, :, number, ...], axis, True)
        return state, pull


def _gradient(image: Any) -> Any:
    """``(batch, encoding, axis, z, y, x)``."""
    steps = [difference(image, axis, True) for axis in active_axes(image.shape)]
    return namespace(image).stack(steps, axis=2)


@kernel
def _total_variation_fused(
    image: Array, state: Array, pull: Array, strides: Array, threshold: Array, gains: Array
) -> None:
    kept, push = np.empty(image.shape[1], image.dtype), np.empty(state.shape[1:], image.dtype)
    for item in range(len(image)):
        for axis in range(len(push)):
            step, span = strides[axis, 0], strides[axis, 1]
            add_difference(state[item, axis], image[item], step, span, gains[1], True)
        _shrink_fused(state[item], threshold, gains, kept, push)
        for axis in range(len(push)):
            add_difference_adjoint(pull[item], push[axis], strides[axis, 0], strides[axis, 1], True)


@dataclass(frozen=True)
class WaveletSparsity:
    """λ₂ √E Σ_details ‖W x‖, with one norm over the E encodings, which share their edges.

    ``threshold``, ``(z, y, x)``, is λ₂ √E / 2ρ for each detail coefficient, in noise stds. It is
    zero on the coarsest approximation, which is not sparse and so goes unpenalised.
    """

    rho: float
    threshold: Any
    wavelet: Wavelet

    def gram(self) -> float:
        return self.rho

    def new_state(self, image: Any) -> Any:
        return (1 - RELAXATION) * self.wavelet.forward(image)

    def step(self, image: Any, state: Any, pull: Any) -> tuple[Any, Any]:
        """One step with K = W, whose prox is a soft threshold on each coefficient."""
        forward, adjoint = self.wavelet.forward, self.wavelet.adjoint
        if on_cpu(image):
            threshold, gains = self.threshold.ravel(), _gains(self.rho, image)
            _sparsity_fused(image, state, pull, forward.taps, adjoint.taps, threshold, gains)
            return state, pull
        state, push = _shrink(state + RELAXATION * forward(image), self.threshold, self.rho)
        return state, pull + adjoint(push)


@kernel
def _sparsity_fused(
    image: Array,
    state: Array,
    pull: Array,
    forward: Any,
    adjoint: Any,
    threshold: Array,
    gains: Array,
) -> None:
    """One point at a time, so that both transforms stay in the cache."""
    batch, encodings = image.shape[:2]
    images, states, pulls = (
        image.view(gains.dtype).reshape(batch, -1),
        state.view(gains.dtype).reshape(batch, -1),
        pull.view(gains.dtype).reshape(batch, -1),
    )
    push, work = np.empty_like(image[0]), np.empty((2, threshold.size), image.dtype)
    parts, relaxation = push.view(gains.dtype).ravel(), gains[1]
    kept = np.empty(2 * threshold.size, gains.dtype)
    for item in range(batch):
        for i in range(parts.size):
            parts[i] = images[item, i]
        cascade_in_place(push, forward, work)
        for i in range(parts.size):
            states[item, i] += relaxation * parts[i]
        v = states[item].reshape(encodings, -1)
        _shrink_fused(v, threshold, gains, kept, parts.reshape(encodings, -1))
        cascade_in_place(push, adjoint, work)
        for i in range(parts.size):
            pulls[item, i] += parts[i]


@dataclass(frozen=True)
class Support:
    """λ₃ ‖x‖² outside the support (eq. 12): the knowledge that no signal comes from there.

    Here K is the identity, and the prox multiplies each pixel by ``kept``, ``(z, y, x)``. That is 1
    inside the support, and ρ / (ρ + λ₃) outside.
    """

    rho: float
    kept: Any

    def gram(self) -> float:
        return self.rho

    def new_state(self, image: Any) -> Any:
        return (1 - RELAXATION) * image

    def step(self, image: Any, state: Any, pull: Any) -> tuple[Any, Any]:
        """One step with K = I and z = kept · v.

        ``image``, ``state`` and ``pull`` are all ``(batch, encoding, z, y, x)``. Returns the new
        state v − γz, and the pull with ρ (2z − v) added.
        """
        if on_cpu(image):
            shape = (-1, 2 * self.kept.size)
            _support_fused(
                real_view(image, *shape),
                real_view(state, *shape),
                real_view(pull, *shape),
                self.kept.ravel(),
                _gains(self.rho, image),
            )
            return state, pull
        v = state + RELAXATION * image
        return v * (1 - RELAXATION * self.kept), pull + v * (self.rho * (2 * self.kept - 1))


@kernel
def _support_fused(image: Array, state: Array, pull: Array, kept: Array, gains: Array) -> None:
    rho, relaxation, one = gains[0], gains[1], gains[2]
    share = np.empty(2 * kept.size, kept.dtype)
    for i in range(kept.size):
        share[2 * i] = share[2 * i + 1] = kept[i]
    for row in range(len(image)):
        for i in range(share.size):
            v = state[row, i] + relaxation * image[row, i]
            pull[row, i] += rho * (share[i] + share[i] - one) * v
            state[row, i] = (one - relaxation * share[i]) * v


@dataclass(frozen=True)
class CoilData:
    """‖A x − y‖² for several coils, split at every coil's whole k-space, K = F S.

    The prox is linear and takes only two values: one on the measured samples, one on the rest. So
    the state need not be kept in k-space for each coil. It is K u on the rest and K w on the
    samples, for two images u and w, and a step costs one product with AᴴA. The data enter the pull
    as Aᴴy, which the solver adds.
    """

    rho: float
    encoding: Encoding

    @property
    def _share(self) -> float:
        """How far the prox moves a measured sample towards its datum."""
        return 1 / (1 + self.rho)

    def gram(self) -> float:
        return self.rho

    def new_state(self, image: Any) -> Any:
        parts = [(1 - RELAXATION) * image, (1 / (1 - self._share) - RELAXATION) * image]
        return namespace(image).stack(parts, axis=1)

    def step(self, image: Any, state: Any, pull: Any) -> tuple[Any, Any]:
        """One step on the state ``(batch, 2, encoding, z, y, x)``, which holds u and w.

        With γx added to both, the pull gains ρ (I − AᴴA) u from the unmeasured samples, and ρ (1 −
        2s) AᴴA w from the measured ones, where s is `_share`. Returns the new state and pull.
        """
        share, rho = self._share, self.rho
        if on_cpu(image):
            mixed, shape = np.empty_like(image), (len(image), -1)
            _coil_data_fused(
                real_view(image, *shape),
                real_view(state, len(image), 2, -1),
                real_view(pull, *shape),
                real_view(mixed, *shape),
                _gains(rho, image),
            )
        else:
            u, w = (state[:, part, ...] + RELAXATION * image for part in (0, 1))
            parts = [(1 - RELAXATION) * u, (1 - RELAXATION * (1 - share)) * w]
            state = namespace(image).stack(parts, axis=1)
            pull, mixed = pull + rho * u, rho * ((1 - 2 * share) * w - u)
        pull += self.encoding.normal(mixed)
        return state, pull


@kernel
def _coil_data_fused(image: Array, state: Array, pull: Array, mixed: Array, gains: Array) -> None:
    rho, relaxation, one = gains[0], gains[1], gains[2]
    share = one / (one + rho)
    for item in range(len(image)):
        for i in range(image.shape[1]):
            u = state[item, 0, i] + relaxation * image[item, i]
            w = state[item, 1, i] + relaxation * image[item, i]
            state[item, 0, i] = (one - relaxation) * u
            state[item, 1, i] = (one - relaxation * (one - share)) * w
            pull[item, i] += rho * u
            mixed[item, i] = rho * ((one - share - share) * w - u)


Split = TotalVariation | WaveletSparsity | Support | CoilData
