"""Retrospective undersampling: what other patterns lose of a reconstructed image.

The image stands in for the object. But it is smoother than the object wherever k-space was not
measured, so it loses too little there. The samples that were measured, and that another pattern
holds out, are real detail. The error on them shows how large that of a missing sample really is.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.mri.acquisition.patterns import squared_radius
from uqflow.mri.operators.arrays import fft, namespace, power
from uqflow.mri.operators.encoding import Encoding
from uqflow.mri.reconstruction.l1 import Admm

_SHELLS_PER_CYCLE = 12
"""Errors are compared within shells of k-space that are 1/12 cycle per pixel thick."""


@dataclass(frozen=True)
class RetrospectiveScans:
    """Block n scans the image of ``solver`` through the n-th of the ``patterns``, without noise.

    Each pattern comes with whether it is turned by 90°; the coils are then turned with it.
    """

    solver: Admm
    patterns: list[tuple[Array, bool]]
    device: Device

    def __call__(self, block: int) -> tuple[Any, Array]:
        """The error ``(1, encoding, z, y, x)`` of the reconstruction, on the device, and its
        sums ``(5, shell)`` over shells of k-space, as `at_real_size` takes them."""
        device, xp, (pattern, is_turned) = self.device, self.device.xp, self.patterns[block]
        real = self.solver.encoding
        maps = self._turned(real.maps) if is_turned and real.maps is not None else real.maps
        encoding = Encoding.of(device.put(np.ascontiguousarray(pattern)), maps)
        error = self.solver.retrospective(encoding) - self.solver.image
        energy, missed = power(fft(error)[0, ...]), 1 - encoding.sampled
        held_out = missed * real.sampled
        rows = (held_out * energy, held_out, missed * energy, missed, 1 - real.sampled)
        sums = xp.stack(
            [xp.reshape(xp.astype(xp.sum(r, axis=0), energy.dtype), (-1,)) for r in rows]
        )
        shell = (np.sqrt(squared_radius(pattern.shape[1:])) * _SHELLS_PER_CYCLE).astype(np.int8)
        numbers = np.arange(shell.max() + 1, dtype=np.int8)
        members = xp.astype(device.put(shell[:, None]) == device.put(numbers), energy.dtype)
        return error, device.get(sums @ members).astype(float)

    def _turned(self, maps: Any) -> Any:
        """The maps with y and x exchanged, on the same grid."""
        xp, (height, width) = self.device.xp, maps.shape[-2:]
        maps = xp.permute_dims(maps, (0, 1, 2, 4, 3))
        for axis, new, old in ((-2, height, width), (-1, width, height)):
            maps = xp.take(maps, self.device.put(np.arange(new) * old // new), axis=axis)
        unseen = xp.all(maps == 0, axis=0, keepdims=True)  # where supplied maps had no object
        return xp.where(unseen, xp.full_like(maps, maps.shape[0] ** -0.5), maps)


def at_real_size(errors: Any, shells: Array) -> Any:
    """The retrospective ``errors`` ``(pattern, encoding, z, y, x)``, as large as the real scan's.

    ``shells`` is ``(5, shell)``, summed over the patterns: the errors' energy on the held-out
    samples and their number, the same for all that the patterns missed, and the number that the
    real scan missed. The real scan's squared error is g times theirs, with

        g = Σ_shells (energy per held-out sample) · (samples really missed) / (energy found).

    The errors' mean is the bias of the penalties, which the stand-in suffers in full, so it stays.
    Their scatter about it is lost detail, and is scaled to make up the total.
    """
    xp, (genuine, held_out, found, missed, really_missed) = namespace(errors), shells
    level = np.where(held_out > 0, genuine / np.maximum(held_out, 1), found / np.maximum(missed, 1))
    growth = float(level @ really_missed / max(found.sum(), 1e-30))
    if errors.shape[0] == 1:
        return errors * growth**0.5
    bias = xp.sum(errors, axis=0, keepdims=True) / errors.shape[0]
    shared, scatter = xp.mean(power(bias)), xp.mean(power(errors - bias)) + 1e-30
    return bias + (errors - bias) * xp.sqrt(
        xp.maximum(growth + (growth - 1) * shared / scatter, 0.0)
    )
