"""4D-flow scans of a vessel whose pressure is known, for ``mri-ut`` and then ``piv-pressure``.

The signal is the plain Fourier sum over several spins per voxel, so the images have the partial
volume and the ringing of a real scan. Nothing here is shared with the engines.
"""

from abc import abstractmethod
from typing import Annotated

import numpy as np
from pydantic import Field

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.settings import comma_separated, si
from uqflow.mri.measurement import Measurement
from uqflow.simulate.case import Case, Truth
from uqflow.simulate.vessel_flows import Stenosis, VesselFlow, Womersley

_MOST_SPINS = 2**25
Size = Annotated[int, Field(ge=4)]


class VesselScan(Case):
    """What both vessels share: their place in the volume, the fluid and the scanner."""

    shape: Annotated[tuple[Size, Size, Size], comma_separated] = Field(
        (16, 20, 32),
        description="Image size. Default: 16,20,32",
        json_schema_extra={"metavar": "Z,Y,X"},
    )
    pixel_size: Annotated[float, si("m")] = Field(2e-3, gt=0, description="Voxel edge.")
    diameter: float = Field(9, ge=2, description="The vessel's diameter, in voxels.")
    tilt: Annotated[tuple[float, float], comma_separated] = Field(
        (0.25, 0.12),
        description="The axis passes the origin along (1, Y, Z). Default: 0.25,0.12",
        json_schema_extra={"metavar": "Y,Z"},
    )
    density: Annotated[float, si("kg m-3")] = Field(1060, gt=0, description="Of the fluid.")
    kinematic_viscosity: Annotated[float, si("m2 s-1")] = Field(
        3.3e-6, gt=0, description="Of the fluid."
    )
    venc: Annotated[float, si("m s-1")] = Field(1.5, gt=0, description="Velocity at phase π.")
    snr: float = Field(25, gt=0, description="The fluid's signal over the noise std, if full.")
    tissue: float = Field(0.3, ge=0, description="Signal of the still tissue, over the fluid's.")
    sampling: float = Field(1.0, gt=0, le=1, description="Share of the readouts that is measured.")
    subpixels: int = Field(3, ge=1, le=8, description="Spins per voxel edge.")
    fluid: bool = Field(True, description="Store the voxels whose centre is in the fluid.")

    @abstractmethod
    def flow(self) -> VesselFlow: ...

    @property
    def cycle(self) -> tuple[Array, float | None]:
        """The frames' times, and the period if they are a cycle; both in s."""
        return np.zeros(1), None

    @property
    def axis(self) -> Array:
        """The unit vector along the vessel, as x, y, z."""
        direction = np.array([1.0, *self.tilt])
        return direction / np.linalg.norm(direction)

    def simulate(self) -> tuple[Measurement, Truth]:
        return self.scan(self.signal()), self.truth()

    def signal(self) -> Array:
        """Noise-free k-space ``(frame, encoding, kz, ky, kx)``, scaled so that the fluid's image is
        1.

        A spin in the fluid has the phase π·v/venc of the encoded component, and one in the tissue
        has none. Encoding 0 is the reference.
        """
        if np.prod(self.shape, dtype=float) * self.subpixels**3 > _MOST_SPINS:
            raise InputError(f"A scan of the size {self.shape} is too large; shrink it.")
        inside, s, r, outward = self._fluid_points(self.subpixels)
        z, y, x = (
            np.exp(-2j * np.pi / n * np.outer(np.arange(n) - n // 2, _spins(n, self.subpixels)))
            / (self.subpixels * n**0.5)
            for n in self.shape
        )
        frames = []
        for time in self.cycle[0]:
            velocity, encodings = self._velocity(s, r, outward, time), []
            for encoded in (0 * velocity[0], *velocity):
                spins = np.full(inside.shape, self.tissue, complex)
                spins[inside] = np.exp(1j * np.pi * encoded / self.venc)
                encodings.append(np.tensordot(z, y @ (spins @ x.T), 1))
            frames.append(encodings)
        return np.array(frames) * np.exp(0.4j)

    def scan(self, signal: Array) -> Measurement:
        """The measurement of ``signal``, with this seed's noise and sampling pattern."""
        rng, (times, period) = np.random.default_rng(self.seed), self.cycle
        noise = (rng.normal(size=signal.shape) + 1j * rng.normal(size=signal.shape)) / self.snr
        sampled, several = self._pattern(rng), len(times) > 1
        kspace = ((signal + noise) * sampled).astype(np.complex64)
        return Measurement(
            kspace=kspace if several else kspace[0],
            axes=("frame",) * several + ("encoding", "kz", "ky", "kx"),
            venc=(self.venc,),
            pixel_size=(self.pixel_size,),
            sampling=None if self.sampling == 1 else sampled,
            noise_std=1 / self.snr,
            fluid=self._fluid_points(1)[0] if self.fluid else None,
            t=times if several else None,
            period=period if several else None,
            directions=("x", "y", "z"),
        )

    def truth(self) -> Truth:
        """Velocity and pressure at the voxels' centres; the pressure is NaN outside the fluid."""
        inside, s, r, outward = self._fluid_points(1)
        times = self.cycle[0]
        velocity = np.zeros((len(times), 3, *self.shape))
        pressure = np.full((len(times), *self.shape), np.nan)
        for frame, time in enumerate(times):
            velocity[frame][:, inside] = self._velocity(s, r, outward, time)
            pressure[frame][inside] = self.density * self.flow().pressure(s, r, time)
        return {
            "velocity": (velocity.squeeze(), "m s-1"),
            "pressure": (pressure.squeeze(), "Pa"),
            "fluid": (inside, "1"),
        }

    def _fluid_points(self, spins: int) -> tuple[Array, Array, Array, Array]:
        """Which of ``spins`` points per voxel edge are fluid; and for those, the distances along
        and from the axis, and the unit vector ``(3, n)`` that points away from it."""
        ticks = (self.pixel_size * _spins(n, spins) for n in self.shape)
        points = np.array(np.meshgrid(*ticks, indexing="ij")[::-1])
        s = np.tensordot(self.axis, points, 1)
        points -= np.multiply.outer(self.axis, s)
        r = np.linalg.norm(points, axis=0)
        inside = self.flow().holds_fluid(s, r)
        return inside, s[inside], r[inside], points[:, inside] / np.maximum(r[inside], 1e-12)

    def _velocity(self, s: Array, r: Array, outward: Array, time: float) -> Array:
        axial, radial = self.flow().velocity(s, r, time)
        return np.outer(self.axis, axial) + outward * radial

    def _pattern(self, rng: np.random.Generator) -> Array:
        """Whole readouts, drawn with a density that falls away from a fully sampled centre."""
        kz, ky = np.ix_(*((np.arange(n) - n // 2) / n for n in self.shape[:2]))
        weight = 0.1 + np.exp(-(kz**2 + ky**2) / (2 * 0.2**2))
        weight = np.where(np.hypot(kz, ky) < 0.13, 1e9, weight).ravel()
        count = max(1, round(self.sampling * weight.size))
        chosen = rng.choice(weight.size, count, replace=False, p=weight / weight.sum())
        readouts = np.isin(np.arange(weight.size), chosen).reshape(*self.shape[:2], 1)
        return np.broadcast_to(readouts, self.shape)


def _spins(size: int, per_voxel: int) -> Array:
    """Their positions along one axis, in voxels from the voxel ``size // 2``."""
    return (np.arange(size * per_voxel) - (per_voxel - 1) / 2) / per_voxel - size // 2


class WomersleyScan(VesselScan):
    """A 4D-flow scan of pulsing flow in an oblique pipe, with its pressure."""

    frames: int = Field(12, ge=1, description="Frames over the cycle.")
    period: Annotated[float, si("s")] = Field(0.8, gt=0, description="Length of the cycle.")
    peak_velocity: Annotated[float, si("m s-1")] = Field(0.8, description="On the axis.")
    pulse_width: float = Field(
        0.12, ge=0.02, le=0.5, description="Std of the Gaussian pulse, as a share of the period."
    )

    @property
    def cycle(self) -> tuple[Array, float | None]:
        return self.period * np.arange(self.frames) / self.frames, self.period

    def flow(self) -> VesselFlow:
        """On the axis, one Gaussian pulse per cycle, which peaks after 0.27 of it."""
        n = np.arange(1 + int(1 / self.pulse_width))
        sizes = np.where(n, 2, 1) * np.exp(-0.5 * (2 * np.pi * n * self.pulse_width) ** 2)
        harmonics = self.peak_velocity * sizes / sizes.sum() * np.exp(-2j * np.pi * n * 0.27)
        radius = self.diameter * self.pixel_size / 2
        return Womersley(radius, self.kinematic_viscosity, self.period, tuple(harmonics))


class StenosisScan(VesselScan):
    """An MRI scan of steady flow through an oblique narrowing, with its pressure."""

    diameter: float = Field(11, ge=2, description="The vessel's diameter, in voxels.")
    peak_velocity: Annotated[float, si("m s-1")] = Field(1.1, gt=0, description="In the throat.")
    speed_up: float = Field(2.5, ge=1, le=6, description="That over the speed far upstream.")
    shear: float = Field(
        0.5, ge=0, le=0.7, description="Share by which the upstream speed falls towards the wall."
    )
    length: float = Field(1.1, ge=1, description="Std of the jet along the axis, in radii.")

    def flow(self) -> VesselFlow:
        radius, speed = self.diameter * self.pixel_size / 2, self.peak_velocity / self.speed_up
        jet, length = self.peak_velocity - speed, self.length * radius
        return Stenosis(radius, self.kinematic_viscosity, speed, self.shear, jet, length)


CASES: dict[str, type[Case]] = {"womersley": WomersleyScan, "stenosis": StenosisScan}
