"""Planar PIV recordings with the usual flaws. Particles follow their true paths, one by one."""

from abc import abstractmethod
from typing import Literal

import numpy as np
from pydantic import Field

from uqflow.core.arrays import Array
from uqflow.correlation.measurement import Measurement
from uqflow.simulate.case import Case, Truth
from uqflow.simulate.images.camera import light_of, recorded
from uqflow.simulate.images.flows import Flow, RandomEddies, StuartVortices, carried

PIXEL_SIZE, PULSE_SEPARATION, TIME_BETWEEN_PAIRS, DENSITY = 5e-5, 1e-4, 0.1, 998.0
_PEAK = 1500  # counts, of a particle of the mean size in the middle of the sheet
_SIZE_SCATTER = 0.15
# Depths are in units of the sheet's thickness at e⁻². Particles are seeded this far to each side.
_DEPTH = 1.5
_SPEED = PIXEL_SIZE / PULSE_SEPARATION


class ImageCase(Case):
    """What the recordings share. The flaws lie in a disc, which ``/truth/flaw_zone`` marks."""

    size: int = Field(256, ge=32, le=4096, description="Pixels along each side.")
    pairs: int = Field(4, ge=1, description="Image pairs.")
    pairing: Literal["pairs", "sequence"] = Field(
        "pairs", description="New particles for each pair, or one run of images."
    )
    displacement: float = Field(4.0, ge=0, le=64, description="Of the stream, in px.")
    ppp: float = Field(0.04, gt=0, le=0.3, description="Particles per pixel within the sheet.")
    diameter: float = Field(2.5, ge=0.5, le=10, description="Of a particle image (e⁻²), in px.")
    fill_factor: float = Field(1.0, ge=0.1, le=1, description="Live share of a pixel's area.")
    noise: float = Field(0.015, ge=0, description="Read noise over a particle's peak.")
    out_of_plane: float = Field(
        0.0, ge=0, le=1, description="Flaw: motion across the sheet, over its thickness."
    )
    thinning: float = Field(0.0, ge=0, le=1, description="Flaw: share of the particles missing.")
    glare: float = Field(0.0, ge=0, description="Flaw: a static speckle, over a particle's peak.")

    @abstractmethod
    def flow(self) -> Flow: ...

    def simulate(self) -> tuple[Measurement, Truth]:
        rng, flow = np.random.default_rng(self.seed), self.flow()
        pixels = np.array(np.meshgrid(*[np.arange(self.size, dtype=float)] * 2))
        glare = self._speckle(rng) if self.glare else 0.0
        runs, length = (self.pairs, 2) if self.pairing == "pairs" else (1, self.pairs + 1)
        images = [
            recorded(light + glare, self.noise * _PEAK, rng)
            for _ in range(runs)
            for light in self._run(flow, length, rng)
        ]
        measurement = Measurement(
            images=np.array(images),
            pixel_size=PIXEL_SIZE,
            pulse_separation=PULSE_SEPARATION,
            dt=TIME_BETWEEN_PAIRS if self.pairing == "pairs" else PULSE_SEPARATION,
            pairing=self.pairing,
            density=DENSITY,
        )
        u, v = (_SPEED * flow.velocity(pixels)).astype(np.float32)
        axis = PIXEL_SIZE * np.arange(self.size)
        truth = {"pixel_x": (axis, "m"), "pixel_y": (axis, "m")}
        truth |= {"u": (u, "m s-1"), "v": (v, "m s-1")}
        truth["flaw_zone"] = ((self._flaw(pixels) > 0.5).astype(np.uint8), "1")
        if isinstance(flow, StuartVortices):
            truth["pressure"] = (DENSITY * _SPEED**2 * flow.pressure(pixels), "Pa")
        return measurement, truth

    def _flaw(self, points: Array) -> Array:
        """1 in the disc and 0 outside, with a soft rim."""
        distance = np.hypot(points[0] / self.size - 0.4, points[1] / self.size - 0.62)
        return np.asarray(np.clip((0.2 - distance) / 0.04 + 0.5, 0, 1))

    def _run(self, flow: Flow, length: int, rng: np.random.Generator) -> list[Array]:
        """The light of one set of particles at ``length`` successive pulses."""
        margin = 8 + 2 * self.displacement * (length - 1)
        count = round(2 * _DEPTH * self.ppp * (self.size + 2 * margin) ** 2)
        points = rng.uniform(-margin, self.size + margin, (2, count))
        depth = rng.uniform(-_DEPTH, _DEPTH, count)
        sizes = np.exp(_SIZE_SCATTER * rng.standard_normal(count))
        chance = rng.random(count)
        lights = []
        for pulse in range(length):
            if pulse:
                depth = (depth + self.out_of_plane * self._flaw(points) + _DEPTH) % (2 * _DEPTH)
                depth, points = depth - _DEPTH, carried(flow, points, 1.0)
            else:
                present = chance >= self.thinning * self._flaw(points)
            lit = present & (np.abs(depth) < 0.8)
            peaks = _PEAK * sizes[lit] ** 2 * np.exp(-8 * depth[lit] ** 2)
            diameters = self.diameter * np.sqrt(sizes[lit])
            lights.append(
                light_of(self.size, points[:, lit], peaks, diameters, self.fill_factor**0.5)
            )
        return lights

    def _speckle(self, rng: np.random.Generator) -> Array:
        points = rng.uniform(0, self.size, (2, self.size**2 // 8))
        peaks = self.glare * _PEAK * self._flaw(points) * rng.exponential(0.5, points.shape[1])
        return light_of(self.size, points, peaks, np.full(len(peaks), 3.0), 1.0)


class ShearLayerImages(ImageCase):
    """Particle images of Stuart's vortices in water: a steady shear layer with a known pressure."""

    thickness: float = Field(24.0, ge=2, description="Half the layer's thickness, in px.")

    def flow(self) -> Flow:
        return StuartVortices(self.displacement, self.thickness, self.size / 2)


class TurbulenceImages(ImageCase):
    """Particle images of frozen eddies in a stream, down to sizes that the windows smooth."""

    intensity: float = Field(0.8, ge=0, description="RMS of one component of the eddies, in px.")
    smallest_eddy: float = Field(24.0, ge=4, description="Shortest wavelength, in px.")

    def flow(self) -> Flow:
        stream = (0.96 * self.displacement, 0.28 * self.displacement)
        longest = max(self.size, self.smallest_eddy)
        return RandomEddies(stream, self.intensity, self.smallest_eddy, longest, self.seed)


CASES = {"piv-images": ShearLayerImages, "piv-images-turbulence": TurbulenceImages}
