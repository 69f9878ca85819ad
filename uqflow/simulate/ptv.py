"""Simulated recordings for ``ptv-uq``: the paper's vortex ring, a laminar pipe, and eddies."""

import itertools
from abc import abstractmethod
from collections.abc import Iterator
from itertools import islice
from typing import Annotated, Literal

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from pydantic import Field

from uqflow.compute.blocks import block_rng
from uqflow.core.settings import si
from uqflow.ptv.measurement import Camera, Measurement
from uqflow.simulate.case import Case, Truth
from uqflow.simulate.ptv_camera import BLACK_LEVEL, Floats, Pinhole, expose, read_out, stray_light
from uqflow.simulate.ptv_flows import Eddies, Flow, Pipe, Tracers, VortexRing, acceleration, carry

VIEWS = ((35.0, 0.0), (0.0, 35.0), (-35.0, 0.0), (0.0, -35.0))  # yaw, pitch: a plus
CAMERA_GAINS = (1.0, 0.85, 1.1, 0.9)
PEAK_COUNTS = 200.0
VIEW_SPREAD = 0.08  # of the logarithm of light, between the images of one particle
DEFOCUS = 0.25  # px of blur at a fifth of the image's width behind the plane of focus
_TARGET, _TRACERS, _SENSOR, _PLANES, _RIG, _EDDIES = range(6)


