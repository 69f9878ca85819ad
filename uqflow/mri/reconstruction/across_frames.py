"""The frames of a cine reconstructed together, so that each gains from the others' samples.

    J(x) = Σ_frames ‖A x − y‖² + λ₁ Σ‖∇x‖ + λ Σ_pixels Σ_k c_k² / d_k

A pixel's values in all frames and encodings are split into modulus and phase, and each is expanded
in principal components with the coefficients c_k. The variance d_k is c_k² averaged over nearby
pixels. Components and variances are learned anew from the image every few iterations (iteratively
reweighted least squares). So static tissue gets one value from all frames' lines, and a vessel one
profile. A strong component is hardly penalised, and nothing ties a frame to its neighbours in
particular. That keeps the peak, which total variation in time flattens. The phase is expanded
because it is linear in the flow, where the complex value is not.

Images are ``(batch, encoding · frame, z, y, x)``, with the frames of each encoding together.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.mri.operators.arrays import complex_type, moved, namespace, power
from uqflow.mri.operators.differences import smoothed
from uqflow.mri.operators.encoding import Encoding
from uqflow.mri.reconstruction.l1 import Admm, l1_solver
from uqflow.mri.reconstruction.penalties import RELAXATION
from uqflow.mri.reconstruction.solver import Reconstruction, Weights

CINE_WEIGHTS = Weights(tv=0.25, wavelet=0.0, support=0.1)
_WEIGHT = 0.5
"""λ. A Gaussian prior of the variances d would have 1; total variation does the rest."""
_RHO, _COIL_RHO = 0.02, 0.04
_ROUND = 10
"""The iterations between two updates of the components and their variances."""
_ITERATIONS_IN_2D, _ITERATIONS_IN_3D = 10 * _ROUND, 6 * _ROUND
"""A volume's gaps are spread over two axes and so are smaller, which takes fewer iterations."""
_LEAST_VARIANCE = 0.15
"""In noise variances. Without it, a component that was once missed could never come back."""
_FIRST_VARIANCE, _COOLING = 0.3**2, 0.2
"""At first every component may be this share of the signal's power. That falls with each round."""
_BACKGROUND_PHASE = 0.1
"""In radians: a steady phase between the encodings of this size is expected in every pixel."""


@dataclass(frozen=True)
class ComponentPrior:
    """The last term of J as a split of ADMM, linearised about the image that it was learned from.

    With x · ``turn`` = m + i·q, the modulus is m, and the phase times the mean modulus is q +
    ``offset``; both are ``(batch, channel, pixel)``, where a channel is one frame of one encoding.
    For each of the two, ``bases`` has the components ``(batch, channel, k)``, and ``gains`` the
    factors ``(batch, k, pixel)`` by which the proximal map multiplies the coefficients.
    """

    turn: Any
    offset: Any
    bases: tuple[Any, Any]
    gains: tuple[Any, Any]

    @classmethod
    def learned(cls, image: Any, basis: Any, encodings: int, floor: float) -> Self:
        """From a batch of images in noise stds, with ``floor`` added to every variance.

        ``basis`` ``(channel, k)`` is orthonormal. Its first ``encodings`` columns are constant in
        time, and stay. The others are rotated into the principal components.
        """
        xp, shape = namespace(image), image.shape[2:]
        values = xp.reshape(image, (*image.shape[:2], -1))
        frames = values.shape[1] // encodings
        reference = xp.sum(values[:, :frames, :], axis=1, keepdims=True) / frames
        steady = xp.abs(reference) + 1e-20
        # In air the phase is random and the mean cancels, so there the parts are left Cartesian.
        modulus = xp.minimum(xp.mean(xp.abs(values), axis=1, keepdims=True), 1.2 * steady)
        phasor = xp.conj(reference) / steady + xp.astype(reference == 0, steady.dtype)
        relative = values * phasor
        phase = xp.atan2(xp.imag(relative), xp.real(relative)) * (steady**2 / (steady**2 + 4))
        turn = phasor * (xp.cos(phase) - 1j * xp.astype(xp.sin(phase), values.dtype))
        turned, offset = values * turn, modulus * phase
        bases, gains = [], []
        for part, expected in ((xp.real(turned), 0.0), (xp.imag(turned) + offset, modulus)):
            coefficients = basis.T @ part
            changing = coefficients[:, encodings:, :]
            rotation = xp.linalg.eigh(changing @ changing.mT)[1]
            coefficients[:, encodings:, :] = rotation.mT @ changing
            fixed = xp.broadcast_to(basis[:, :encodings], (*part.shape[:2], encodings))
            bases.append(xp.concat([fixed, basis[:, encodings:] @ rotation], axis=-1))
            variance = smoothed(coefficients**2, shape, 1) + floor
            variance[:, :encodings, :] += part.shape[1] * (_BACKGROUND_PHASE * expected) ** 2
            gains.append(variance / (variance + _WEIGHT / _RHO))
        return cls(turn, offset, (bases[0], bases[1]), (gains[0], gains[1]))

    def step(self, image: Any, state: Any, pull: Any) -> tuple[Any, Any]:
        """One step with K = I, as in ``penalties``. Returns the new state and pull."""
        xp, v = namespace(image), state + RELAXATION * image
        turned = xp.reshape(v, self.turn.shape) * self.turn
        parts = xp.real(turned) + 0, xp.imag(turned) + self.offset
        modulus, phase = (
            basis @ (gain * (basis.mT @ part))
            for basis, gain, part in zip(self.bases, self.gains, parts, strict=True)
        )
        z = xp.astype(phase - self.offset, v.dtype) * 1j + modulus
        z = xp.reshape(z * xp.conj(self.turn), v.shape)
        return v - RELAXATION * z, pull + _RHO * (2 * z - v)


