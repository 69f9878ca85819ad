"""Phase-contrast scans of pipe flow.

The signal is the plain Fourier sum over the spins, written out axis by axis. Nothing here is
shared with the reconstruction.
"""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.settings import comma_separated, si
from uqflow.mri.measurement import AXES, Measurement
from uqflow.simulate.case import Case, Truth

_MOST_SAMPLES = 2**28
_STATIC_RING = (1.2, 1.5)


class PipeScan(Case):
    """An MRI scan across a straight pipe."""

    shape: Annotated[tuple[Annotated[int, Field(ge=4)], ...], comma_separated] = Field(
        (64, 64),
        min_length=2,
        max_length=3,
        description="Image size. Default: 64,64",
        json_schema_extra={"metavar": "[Z,]Y,X"},
    )
    pixel_size: Annotated[float, si("m")] = Field(1e-3, gt=0, description="Pixel edge.")
    diameter: float = Field(0.6, gt=0, lt=1, description="The pipe's share of the field of view.")
    profile: Literal["laminar", "blunt", "turbulent"] = Field(
        "laminar", description="A parabola, one less the sixth power, or the one-seventh power law."
    )
    peak_velocity: Annotated[float, si("m s-1")] = Field(0.9, description="On the pipe's axis.")
    venc: Annotated[float, si("m s-1")] = Field(1.2, gt=0, description="Velocity at phase π.")
    components: int = Field(
        1, ge=0, le=3, description="The last is axial, the others swirl. 0: no reference scan."
    )
    snr: float = Field(40, gt=0, description="Signal over noise std in one full repetition.")
    noise: Literal["stated", "scan", "none"] = Field(
        "scan", description="What the file says about its noise, beyond any repetitions."
    )
    repetitions: int = Field(1, ge=1, description="Repeats of the whole scan.")
    coils: int = Field(1, ge=1, description="Receive coils, in a ring.")
    coil_correlation: float = Field(0.4, ge=0, lt=1, description="Of neighbouring coils' noise.")
    sampling: float = Field(1.0, gt=0, le=1, description="Measured share of k-space.")
    pattern: Literal["points", "lines", "regular"] = Field(
        "points",
        description="What is left out: random samples, random whole readouts, or all but every "
        "n-th readout, where n is 1 / sampling.",
    )
    centre: int | None = Field(
        None, ge=0, description="Fully sampled lines at the centre. Default: 16% of them at most."
    )
    pattern_seed: int = Field(0, ge=0, description="Seed of the sampling pattern.")
    frames: int = Field(1, ge=1, description="Frames over one cycle of pulsation.")
    pulsation: float = Field(0.3, ge=0, description="Relative amplitude of the pulsation.")
    static_ring: bool = Field(False, description="Surround the pipe with static material.")
    eddy_phase: float = Field(0.0, description="Background phase across the image, in radians.")
    subpixels: int = Field(
        1, ge=1, le=8, description="Spins per pixel edge; above 1 gives ringing and partial volume."
    )
    support: bool = Field(False, description="Store where there is material, as the support.")

    def simulate(self) -> tuple[Measurement, Truth]:
        sizes = (self.repetitions, self.frames, 1, self.components + 1, self.coils, *self._volume)
        if np.prod(sizes, dtype=float) * self.subpixels**2 > _MOST_SAMPLES:
            raise InputError(f"A scan of the size {sizes} is too large to simulate; shrink it.")
        rng = np.random.default_rng(self.seed)
        sampled = self._pattern()
        clean = np.stack([self._signal(frame) for frame in range(self.frames)])[None, :, None]
        noise = self._noise(rng, int(np.prod(sizes)) // self.coils)
        noise = np.moveaxis(noise.reshape(self.coils, *sizes[:4], *sizes[5:]), 0, 4)
        kept = [axis for axis, n in zip(AXES, sizes, strict=True) if n > 1]
        radius = self._geometry(1)[2]
        fluid, ring = radius < 1, self._ring(radius)
        measurement = Measurement(
            kspace=((clean + noise) * sampled).astype(np.complex64).squeeze(),
            axes=tuple(kept),
            venc=(self.venc,),
            pixel_size=(self.pixel_size,),
            sampling=None if self.sampling == 1 else sampled.reshape(self.shape),
            noise=self._noise(rng, 4096).astype(np.complex64) if self.noise == "scan" else None,
            noise_std=1 / self.snr if self.noise == "stated" else None,
            mask=self._extruded(fluid).astype(np.uint8),
            support=self._extruded(fluid | ring) if self.support else None,
            static=self._extruded(ring) if self.static_ring else None,
        )
        return measurement, self._truth(fluid)

    @property
    def _volume(self) -> tuple[int, ...]:
        return (1, *self.shape)[-3:]

    def _extruded(self, plane: Array) -> Array:
        lead = plane.shape[:-2]
        volume = np.broadcast_to(plane[..., None, :, :], (*lead, *self._volume))
        return volume.reshape(*lead, *self.shape)

    def _positions(self, size: int, spins: int) -> Array:
        """In pixels from the image's centre."""
        return (np.arange(size * spins) - (spins - 1) / 2) / spins - size // 2

    def _geometry(self, spins: int) -> tuple[Array, Array, Array]:
        """y, x and the distance from the axis, in pipe radii. The pipe is a little off centre."""
        radius = self.diameter * min(self.shape[-2:]) / 2
        y, x = np.ix_(*(self._positions(n, spins) for n in self.shape[-2:]))
        y, x = (y + 0.3) / radius, (x - 0.6) / radius
        return y, x, np.hypot(y, x)

    def _ring(self, radius: Array) -> Array:
        return (radius > _STATIC_RING[0]) & (radius < _STATIC_RING[1]) & self.static_ring

    def _velocity(self, frame: int, spins: int) -> Array:
        """``(component, y, x)``."""
        y, x, radius = self._geometry(spins)
        inside = np.minimum(radius, 1)
        axial = 1 - inside ** (2 if self.profile == "laminar" else 6)
        if self.profile == "turbulent":
            axial = (1 - inside) ** (1 / 7)
        axial *= self.peak_velocity * self._waveform(frame)
        return np.stack([-y * axial, x * axial, axial])[-max(self.components, 1) :]

    def _waveform(self, frame: int) -> float:
        """One frame's velocity over ``peak_velocity``."""
        return float(1 + self.pulsation * np.sin(2 * np.pi * frame / self.frames))

    def _density(self, y: Array, x: Array, radius: Array) -> Array:
        """The spins' signal, at positions in pipe radii."""
        return (radius < 1) + 0.7 * self._ring(radius)

    def _background(self, y: Array, x: Array) -> Array:
        """The phase that velocity encoding adds to static spins too."""
        return self.eddy_phase * (0.3 + self.diameter / 2 * (x - 0.5 * y))

    def _encoded(self, phases: Array) -> Array:
        """The encodings' phases, from the components'."""
        return np.concatenate([0 * phases[:1], phases])

    def _signal(self, frame: int) -> Array:
        """Noise-free k-space ``(encoding, coil, kz, ky, kx)``."""
        y, x, radius = self._geometry(self.subpixels)
        density = self._density(y, x, radius)
        across = self.diameter / 2
        phases = np.pi / self.venc * self._velocity(frame, self.subpixels)
        phases = phases + self._background(y, x)
        if self.components:
            phases = self._encoded(phases) + 0.4 + 0.25 * x - 0.15 * y
        spins = (density * np.exp(1j * phases))[:, None] * self._sensitivities(
            y * across, x * across
        )
        along_y, along_x = (
            np.exp(
                -2j
                * np.pi
                / n
                * np.outer(np.arange(n) - n // 2, self._positions(n, self.subpixels))
            )
            / (self.subpixels * n**0.5)
            for n in self.shape[-2:]
        )
        depth = self._volume[0]
        uniform = np.where(np.arange(depth) == depth // 2, depth**0.5, 0)
        return (along_y @ spins @ along_x.T)[:, :, None] * uniform[:, None, None]

    def _sensitivities(self, y: Array, x: Array) -> Array:
        """``(coil, y, x)`` for positions in fields of view: each falls off from its place."""
        if self.coils == 1:
            return np.ones((1, 1, 1))
        places = 0.7 * np.exp(2j * np.pi * np.arange(self.coils) / self.coils)[:, None, None]
        offset = x + 1j * y - places
        falloff = (0.58 / (0.09 + np.abs(offset) ** 2)) / self.coils**0.5
        return falloff * np.exp(1j * (np.angle(-offset / places) + 0.3 * np.angle(places)))

    def _noise(self, rng: np.random.Generator, count: int) -> Array:
        """``(coil, count)``; each coil takes over part of its neighbour's noise."""
        noise = rng.normal(size=(self.coils, count)) + 1j * rng.normal(size=(self.coils, count))
        shared = 0.0 if self.noise == "stated" else self.coil_correlation
        for coil in range(1, self.coils):
            noise[coil] = (
                shared * np.exp(0.5j) * noise[coil - 1] + (1 - shared**2) ** 0.5 * noise[coil]
            )
        return noise / self.snr

    def _pattern(self) -> Array:
        """Regular, or random with a density that falls as a Gaussian onto a floor; and a full
        centre."""
        drawn = self._volume if self.pattern == "points" else (*self._volume[:2], 1)
        frequencies = np.broadcast_arrays(*np.ix_(*((np.arange(n) - n // 2) / n for n in drawn)))
        weight = 0.15 + np.exp(-np.sum(np.square(frequencies), axis=0) / (2 * 0.15**2))
        centre = np.max(np.abs(frequencies), axis=0) <= min(0.08, self.sampling / 3)
        steps = np.ix_(*(np.arange(n) - n // 2 for n in drawn))
        if (width := self.centre) is not None:
            near = [(-width <= 2 * step) & (2 * step < width) for step in steps]
            centre = near[0] & near[1] & near[2]
        if self.pattern == "regular":
            kept = (steps[1] + self.pattern_seed) % round(1 / self.sampling) == 0
            return np.broadcast_to(kept | centre, self._volume)
        weight = np.where(centre, 1e12, weight).ravel()
        count = max(1, round(self.sampling * weight.size))
        chosen = np.random.default_rng(self.pattern_seed).choice(
            weight.size, count, replace=False, p=weight / weight.sum()
        )
        return np.broadcast_to(np.isin(np.arange(weight.size), chosen).reshape(drawn), self._volume)

    def _truth(self, fluid: Array) -> Truth:
        frames = range(self.frames)
        velocity = self._extruded(np.stack([self._velocity(frame, 1) for frame in frames]))
        area = (self.pixel_size / self.subpixels) ** 2
        flow = np.array(
            [self._velocity(frame, self.subpixels)[-1].sum() * area for frame in frames]
        )
        return {
            "velocity": (velocity.squeeze(), "m s-1"),
            "flow_rate": (flow.squeeze(), "m3 s-1"),
            "fluid": (self._extruded(fluid), "1"),
        }
