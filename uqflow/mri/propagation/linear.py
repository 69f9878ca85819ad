"""First-order propagation: adjoint solves for scalars, and a closed form for a direct image."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.mri.operators.arrays import fft, moved, power
from uqflow.mri.propagation.response import Response

LINEAR_STEP = 1e-4
"""In noise stds: small enough to be a derivative, and large enough for double precision."""
_CHECK_EVERY = 20
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class AdjointSolve:
    """Block ``scalar`` gives s, ``(N′,)``, such that the scalar changes by Re⟨s, white noise⟩.

    The reconstruction's derivative is H⁻¹Aᴴ with a symmetric H, so s comes from A H⁻¹ g: the
    solver's own answer to a small force along the scalar's gradient g.
    """

    response: Response
    limit: int

    def __call__(self, scalar: int) -> tuple[Array, bool]:
        response = moved(self.response, Device(), np.complex128)
        encoding = response.solver.encoding
        gradient = response.readout.gradient(scalar).reshape(encoding.sampled.shape)
        step = LINEAR_STEP / np.abs(gradient).max()
        force = np.stack([0 * gradient, step * gradient])
        no_change = np.zeros((2, encoding.coils, len(encoding.positions)), complex)
        iterates = islice(response.solver.iterates(no_change, force), max(self.limit, 2))
        earlier: Array | float = np.inf
        for images in islice(iterates, 0, None, min(_CHECK_EVERY, self.limit)):
            samples = encoding.forward((images[1:] - images[:1]) / step)
            converged = np.linalg.norm(samples - earlier) <= _TOLERANCE * np.linalg.norm(samples)
            if converged:
                break
            earlier = samples
        return response.disturbance.adjoint(samples)[0], bool(converged)


def direct_variances(response: Response) -> tuple[Array, Array, Array]:
    """Of phase and magnitude ``(component, pixel)``, and of the image ``(encoding, pixel)``.

    A pixel's noise n has E|n|² and, if real and imaginary noise differ, E n² too. Its parts along
    and across the image then have the variances (E|n|² ± Re E n² e^{−2iφ}) / 2.
    """
    encoding, readout = response.solver.encoding, response.readout
    colouring, gain = response.disturbance.colouring, response.disturbance.gain
    a, b = colouring.proper, colouring.improper
    if a is None:
        a, b = np.eye(encoding.coils), np.zeros((encoding.coils,) * 2)
    shape = encoding.sampled.shape
    pixels = int(np.prod(shape[1:]))
    maps = np.ones((1, 1)) if encoding.maps is None else encoding.maps.reshape(-1, pixels)
    combined = (maps.conj() * ((a @ a.conj().T + b @ b.conj().T) @ maps)).sum(axis=0).real
    mirrored = (maps.conj() * ((a @ b.T + b @ a.T) @ maps.conj())).sum(axis=0)
    gains = encoding.to_grid(gain[None, None])[0, 0]
    total = 2 * combined * power(gains).reshape(shape[0], -1).mean(axis=1, keepdims=True)
    doubled = np.ix_(range(shape[0]), *(-2 * np.arange(n) % n for n in shape[1:]))
    square = 2 * mirrored * fft(gains**2)[doubled].reshape(shape[0], -1) / pixels**0.5
    skew = (square * readout.turn**2).real
    level = np.where(readout.level > 0, readout.level, np.nan)
    phase, relative = (total - skew) / (2 * level**2), (total + skew) / (2 * level**2)
    if shape[0] > 1:
        phase, relative = phase[1:] + phase[:1], (relative[1:] + relative[:1]) / 4
    return phase, relative * readout.magnitude**2, np.broadcast_to(total, level.shape)
