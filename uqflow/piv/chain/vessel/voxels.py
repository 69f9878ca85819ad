"""The scan's fields and errors in the lumen, with their components along x, y[, z]."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from uqflow.core.arrays import Sliceable
from uqflow.fields.grid import Floats, Indices
from uqflow.fields.scan import Scan
from uqflow.piv.chain.domain import Domain
from uqflow.uncertainty.effect import covariance_root
from uqflow.uncertainty.field_error import Batch, FieldError, Part
from uqflow.uncertainty.forms import Noise, read_size
from uqflow.uncertainty.random_field import Spectrum

_PADDING = 4  # voxels, beyond the main lobe of a correlation, between the lumen's two ends


@dataclass(frozen=True)
class Voxels:
    """Reads the lumen's part of the scan's fields.

    ``components`` is the scan's component along each axis, ``signs`` is −1 where that one points
    backwards, and ``indices`` ``(axis, node)`` are the lumen's voxels in the whole image.
    """

    scan: Scan
    components: Indices
    signs: Floats
    indices: Indices
    _spectra: dict[str, Spectrum] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, scan: Scan, domain: Domain, components: Indices, signs: Floats) -> "Voxels":
        steps = (domain.points - [axis[0] for axis in scan.axes]) / domain.grid.spacing
        return cls(scan, components, signs, np.rint(steps.T).astype(int))

    def vectors(self, values: Sliceable) -> Floats:
        """A field like the velocity, as ``(component, node, frame)``."""
        frames = range(self.scan.frames)
        parts = [self.scan.in_frame(values, frame, 1)[:, *self.indices] for frame in frames]
        return np.stack(parts, axis=-1)[self.components] * self.signs[:, None, None]

    def scalars(self, name: str) -> Floats:
        """A stored field that has no components, as ``(node, frame)``."""
        return np.transpose([self._in_lumen(part.read(self.scan, name)) for part in self._parts])

    def scalar_realisations(
        self, error: FieldError, names: tuple[str, ...], numbers: range, seed: int
    ) -> Floats:
        """Errors of such fields, ``(name, node, frame, realisation)``."""
        batches = (Batch(error.source, numbers, part, seed) for part in self._parts)
        made = (error.form.realise(self.scan, names, batch) for batch in batches)
        frames = [[self._in_lumen(each[name]) for name in names] for each in made]
        return np.transpose(frames, (1, 3, 0, 2))

    def variance(self, error: FieldError) -> Floats:
        """That which one source gives the velocity, ``(frame, component, node)`` in m²/s²."""
        whole = (error.form.variance(self.scan, "velocity", part) for part in self._parts)
        shape = self._parts[0].shape(self.scan, "velocity")
        frames = np.array([self._in_lumen(np.broadcast_to(each, shape)) for each in whole])
        return frames[:, self.components]

    def realisations(self, error: FieldError, numbers: range, seed: int) -> Floats:
        """Errors of the velocity, ``(component, node, frame, realisation)`` in m/s."""
        frames = [self._realise(error, Batch(error.source, numbers, p, seed)) for p in self._parts]
        signs = self.signs[:, None, None, None].astype(np.float32)
        return np.transpose(frames, (2, 3, 0, 1))[self.components] * signs

    def _realise(self, error: FieldError, batch: Batch) -> Floats:
        """``(realisation, the scan's component, node)``."""
        form = error.form
        if not isinstance(form, Noise) or form.length or isinstance(form.in_space, list):
            return self._in_lumen(form.realise(self.scan, ["velocity"], batch)["velocity"])
        # Drawing noise would take most of the time, so it is drawn on as few voxels as will do.
        if form.in_space is None:
            unit = batch.normal((self.scan.components, self.indices.shape[1]))
        else:
            spectrum = self._spectrum(form.in_space)
            unit = self._in_lumen(
                spectrum.coloured(batch.normal((self.scan.components, *spectrum.padded)))
            )
        if form.between_components is not None:
            unit = covariance_root(np.array(form.between_components)).astype(np.float32) @ unit
        size = read_size(self.scan, form.std["velocity"], "velocity", batch.part)
        return unit * self._in_lumen(np.broadcast_to(size, batch.part.shape(self.scan, "velocity")))

    def _spectrum(self, name: str) -> Spectrum:
        """Of the stored correlation ``name``, on a periodic grid a little larger than the box."""
        if name not in self._spectra:
            lags = np.asarray(self.scan.lazy(name)[...], float)
            shape = tuple(rows.stop - rows.start for rows in self._parts[0].region)
            # `Spectrum.of` pads by the longest lag, so it is given a smaller grid to pad.
            less = np.maximum(np.array(lags.shape[-len(shape) :]) // 2 - _PADDING, 0)
            self._spectra[name] = replace(Spectrum.of(lags, tuple(shape - less)), shape=shape)
        return self._spectra[name]

    @cached_property
    def _parts(self) -> list[Part]:
        """The lumen's bounding box in each frame."""
        box = tuple(slice(int(row.min()), int(row.max()) + 1) for row in self.indices[::-1])
        return [Part(frame, box) for frame in range(self.scan.frames)]

    def _in_lumen(self, in_box: Floats) -> Floats:
        return in_box[..., *(self.indices - self.indices.min(axis=1, keepdims=True))[::-1]]
