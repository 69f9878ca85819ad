"""First-order propagation: adjoint solves for scalars, and closed forms for a direct image."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.mri.acquisition.scan import Scan
from uqflow.mri.flow.velocity import OutputFunctionals
from uqflow.mri.operators.arrays import SPACE, complex_type, fft, moved, namespace, power
from uqflow.mri.propagation.effort import working_memory
from uqflow.mri.propagation.pooling import UNIFORM_PHASE, level_of, magnitude_mixing
from uqflow.mri.propagation.response import Response, until_still
from uqflow.mri.reconstruction.solver import Direct

LINEAR_STEP = 1e-4
"""In noise stds: small enough to be a derivative, and large enough for double precision."""
_QUICK_STEPS, _QUICK_STEP_PER_SIGNAL = (0.05, 0.5), 0.002
"""A quick solve's step grows with the signal, to stay clear of single precision's rounding."""
_EXACT, _QUICK = (20, 1e-3), (3, 0.1)
"""An adjoint solve has converged when that many iterations change it by less than that share."""
QUICK_PRECISION = 0.04
"""The relative error that a quick solve leaves in a scalar's std."""
_PIXELS_PER_BATCH, _LARGEST_BATCH = 2**22, 8
_NEARLY_PROPER = 0.02


@dataclass(frozen=True)
class AdjointSolves:
    """Finds for each scalar the s, ``(N′,)``, such that it changes by Re⟨s, white noise⟩.

    The reconstruction's derivative is H⁻¹Aᴴ with a symmetric H, so s comes from A H⁻¹ g: the
    solver's own answer to a small force along the scalar's gradient g. A block is a batch of
    scalars, which share one solve without a force as their baseline.

    If ``quick``, the tolerance is wide and one solve serves all components of a region. The
    encodings have independent noise and hardly affect each other's images, so each one's share
    of s stands for its own mean phase, and the components are mixed from those.
    """

    response: Response
    quick: bool
    limit: int
    device: Device

    @property
    def _per_block(self) -> int:
        pixels = self.response.solver.encoding.sampled.size
        return int(np.clip(_PIXELS_PER_BATCH // pixels, 1, _LARGEST_BATCH))

    @property
    def _by_encoding(self) -> bool:
        outputs = self.response.outputs
        return self.quick and outputs.mixing.shape[0] > 1 and not outputs.chosen.shape[0]

    @property
    def _count(self) -> int:
        outputs = self.response.outputs
        return int(outputs.weights.shape[1] if self._by_encoding else outputs.scalar_count)

    def covariance(self, runner: Runner) -> tuple[Array, bool]:
        """The covariance ``(scalar, scalar)`` of the output scalars, and whether all solves
        converged.

        With unit white noise, entry (i, j) is Re⟨sᵢ, sⱼ⟩. Phases are in radians. The solves run as
        blocks of ``runner``, and only the small matrix comes back from the device.
        """
        if not (count := self._count):
            return np.zeros((0, 0)), True
        xp, encoding = self.device.xp, self.response.solver.encoding
        memory = (self._per_block + 1) * working_memory(encoding.sampled.size, 1, 16)
        solved = list(
            runner.map("Adjoint solves", self, math.ceil(count / self._per_block), memory)
        )
        slopes = xp.concat([slope for slope, _ in solved])
        converged = all(settled for _, settled in solved)
        if not self._by_encoding:
            return self.device.get(xp.real(slopes @ xp.conj(slopes).T)).astype(float), converged
        count, *shape = encoding.sampled.shape
        owner = xp.concat([encoding.positions // math.prod(shape)] * encoding.coils)
        shares = [
            xp.real(slopes * xp.astype(owner == e, slopes.dtype) @ xp.conj(slopes).T)
            for e in range(count)
        ]
        return _mixed(self.response.outputs, xp.stack(shares), self.device), converged

    def __call__(self, block: int) -> tuple[Any, bool]:
        response, xp = moved(self.response, self.device, self.response.dtype), self.device.xp
        encoding, first = response.solver.encoding, block * self._per_block
        last = min(first + self._per_block, self._count)
        gradient = response.outputs.slope if self._by_encoding else response.outputs.gradient
        gradients = xp.stack([gradient(number) for number in range(first, last)])
        if self._by_encoding:  # with opposite signs, what does pass between encodings cancels
            gradients[:, 1::2, ...] *= -1
        steps = response.alpha / xp.maximum(xp.max(xp.abs(gradients), axis=(1, 2)), 1e-30)
        steps = steps[:, None, None]
        force = xp.reshape(gradients * steps, (-1, *encoding.sampled.shape))
        converged = True
        if not isinstance(response.solver, Direct):
            iterates = response.solver.iterates(None, xp.concat([0 * force[:1, ...], force]))
            # Only what the samples see of the answer has to converge.
            images, _, converged = until_still(
                iterates,
                lambda images: encoding.normal(images[1:, ...] - images[:1, ...]),
                *(_QUICK if self.quick else _EXACT),
                self.limit,
            )
            force = images[1:, ...] - images[:1, ...]
        rows = (
            encoding.forward(force[i : i + 1, ...]) / steps[i, ...] for i in range(last - first)
        )
        return xp.concat([response.disturbance.adjoint(row) for row in rows]), converged


def adjoint_step(outputs: OutputFunctionals, quick: bool) -> float:
    """The largest pixel of an adjoint solve's force, in noise stds."""
    peak = float(namespace(outputs.level).max(outputs.level))
    return float(np.clip(_QUICK_STEP_PER_SIGNAL * peak, *_QUICK_STEPS)) if quick else LINEAR_STEP


def has_independent_pixels(scan: Scan) -> bool:
    """Whether the direct image's noise is uncorrelated between pixels, and circular.

    It is on a full grid with equal repetitions, unless real and imaginary noise differ by more
    than chance explains.
    """
    xp, improper = namespace(scan.samples), scan.disturbance.colouring.improper
    size = power(scan.disturbance.gain)
    chance = 3 / math.sqrt(scan.noise.count)
    return (
        scan.encoding.is_full
        and float(xp.max(size) / xp.min(size)) < 1.001
        and (improper is None or float(xp.max(xp.abs(improper))) < _NEARLY_PROPER + chance)
    )


def direct_variances(
    scan: Scan, outputs: OutputFunctionals, independent: bool, first_order: bool, device: Device
) -> tuple[Any, Any, Any, Any]:
    """The variances of a direct image, in closed form and on the device.

    A pixel's noise n has E|n|² and, if real and imaginary noise differ, E n² too, which
    ``independent`` leaves out. Its parts along and across the image then have the variances
    (E|n|² ± Re E n² e^{−2iφ}) / 2. Unless ``first_order``, a weak pixel's phase gets the next
    term of its series, and no more variance than a uniform phase has.

    Returns those of phase and magnitude ``(component, pixel)``, then of the image and of the
    encodings' own phases ``(encoding, pixel)``.
    """
    xp, encoding, dtype = device.xp, scan.encoding, complex_type(scan.samples)
    a, b = scan.disturbance.colouring.proper, scan.disturbance.colouring.improper
    if a is None:
        a, b = moved(
            (np.eye(encoding.coils) + 0j, np.zeros((encoding.coils,) * 2, complex)), device, dtype
        )
    count, pixels = outputs.level.shape
    maps = xp.ones_like(a) if encoding.maps is None else xp.reshape(encoding.maps, (-1, pixels))
    proper = a @ xp.conj(a).T + b @ xp.conj(b).T
    combined = xp.sum(xp.real(xp.conj(maps) * (proper @ maps)), axis=0)
    gains = encoding.to_grid(scan.disturbance.gain[None, None, ...])[0, 0, ...]
    total = 2 * combined * xp.mean(xp.reshape(power(gains), (count, -1)), axis=1, keepdims=True)
    skew = 0.0
    if not independent:
        mirrored = xp.sum(xp.conj(maps) * ((a @ b.T + b @ a.T) @ xp.conj(maps)), axis=0)
        spectrum = fft(gains**2)
        for axis in SPACE:
            size = spectrum.shape[axis]
            spectrum = xp.take(spectrum, device.put(-2 * np.arange(size) % size), axis=axis)
        square = 2 * mirrored * xp.reshape(spectrum, (count, -1)) / pixels**0.5
        skew = xp.real(square * outputs.turn**2)
    level = level_of(outputs)
    across, along = ((total + sign * skew) / (2 * level**2) for sign in (-1, 1))
    if first_order:
        phase = outputs.mixing**2 @ across
    else:
        across = xp.minimum(across * (1 + across), UNIFORM_PHASE)
        phase = xp.minimum(outputs.mixing**2 @ across, UNIFORM_PHASE)
    relative = moved(magnitude_mixing(outputs) ** 2, device, dtype) @ along
    magnitude = relative * outputs.magnitude[: phase.shape[0], :] ** 2
    return phase, magnitude, xp.broadcast_to(total, level.shape), across


def independent_covariance(outputs: OutputFunctionals, across: Any, device: Device) -> Array:
    """The covariance of the regions' mean phases, for independent pixels.

    ``across``, ``(encoding, pixel)``, is the variance of each encoding's phase.
    """
    xp, weights = device.xp, outputs.weights
    shared = weights.T @ (xp.take(across, outputs.pixels, axis=1)[:, :, None] * weights)
    return _mixed(outputs, shared, device)


def _mixed(outputs: OutputFunctionals, shared: Any, device: Device) -> Array:
    """The scalars' covariance from each encoding's, ``(encoding, region, region)``."""
    mixing = device.get(outputs.mixing).astype(float)
    blocks = np.einsum("ce,de,egh->cgdh", mixing, mixing, device.get(shared))
    return blocks.reshape(outputs.scalar_count, outputs.scalar_count)
