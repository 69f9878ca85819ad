"""Scanning a reconstruction again, without noise, to see what the sampling loses of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.mri.acquisition.patterns import squared_radius, symmetric_centre
from uqflow.mri.flow.velocity import OutputFunctionals
from uqflow.mri.operators.arrays import SPACE, fft, ifft, namespace, power
from uqflow.mri.operators.encoding import Encoding
from uqflow.mri.reconstruction.l1 import Admm

_ITERATIONS, _TOLERANCE = 200, 0.015
"""A rescan needs only the size of its error, so it stops sooner than the real reconstruction."""
_SHELLS_PER_CYCLE = 12
"""Errors are compared within shells of k-space that are 1/12 cycle per pixel thick."""


@dataclass(frozen=True)
class RetrospectiveError:
    """One rescan's error.

    Attributes
    ----------
    phase : ``(component, pixel)`` in rad, on the device.
    scalars : ``(scalar,)``.
    energy : the squared norm of the image's error.
    shells : ``(4, shell)``. Among the samples that the rescan missed: the error's energy on those
        that the real scan measured, and their number; then the same for those that it missed too.
    """

    phase: Any
    scalars: Array
    energy: float
    shells: Array


@dataclass(frozen=True)
class RetrospectiveScans:
    """Block n scans the image of ``solver`` through ``patterns[n]``, and reconstructs it.

    ``measured`` is the real scan's pattern. If ``turned``, the last pattern is that one turned by
    90°, and the coils are turned with it.
    """

    solver: Admm
    outputs: OutputFunctionals
    measured: Array
    patterns: list[Array]
    turned: bool
    device: Device

    def __call__(self, block: int) -> RetrospectiveError:
        device, xp, image = self.device, self.device.xp, self.solver.image
        is_turned = self.turned and block == len(self.patterns) - 1
        pattern = device.put(np.ascontiguousarray(self.patterns[block]))
        maps = self.solver.encoding.maps
        if is_turned and maps is not None:
            maps = self._turned(maps)
        encoding = Encoding.of(pattern, maps)
        # It starts from its zero-filled image, as the real one did: a start at the answer would
        # hide what the iteration is slow to find.
        again = self.solver.for_scan(encoding, encoding.normal(image))
        error = again.settled(_ITERATIONS, _TOLERANCE)[0].image - image
        spectrum = fft(error)
        phase, scalars = read_change(self.outputs, error)
        if self.turned and not is_turned:
            # A shift drops lines of the centre, which the real scan has. Scalars depend on them
            # far more than pixels do, and the turned scan covers what lies just beyond.
            dropped = device.put(symmetric_centre(self.measured).copy()) & ~pattern
            scalars = read_change(self.outputs, ifft(xp.where(dropped, 0 * spectrum, spectrum)))[1]
        energy = power(spectrum[0, ...])
        return RetrospectiveError(
            phase,
            device.get(scalars).astype(float),
            float(xp.sum(energy)),
            self._by_shell(energy, pattern),
        )

    def _turned(self, maps: Any) -> Any:
        """The maps with y and x exchanged, on the same grid."""
        xp, (height, width) = self.device.xp, maps.shape[-2:]
        maps = xp.permute_dims(maps, (0, 1, 2, 4, 3))
        for axis, new, old in ((-2, height, width), (-1, width, height)):
            maps = xp.take(maps, self.device.put(np.arange(new) * old // new), axis=axis)
        unseen = xp.all(maps == 0, axis=0, keepdims=True)  # where supplied maps had no object
        return xp.where(unseen, xp.full_like(maps, maps.shape[0] ** -0.5), maps)

    def _by_shell(self, energy: Any, pattern: Any) -> Array:
        """The ``shells``. The radius counts only the axes along which the pattern varies."""
        device, xp, encoding = self.device, self.device.xp, self.solver.encoding
        assert encoding.sampling is not None
        sizes = encoding.sampling.gain.shape[1:]
        missed = xp.astype(~pattern, energy.dtype)
        held_out, unknown = missed * encoding.sampled, missed * (1 - encoding.sampled)
        rows = xp.stack([held_out * energy, held_out, unknown * energy, unknown])
        rows = xp.sum(rows, axis=(1, *(axis for axis in SPACE if sizes[axis] == 1)))
        shell = (np.sqrt(squared_radius(sizes)) * _SHELLS_PER_CYCLE).astype(np.int8)
        numbers = np.arange(shell.max() + 1, dtype=np.int8)
        members = xp.astype(device.put(shell[:, None]) == device.put(numbers), energy.dtype)
        return device.get(xp.reshape(rows, (4, -1)) @ members).astype(float)


def read_change(outputs: OutputFunctionals, change: Any) -> tuple[Any, Any]:
    """What one change ``(1, encoding, z, y, x)`` of the image does to its phases and scalars.

    Returns ``(component, pixel)`` in radians, and ``(scalar,)``, both on the image's device.
    """
    xp = namespace(change)
    flat = xp.astype(xp.reshape(change, (1, change.shape[1], -1)), outputs.turn.dtype)
    phase = outputs.fields(flat)[0]
    return phase[0, ...], outputs.scalars(flat, phase)[0, ...]


def growth(rescans: list[RetrospectiveError]) -> float:
    """The factor by which the real scan's squared error exceeds that of the ``rescans``.

    A reconstruction is smoother than its object wherever k-space was not measured, so a rescan
    loses too little there. Its error on samples that were measured, and that it left out, is
    genuine. In each shell of k-space, the error on the other missing samples is raised to that
    level. The factor is the raised energy over the found one.
    """
    genuine, count, rest, others = np.sum([rescan.shells for rescan in rescans], axis=0)
    lacking = np.maximum(genuine / np.maximum(count, 1) * others - rest, 0).sum()
    return 1 + float(lacking) / max(sum(rescan.energy for rescan in rescans), 1e-30)
