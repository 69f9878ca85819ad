"""PIV measurements of flows with a known pressure."""

import itertools
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from uqflow.core.arrays import Array
from uqflow.core.settings import si
from uqflow.piv.measurement import Measurement
from uqflow.simulate.case import Case, Truth
from uqflow.simulate.piv_flows import ConvectedEddies, LambOseen

_CELLS_PER_NODE = 3  # a window is rounded to this fraction of a node


def window_noise(rng: np.random.Generator, shape: tuple[int, ...], overlap: float) -> Array:
    """Noise of unit std, as windows that share particles make it: each averages what it covers."""
    width = 1 / (1 - overlap)
    cells = 1 if abs(width - round(width)) < 1e-9 else _CELLS_PER_NODE
    width = round(width * cells)
    noise = rng.standard_normal([(count - 1) * cells + width for count in shape])
    for axis in range(len(shape)):
        windows = np.lib.stride_tricks.sliding_window_view(noise, width, axis)
        noise = windows[(slice(None),) * axis + (slice(None, None, cells),)].sum(-1) / width**0.5
    return noise


class PivCase(Case):
    """What the simulated PIV cases share: an exact flow, sampled at the nodes, plus noise.

    The noise is white, or averaged over windows that overlap by ``window_overlap``. It is made from
    the windows themselves, not from the engine's model of their correlation.
    """

    short_names: ClassVar[dict[str, str]] = {"overlap": "window_overlap"}

    window_overlap: float = Field(
        0.0, ge=0, le=0.9, description="Window overlap; correlates the noise."
    )
    add_noise: bool = Field(True, description="Add the noise, or only state its std.")
    state_std: bool = Field(True, description="Store the std, or leave it to be estimated.")

    def _measure(self, velocity: Array, std: float, ndim: int) -> dict[str, Array | float]:
        """The fields of a measurement, from ``(component, [t,] [z,] y, x)``."""
        rng, fields = np.random.default_rng(self.seed), dict[str, Array | float]()
        for name, component in zip("uvw", velocity, strict=False):
            measured = component.copy()
            if self.add_noise:
                for frame in measured.reshape(-1, *measured.shape[-ndim:]):
                    frame += std * window_noise(rng, frame.shape, self.window_overlap)
            fields[name] = measured.astype(np.float32) if self.add_noise and std else measured
            if self.state_std:
                fields[f"{name}_std"] = std
        return fields


def _truth(velocity: Array, pressure: Array) -> Truth:
    components = {name: (field, "m s-1") for name, field in zip("uvw", velocity, strict=False)}
    return {"pressure": (pressure, "Pa"), **components}


class LambOseenCase(PivCase):
    """A steady Lamb–Oseen vortex in air: a core of 0.89 mm in a plane of 20 × 20 mm."""

    size: int = Field(50, ge=8, le=2048, description="Vectors along each side.")
    noise: float = Field(0.05, ge=0, description="Velocity std, as a share of the peak speed.")

    def simulate(self) -> tuple[Measurement, Truth]:
        flow, axis = LambOseen(), np.linspace(-0.01, 0.01, self.size)
        points = np.array(np.meshgrid(axis, axis))
        velocity = flow.velocity(points)
        measurement = Measurement(
            x=axis,
            y=axis,
            density=flow.density,
            window_overlap=self.window_overlap,
            **self._measure(velocity, self.noise * flow.peak_speed, 2),  # type: ignore[arg-type]
        )
        return measurement, _truth(velocity, flow.pressure(points))


class ConvectedEddiesCase(PivCase):
    """Unsteady 3-D eddies in air, carried at 10 m/s through vectors 1 mm apart."""

    size: int = Field(16, ge=6, le=256, description="Vectors along each side.")
    frames: int = Field(9, ge=1, description="Number of frames.")
    dt: Annotated[float, si("s")] = Field(1e-4, gt=0, description="Time between frames.")
    wavelength: Annotated[float, si("m")] = Field(0.03, gt=0, description="Of the eddies.")
    noise: float = Field(0.005, ge=0, description="Velocity std, as a share of the 10 m/s.")
    window_overlap: float = Field(
        0.75, ge=0, le=0.9, description="Window overlap; correlates the noise."
    )

    def simulate(self) -> tuple[Measurement, Truth]:
        flow = ConvectedEddies(10.0, 2.5, self.wavelength, density=1.2, viscosity=1.5e-5)
        axis, times = 1e-3 * np.arange(self.size), self.dt * np.arange(self.frames)
        points = np.array(np.meshgrid(axis, axis, axis, indexing="ij")[::-1])
        velocity = np.stack([flow.velocity(points, time) for time in times], axis=1)
        measurement = Measurement(
            x=axis,
            y=axis,
            z=axis,
            t=times,
            density=flow.density,
            kinematic_viscosity=flow.viscosity,
            window_overlap=self.window_overlap,
            **self._measure(velocity, self.noise * flow.speed, 3),  # type: ignore[arg-type]
        )
        pressure = np.array([flow.pressure(points, time) for time in times])
        return measurement, _truth(velocity, pressure)


class WanderingVortexCase(PivCase):
    """Snapshots of a vortex in air whose centre wanders, with the true mean pressure.

    Each snapshot is a steady vortex, so its own pressure is known too.
    """

    size: int = Field(40, ge=8, le=1024, description="Vectors along each side of the 20 mm.")
    frames: int = Field(200, ge=2, description="Number of independent snapshots.")
    wander: Annotated[float, si("m")] = Field(
        1.5e-3, ge=0, description="Std of the centre along each axis; the core's radius is 2.5 mm."
    )
    noise: float = Field(0.02, ge=0, description="Velocity std, as a share of the peak speed.")
    average: bool = Field(False, description="Store only the means and the Reynolds stresses.")

    def simulate(self) -> tuple[Measurement, Truth]:
        flow, axis = LambOseen(radius=2.5e-3), np.linspace(-0.01, 0.01, self.size)
        points = np.array(np.meshgrid(axis, axis))
        centres = np.random.default_rng([self.seed, 1]).normal(0, self.wander, (2, self.frames))
        relative = points[:, None] - centres[:, :, None, None]
        velocity = flow.velocity(relative)
        fields: dict[str, Any] = self._measure(velocity, self.noise * flow.peak_speed, 2)
        mean = flow.mean_pressure(points, self.wander)
        truth = _truth(velocity, flow.pressure(relative))
        if self.average:
            fields, truth = averaged(fields), {"pressure": (mean, "Pa")}
        measurement = Measurement(
            x=axis, y=axis, density=flow.density, window_overlap=self.window_overlap, **fields
        )
        return measurement, truth | {"mean_pressure": (mean, "Pa")}


def averaged(fields: dict[str, Any]) -> dict[str, Any]:
    """The means, stresses and count that PIV software exports, from ``(snapshot, …)`` fields."""
    names, count = [name for name in "uvw" if name in fields], len(fields["u"])
    means = {name: np.mean(fields[name], axis=0, dtype=float) for name in names}
    stresses = {
        a + b: np.mean((fields[a] - means[a]) * (fields[b] - means[b]), axis=0)
        for a, b in itertools.combinations_with_replacement(names, 2)
    }
    stds = {name: std / count**0.5 for name, std in fields.items() if name.endswith("_std")}
    return means | stresses | stds | {"snapshots": count}


CASES: dict[str, type[Case]] = {
    "lamb-oseen": LambOseenCase,
    "convected-eddies": ConvectedEddiesCase,
    "wandering-vortex": WanderingVortexCase,
}