class Recording(Case):
    """What all flows share: the cameras, the seeding and the timing."""

    ppp: float = Field(0.05, gt=0, le=0.3, description="Particles in the volume per image pixel.")
    frames: int = Field(4, ge=1, description="Frames to record.")
    pairing: Literal["sequence", "pairs"] = Field(
        "sequence", description="With pairs, every second frame starts with new particles."
    )
    size: int = Field(256, ge=32, le=4096, description="Edge of the images in pixels.")
    cameras: int = Field(4, ge=2, le=4, description="Cameras, at 35° in a plus.")
    diameter: float = Field(2.6, ge=1, le=30, description="Particle image diameter (e⁻²), in px.")
    size_spread: float = Field(0.05, ge=0, le=0.5, description="Relative spread of that diameter.")
    noise: float = Field(1.0, ge=0, le=20, description="Scales the shot and read noise.")
    target_noise: float = Field(0.03, ge=0, description="Error of the target's dots, in px.")
    knock: float = Field(0.0, ge=0, description="Pixels by which camera 2 moved after calibration.")
    vibration: float = Field(0.0, ge=0, description="Random shift of each image, in px.")
    second_pulse: float = Field(1.0, gt=0, description="Light of odd frames over even ones.")
    displacement: float = Field(3.0, ge=0, description="Largest displacement per frame, in px.")
    streak: float = Field(0.0, ge=0, le=1, description="Exposure time over the time step.")
    astigmatism: float = Field(
        0.0, ge=0, le=3, description="Blur along one oblique direction in each camera, in px (std)."
    )
    outside: float = Field(
        0.0, ge=0, lt=1, description="Share of the lit depth that the stated volume leaves out."
    )
    dimming: float = Field(1.0, ge=1, description="Light in the middle over that at the y faces.")
    glare: float = Field(0.0, ge=0, description="Static glare, over a particle's peak brightness.")
    plane_error: float = Field(0.0, ge=0, description="Std of the target planes' depths, in px.")
    drift: float = Field(0.0, ge=0, description="Pixels by which every camera moved, each its way.")
    brightness_spread: float = Field(0.25, ge=0, le=2, description="Of the particles' log light.")
    size_light: float = Field(0.0, ge=0, le=4, description="Light goes as the size to this power.")
    hidden: float = Field(0.0, ge=0, le=1, description="Share of camera 1's width behind a body.")
    clipping: float = Field(
        0.0, ge=0, description="Counts above black that are taken off, with the rest cut at zero."
    )
    dt: Annotated[float, si("s")] = Field(1e-3, gt=0, description="Time between frames.")

    @property
    @abstractmethod
    def pixel_size(self) -> float:
        """Metres per pixel at the origin."""

    @abstractmethod
    def flow(self) -> Flow: ...

    @property
    def peak_speed(self) -> float:
        return self.displacement * self.pixel_size / self.dt

    def pinhole(self, view: tuple[float, float]) -> Pinhole:
        """The camera at that yaw and pitch in degrees, as it stood for the calibration."""
        distance = 10 * self.size * self.pixel_size
        return Pinhole.aimed(*view, distance, 1 / self.pixel_size, (self.size, self.size))

    def simulate(self) -> tuple[Measurement, Truth]:
        flow, shape = self.flow(), (self.size, self.size)
        tracers = list(islice(self._tracers(flow), self.frames))
        cameras, volume = [], flow.volume * np.array([[1], [1], [1 - self.outside]])
        for index, view in enumerate(VIEWS[: self.cameras]):
            pinhole = self.pinhole(view)
            world, pixel = self._target(pinhole, volume, index)
            pinhole = pinhole.knocked(self.knock if index == 1 else 0.0)
            rng = block_rng(self.seed, _RIG, index)
            if self.drift:
                pinhole = pinhole.drifted(self.drift, rng)
            glare = self.glare * PEAK_COUNTS * stray_light(shape, rng) if self.glare else 0.0
            images = [
                self._image(pinhole, flow, lit, glare, index, frame)
                for frame, lit in enumerate(tracers)
            ]
            cameras.append(Camera(f"cam{index + 1}", np.array(images), world, pixel))
        measurement = Measurement(tuple(cameras), volume, self.dt, self.pairing)
        return measurement, self._truth(flow, tracers)

    def _tracers(self, flow: Flow) -> Iterator[Tracers]:
        rng, count = block_rng(self.seed, _TRACERS), round(self.ppp * self.size**2)
        length, unused = 2 if self.pairing == "pairs" else None, 0
        for snapshot in itertools.count():
            flow = self._next_flow(flow, snapshot)
            for tracers in islice(carry(flow, count, self.dt, rng, unused), length):
                unused = max(unused, int(tracers.identity.max(initial=0)) + 1)
                yield tracers

    def _next_flow(self, flow: Flow, snapshot: int) -> Flow:
        return flow

    def _target(self, pinhole: Pinhole, volume: Floats, camera: int) -> tuple[Floats, Floats]:
        """A plate of 15 × 15 dots, traversed to seven depths."""
        ticks = [
            np.linspace(a, b, count) for (a, b), count in zip(volume, (15, 15, 7), strict=True)
        ]
        world = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 3)
        error = block_rng(self.seed, _TARGET, camera).normal(0, self.target_noise, (len(world), 2))
        offsets = block_rng(self.seed, _PLANES).normal(0, self.plane_error * self.pixel_size, 7)
        true = world + np.outer(offsets[np.searchsorted(ticks[2], world[:, 2])], [0, 0, 1])
        return world, pinhole.project(true) + error

    def _image(
        self,
        pinhole: Pinhole,
        flow: Flow,
        tracers: Tracers,
        glare: Floats | float,
        camera: int,
        frame: int,
    ) -> np.ndarray:
        rng = block_rng(self.seed, _SENSOR, camera, frame)
        brightness, size = np.clip(tracers.traits, -2.5, 2.5).T
        sharp = self.diameter / 4
        blur = DEFOCUS * pinhole.depth(tracers.position) / (0.2 * self.size * self.pixel_size)
        sigma = np.hypot(sharp * np.exp(self.size_spread * size), blur)
        light = PEAK_COUNTS * CAMERA_GAINS[camera] * 2 * np.pi * (sharp**2 + 1 / 12)
        light *= np.exp(
            self.brightness_spread * brightness + rng.normal(0, VIEW_SPREAD, len(sigma))
        )
        light *= np.exp(self.size_light * self.size_spread * size)
        if camera == 0:  # a plate in the middle plane hides what lies behind it
            behind = np.abs(pinhole.project(tracers.position)[:, 0] / self.size - 0.5)
            light *= (behind >= self.hidden / 2) | (pinhole.depth(tracers.position) < 0)
        light *= self.second_pulse ** (frame % 2)
        light /= self.dimming ** ((tracers.position[:, 1] / flow.volume[1, 1]) ** 2)
        shake = rng.normal(0, self.vibration, 2) if self.vibration else 0.0
        # Each particle is drawn as round spots along its path and along the astigmatic blur.
        moments = max(1, int(np.ceil(2 * self.streak * self.displacement)))
        path = self.streak * self.dt * flow.velocity(tracers.position) if moments > 1 else 0.0
        across, shares = hermegauss(1 + 2 * int(np.ceil(4 * self.astigmatism)))
        direction = self.astigmatism * np.array([np.cos(0.6 + camera), np.sin(0.6 + camera)])
        exposure = np.zeros(pinhole.shape) + glare
        for time in (np.arange(moments) + 0.5) / moments - 0.5:
            pixels = pinhole.project(tracers.position + time * path) + shake
            for offset, share in zip(across, shares / shares.sum() / moments, strict=True):
                exposure += expose(pinhole.shape, pixels + offset * direction, share * light, sigma)
        image = read_out(exposure, self.noise, rng)
        cut = round(BLACK_LEVEL + self.clipping) * bool(self.clipping)
        return np.maximum(image, cut) - np.uint16(cut)

    def _truth(self, flow: Flow, tracers: list[Tracers]) -> Truth:
        position = np.concatenate([lit.position for lit in tracers])
        counts = [len(lit.position) for lit in tracers]
        track = np.concatenate([lit.identity for lit in tracers])
        order = np.argsort(track, kind="stable")
        linked = np.diff(track[order]) == 0
        start, end = order[:-1][linked], order[1:][linked]
        truth: Truth = {
            "particles/frame": (np.repeat(np.arange(len(tracers)), counts), "1"),
            "particles/position": (position, "m"),
            "particles/track": (track, "1"),
            "particles/fit_position": (position, "m"),
            "particles/fit_velocity": (flow.velocity(position), "m s-1"),
            "particles/fit_acceleration": (acceleration(flow, position, self.dt), "m s-2"),
            "vectors/start": (start, "1"),
            "vectors/end": (end, "1"),
            "vectors/velocity": ((position[end] - position[start]) / self.dt, "m s-1"),
            "pixel_size": (np.array(self.pixel_size), "m"),
        }
        if self.pairing == "pairs":  # nothing is fitted, and the flow may differ between pairs
            truth = {name: value for name, value in truth.items() if "/fit_" not in name}
        for axis, value in zip("xyz", flow.mean_velocity(), strict=True):
            truth[f"mean_velocity_{axis}"] = (np.array(value), "m s-1")
        return truth