@dataclass(frozen=True)
class AcrossFrames(Admm):
    """The ADMM iteration for J. The last of its states is the `ComponentPrior`'s.

    Attributes
    ----------
    basis, encodings : as `ComponentPrior.learned` takes them.
    signal_power : the image's typical squared modulus, in noise variances.
    age : the iterations so far.
    """

    basis: Any = None
    encodings: int = 1
    signal_power: float = 0.0
    age: int = 0

    @property
    def iterations(self) -> int:
        return _ITERATIONS_IN_3D if self.image.shape[2] > 1 else _ITERATIONS_IN_2D

    @property
    def point_iterations(self) -> int:
        """A sigma point starts from the scan's solution, and gets about a third."""
        return self.iterations // (3 * _ROUND) * _ROUND

    def from_samples(self, encoding: Encoding, samples: Any) -> Self:
        """The iteration for ``samples`` ``(1, coil, m)``. It starts with each frame's gaps filled
        by the mean of the frames that measured them (view sharing)."""
        xp, shape = namespace(samples), (self.encodings, -1, *encoding.sampled.shape[1:])
        sampled = xp.reshape(encoding.sampled, shape)
        shares = (1 - sampled) / xp.maximum(xp.sum(sampled, axis=1, keepdims=True), 1.0)
        data = start = 0 * self.image
        for coil in range(encoding.coils):  # one at a time, since a whole grid of each is large
            maps = None if encoding.maps is None else encoding.maps[coil : coil + 1, ...]
            one = replace(encoding, maps=maps)
            kspace = one.to_grid(samples[:, coil : coil + 1, :])
            filling = shares * xp.sum(xp.reshape(kspace, shape), axis=1, keepdims=True)
            data = data + one.to_image(kspace)
            start = start + one.to_image(kspace + xp.reshape(filling, kspace.shape))
        solver = self.for_scan(encoding, data)
        states = (*(split.new_state(start) for split in solver.splits), (1 - RELAXATION) * start)
        return replace(solver, image=start, states=states, age=0)

    def for_scan(self, encoding: Encoding, data: Any) -> Self:
        """The same cost for another scan of the same size, from this solver's image."""
        other = super().for_scan(encoding, data)
        return replace(
            self, encoding=encoding, data=data, splits=other.splits, inverse=other.inverse
        )

    def retrospective(self, encoding: Encoding) -> Any:
        solver = self.from_samples(encoding, encoding.forward(self.image))
        return solver.settled(self.iterations, 0.0)[0].image

    def _steps(self, data: Any) -> Iterator[tuple[Any, list[Any]]]:
        xp = namespace(data)
        image, *states = (xp.concat([part] * data.shape[0]) for part in (self.image, *self.states))
        for round_ in itertools.count(self.age // _ROUND):
            floor = _LEAST_VARIANCE + _FIRST_VARIANCE * self.signal_power * _COOLING**round_
            prior = ComponentPrior.learned(image, self.basis, self.encodings, floor)
            for _ in range(_ROUND):
                image = self._step((*self.splits, prior), data, image, states)
                yield image, states

    def settled(self, limit: int, tolerance: float) -> tuple[Self, int, bool]:
        """Run all `iterations`, or ``limit`` if that is less; there is no ``tolerance``.

        The count is fixed, so that a retrospective scan runs alike, and what the iteration leaves
        undone counts in the reconstruction error.
        """
        count = min(limit, self.iterations)
        image, states = next(itertools.islice(self._steps(self.data), count - 1, None))
        solver = replace(self, image=image, states=tuple(states), age=self.age + count)
        return solver, count, count == self.iterations


def reconstruct_across_frames(
    encoding: Encoding,
    samples: Any,
    frames: int,
    support: Array | None,
    weights: Weights,
    limit: int,
    device: Device,
) -> Reconstruction:
    """Minimise J for the ``samples`` ``(coil, m)`` of so many ``frames``; see `reconstruct_l1`."""
    plain = l1_solver(encoding, samples, support, weights, device, _COIL_RHO, _RHO)
    xp, encodings = device.xp, encoding.sampled.shape[0] // frames
    basis = np.kron(_mean_first(encodings), _mean_first(frames))
    basis = basis[:, np.argsort(np.arange(len(basis)) % frames > 0, kind="stable")]
    intensity = power(plain.data)
    solver = AcrossFrames(
        **vars(plain),
        basis=moved(basis, device, complex_type(plain.data)),
        encodings=encodings,
        signal_power=float(xp.sum(intensity**2) / xp.sum(intensity)),
    )
    start = solver.from_samples(solver.encoding, xp.astype(samples[None, ...], plain.data.dtype))
    solver, count, converged = start.settled(limit, 0.0)
    return Reconstruction("kt", solver, solver.image[0, ...], weights, count, converged)


def _mean_first(size: int) -> Array:
    """An orthonormal basis whose first column is constant."""
    return np.linalg.qr(np.tri(size))[0]
