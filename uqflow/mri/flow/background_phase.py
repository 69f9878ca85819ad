"""The phase that eddy currents leave, fitted to static material and removed."""

from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.mri.flow.unwrapping import wrap
from uqflow.mri.operators.arrays import namespace

_PIXELS_PER_TERM = 5
_LARGEST_CONDITION = 1e6
_REFITS = 5


@dataclass(frozen=True)
class BackgroundFit:
    """Weighted least squares of a polynomial, as a linear map, so that noise passes through it.

    ``static`` holds flat pixel indices, ``estimator`` is ``(static, term)`` and ``basis`` is
    ``(term, pixel)``.
    """

    static: Any
    estimator: Any
    basis: Any

    @classmethod
    def of(cls, order: int, static: Array, snr: Array) -> Self:
        """For pixels ``static`` whose phase has the std 1 / ``snr``; both ``(z, y, x)``."""
        axes = [
            a.ravel()
            for a in np.meshgrid(*(np.linspace(-1, 1, n) for n in static.shape), indexing="ij")
        ]
        powers = product(*(range(min(order + 1, n)) for n in static.shape))
        basis = np.array(
            [axes[0] ** z * axes[1] ** y * axes[2] ** x for z, y, x in powers if z + y + x <= order]
        )
        pixels, weights = np.flatnonzero(static), snr[static]
        design = basis[:, pixels] * weights
        if (
            len(pixels) < _PIXELS_PER_TERM * len(basis)
            or np.linalg.cond(design) > _LARGEST_CONDITION
        ):
            raise InputError(
                f"{len(pixels)} static pixels with signal cannot determine a background phase of "
                f"order {order}; lower --background-order, or mark more material in 'static'."
            )
        return cls(pixels, weights[:, None] * np.linalg.pinv(design), basis)

    def remove(self, deviations: Any) -> Any:
        """Small phases ``(…, pixel)`` less their fit."""
        static = namespace(deviations).take(deviations, self.static, axis=-1)
        return deviations - (static @ self.estimator) @ self.basis

    def remove_adjoint(self, weights: Array) -> Array:
        out = weights.copy()
        out[..., self.static] -= (weights @ self.basis.T) @ self.estimator.T
        return out

    def fit(self, phase: Array) -> Array:
        """The background of a measured phase ``(z, y, x)``, which may be wrapped."""
        phasor = np.zeros(phase.shape, complex)
        phasor.flat[self.static] = np.exp(1j * phase.flat[self.static])
        # A first plane from neighbours' differences is blind to wraps.
        guess = np.zeros(phase.shape)
        for axis, position in enumerate(np.ix_(*map(range, phase.shape))):
            turned = np.moveaxis(phasor, axis, 0)
            guess += (len(self.basis) > 1) * np.angle(np.vdot(turned[:-1], turned[1:])) * position
        background = (guess + np.angle(np.vdot(np.exp(1j * guess), phasor))).ravel()
        for _ in range(_REFITS):
            unwrapped = (background + wrap(phase.ravel() - background))[self.static]
            background = unwrapped @ self.estimator @ self.basis
        return background.reshape(phase.shape)