class VortexRingRecording(Recording):
    """A vortex ring in 42 × 42 × 24 mm, filmed by four cameras at 35° in a plus."""

    @property
    def pixel_size(self) -> float:
        return 0.046 / self.size

    def flow(self) -> Flow:
        volume = np.array([[-21.0, 21.0], [-21.0, 21.0], [-12.0, 12.0]]) * 1e-3
        return VortexRing(volume, self.peak_speed, radius=0.011, core=0.005)


class PipeRecording(Recording):
    """Laminar flow in 9 mm of a pipe of 6.35 mm bore, filmed by four cameras at 35° in a plus."""

    ppp: float = Field(0.01, gt=0, le=0.3, description="Particles in the volume per image pixel.")

    @property
    def pixel_size(self) -> float:
        return 0.0114 / self.size

    def flow(self) -> Flow:
        volume = np.array([[-4.5, 4.5], [-3.25, 3.25], [-3.25, 3.25]]) * 1e-3
        return Pipe(volume, self.peak_speed, radius=3.175e-3)


class EddiesRecording(Recording):
    """Random eddies in a stream along x, in 38 × 38 × 20 mm, filmed by four cameras at 35°.

    The eddies stand still in a sequence. In double frames, each pair has new ones.
    """

    ppp: float = Field(0.02, gt=0, le=0.3, description="Particles in the volume per image pixel.")
    displacement: float = Field(2.0, ge=0, description="The stream's step per frame, in px.")
    fluctuation: float = Field(1.0, ge=0, description="RMS of a component's step, in px.")
    eddy_size: float = Field(120.0, gt=0, description="Longest wavelength, in px.")

    @property
    def pixel_size(self) -> float:
        return 0.046 / self.size

    def flow(self, snapshot: int = 0) -> Flow:
        volume = np.array([[-19.0, 19.0], [-19.0, 19.0], [-10.0, 10.0]]) * 1e-3
        rms, rng = (
            self.fluctuation * self.pixel_size / self.dt,
            block_rng(self.seed, _EDDIES, snapshot),
        )
        stream = np.array([self.peak_speed, 0.0, 0.0])
        return Eddies.random(volume, stream, rms, self.eddy_size * self.pixel_size, rng)

    def _next_flow(self, flow: Flow, snapshot: int) -> Flow:
        return self.flow(snapshot)


CASES: dict[str, type[Case]] = {
    "vortex-ring": VortexRingRecording,
    "ptv-pipe": PipeRecording,
    "ptv-eddies": EddiesRecording,
}
