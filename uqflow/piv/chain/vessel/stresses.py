"""The force of the Reynolds stresses R that a scan measured: −∇·R per unit mass."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from uqflow.fields.grid import Floats
from uqflow.fields.scan import STRESSES
from uqflow.piv.chain.vessel.lumen_pressure import LumenPressure
from uqflow.piv.chain.vessel.voxels import Voxels
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.field_error import FieldError
from uqflow.uncertainty.source import Source

SMOOTHING = Source("stress_smoothing", "Smoothing of the Reynolds stresses")
_WIDTHS = (0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0)  # voxels
_SAMPLES, _SAMPLES_AT_ONCE = 32, 4


@dataclass(frozen=True)
class Stresses:
    """The measured stresses ``names`` in the lumen.

    ``values`` is ``(name, node, frame, 1)`` in m²/s², and NaN where a voxel lost its signal.
    ``width`` is that of the Gaussian which smooths the normal ones, in voxels.
    """

    method: LumenPressure
    voxels: Voxels
    names: tuple[str, ...]
    values: Floats
    seed: int
    width: float = 0.0

    @classmethod
    def of(cls, method: LumenPressure, voxels: Voxels, seed: int) -> Self | None:
        """None if the scan has no stress along the axes of its image.

        A voxel's stress is often far below its noise. So it is smoothed, by the width that
        gives the least mean squared error by Stein's unbiased estimate: |R − SR|² + 2⟨n, Sn⟩, for
        the smoothing S and the noise n. The bias goes with the width squared, and is then halved,
        since an interval holds noise more surely than a bias.
        """
        scan, ndim = voxels.scan, method.domain.grid.ndim
        names = tuple(n for n in STRESSES if n in scan.stored and "w" not in n[: 2 * (ndim == 2)])
        if not names or not scan.stress_errors:
            return None
        values = np.array([voxels.scalars(name) for name in names])[..., None]
        raw = cls(method, voxels, names, values, seed)
        noises = [error for error in scan.stress_errors if error.source.is_noise]
        noise = sum(
            (raw._realisations(error, range(1)) for error in noises), np.zeros(values.shape)
        )

        def risk(width: float) -> float:
            both = cls(method, voxels, names, values, seed, width)._smoothed(
                np.concatenate([values, noise], axis=-1)
            )
            return float(np.nansum((values - both[..., :1]) ** 2 + 2 * noise * both[..., 1:]))

        return cls(method, voxels, names, values, seed, min(_WIDTHS, key=risk) / 2**0.5)

    @property
    def has_normal(self) -> bool:
        """Whether the normal stress along every axis is among them."""
        return all(2 * axis in self.names for axis in "uvw"[: self.method.domain.grid.ndim])

    @property
    def force(self) -> Floats:
        """``(component, node, frame, 1)`` in m/s²."""
        return self._force(self._smoothed(self.values))

    def effects(self, method: LumenPressure) -> Iterator[Effect]:
        """The errors that the stresses give the pressure ``(frame, node)`` of the final method."""
        for error in self.voxels.scan.stress_errors:
            if error.source.input_std is not None:
                continue  # an error of the venc acts together with its effect on the velocity
            stored = error.form.count(self.voxels.scan, error.source)
            numbers = range(stored or _SAMPLES)
            batches = (numbers[n : n + _SAMPLES_AT_ONCE] for n in numbers[::_SAMPLES_AT_ONCE])
            made = (self._smoothed(self._realisations(error, batch)) for batch in batches)
            errors = [method.of_force(self._force(each)).T.astype(np.float32) for each in made]
            yield Effect.of(error.source, np.concatenate(errors), sampled=stored is None)
        # Smoothing once more takes off about as much as the first time did.
        once = self._smoothed(self.values)
        yield Effect.of(SMOOTHING, method.of_force(self._force(self._smoothed(once) - once)).T)

    def _realisations(self, error: FieldError, numbers: range) -> Floats:
        return self.voxels.scalar_realisations(error, self.names, numbers, self.seed)

    def _smoothed(self, stresses: Floats) -> Floats:
        """Of ``(name, node, frame, batch)``. A voxel that has no stresses gets its neighbours'.

        A normal stress acts on the pressure where it is, noise and all. A shear stress acts through
        its sum along the vessel, which averages its noise and would add up a bias; it stays.
        """
        is_known, smoothed = np.isfinite(self.values[0]), np.nan_to_num(stresses)
        for name, own in zip(self.names, smoothed, strict=True):
            if name[0] == name[1] or not is_known.all():
                nearby = self.method.pooled(own, self.width, is_known.astype(float))
                own[...] = np.where(is_known & (name[0] != name[1]), own, nearby)
        return smoothed

    def _force(self, stresses: Floats) -> Floats:
        pairs = [("uvw".index(name[0]), "uvw".index(name[1])) for name in self.names]
        return self.method.force_of_stresses(dict(zip(pairs, stresses, strict=True)))
