"""A gated scan across an artery in static tissue, as k-space or as a scanner's images."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.settings import comma_separated, si
from uqflow.mri.measurement import Measurement
from uqflow.simulate.case import Truth
from uqflow.simulate.mri.pipe import PipeScan

_SYSTOLE, _REFLUX = 0.35, 0.3
"""The shares of the cycle that the forward and the backward flow take. The rest has none."""
_BODY = (0.38, 0.45)
"""The tissue's half-axes along y and x, in fields of view."""
_WAVES = 12


class CineScan(PipeScan):
    """A cardiac MRI cine across an artery, with static tissue and a background phase."""

    shape: Annotated[tuple[Annotated[int, Field(ge=4)], ...], comma_separated] = Field(
        (96, 96),
        min_length=2,
        max_length=3,
        description="Image size. Default: 96,96",
        json_schema_extra={"metavar": "[Z,]Y,X"},
    )
    pixel_size: Annotated[float, si("m")] = Field(1.8e-3, gt=0, description="Pixel edge.")
    diameter: float = Field(
        0.15, gt=0, lt=1, description="The artery's share of the field of view."
    )
    frames: int = Field(20, ge=1, description="Frames over the cycle.")
    period: Annotated[float, si("s")] = Field(0.9, gt=0, description="Length of the cycle.")
    pulsation: float = Field(1.0, ge=0, le=1, description="The share of the flow that pulses.")
    backflow: float = Field(0.15, ge=0, description="Peak backward over peak forward velocity.")
    tissue: float = Field(0.4, ge=0, description="Signal of the static tissue over the blood's.")
    background: float = Field(
        0.04, ge=0, description="RMS of a random smooth background phase, in radians."
    )
    background_length: float = Field(
        0.3, gt=0, description="Its correlation length, in fields of view."
    )
    scheme: Literal["simple", "balanced"] = Field(
        "simple", description="Velocity encoding. balanced needs 3 components."
    )
    images: bool = Field(False, description="Store magnitude and phase images, and no k-space.")
    resolution: float = Field(
        1.0, gt=0, le=1, description="Images: the measured share of each k-axis; the rest is zeros."
    )

    def simulate(self) -> tuple[Measurement, Truth]:
        if self.components == 0 or (self.scheme == "balanced" and self.components != 3):
            raise InputError("A cine needs 1 to 3 --components, and a balanced one 3.")
        if self.images and (self.coils > 1 or self.sampling < 1 or self.scheme != "simple"):
            raise InputError("--images are simulated for one coil, fully sampled, simply encoded.")
        scan, truth = super().simulate()
        scan = replace(
            scan,
            period=self.period if self.frames > 1 else None,
            directions=("x", "y", "z")[-self.components :],
            scheme=self.scheme,
        )
        return self._as_images(scan) if self.images else scan, truth | self._of_the_cycle(truth)

    def _waveform(self, frame: int) -> float:
        """A half sine forward, which peaks at the first frame if there is only one, and a smaller
        one back."""
        time = frame / self.frames if self.frames > 1 else _SYSTOLE / 2
        pulse = np.sin(np.pi * min(time / _SYSTOLE, 1))
        pulse -= self.backflow * np.sin(np.pi * np.clip((time - _SYSTOLE) / _REFLUX, 0, 1))
        return float(1 + self.pulsation * (pulse.round(12) - 1))

    def _density(self, y: Array, x: Array, radius: Array) -> Array:
        body = np.hypot(y / _BODY[0], x / _BODY[1]) * self.diameter / 2 < 1
        return np.where(radius < 1, 1.0, self.tissue * body)

    @cached_property
    def _waves(self) -> tuple[Array, Array]:
        """Each component's wave vectors ``(2, component, wave)`` per field of view, and phases."""
        rng, size = np.random.default_rng([self.seed, 1]), (self.components, _WAVES)
        return rng.normal(size=(2, *size)) / self.background_length, rng.uniform(0, 2 * np.pi, size)

    def _background(self, y: Array, x: Array) -> Array:
        """A sum of plane waves of random direction and length, which no polynomial matches."""
        (along_y, along_x), start = self._waves
        rows = np.exp(1j * (start[:, None] + y * self.diameter / 2 * along_y[:, None]))
        columns = np.exp(1j * along_x[..., None] * x * self.diameter / 2)
        waves = (rows @ columns).real * (2 / _WAVES) ** 0.5
        return super()._background(y, x) + self.background * waves

    def _encoded(self, phases: Array) -> Array:
        if self.scheme == "simple":
            return super()._encoded(phases)
        x, y, z = phases / 2
        return np.stack([-x - y - z, x + y - z, x - y + z, -x + y + z])

    def _as_images(self, scan: Measurement) -> Measurement:
        """One magnitude and the phase differences, interpolated by zero filling."""
        space = tuple(range(-len(self.shape), 0))
        rows, columns = (
            np.abs(np.arange(n) - n // 2) <= self.resolution * n / 2 for n in self.shape[-2:]
        )
        kspace = np.fft.ifftshift(scan.kspace * np.outer(rows, columns), space)
        images = np.fft.fftshift(np.fft.ifftn(kspace, axes=space, norm="ortho"), space)
        axis = scan.axes.index("encoding")
        turn = np.exp(-1j * np.angle(images.take([0], axis)))
        images = np.abs(images).mean(axis, keepdims=True) * np.exp(1j * np.angle(images * turn))
        unknown = {"kspace": None, "noise": None, "noise_std": None}
        return replace(scan, image=images.astype(np.complex64), **unknown)  # type: ignore[arg-type]

    def _of_the_cycle(self, truth: Truth) -> Truth:
        if self.frames == 1:
            return {}
        flow, step = truth["flow_rate"][0], self.period / self.frames
        ahead = np.sign(flow.sum()) * flow
        forward, backward = np.maximum(ahead, 0).sum() * step, np.maximum(-ahead, 0).sum() * step
        axial = np.array([self._velocity(frame, 1)[-1] for frame in range(self.frames)])
        return {
            "stroke_volume": (np.array(flow.sum() * step), "m3"),
            "forward_volume": (np.array(forward), "m3"),
            "backward_volume": (np.array(backward), "m3"),
            "regurgitant_fraction": (np.array(backward / forward if forward else 0.0), "1"),
            "peak_flow_rate": (np.array(flow[np.abs(flow).argmax()]), "m3 s-1"),
            "peak_velocity": (np.array(axial.flat[np.abs(axial).argmax()]), "m s-1"),
        }
