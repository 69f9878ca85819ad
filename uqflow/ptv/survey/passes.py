"""A first look at a sample of frames, which settles all that the frames share.

It measures the optics, corrects the calibration and fits the uncertainty model. After it, every
frame is reconstructed on its own, so memory does not grow with the recording.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.core.errors import InputError
from uqflow.ptv.arrays import Floats
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.imaging.frames import Source
from uqflow.ptv.imaging.noise import with_noise
from uqflow.ptv.imaging.optics import Optics
from uqflow.ptv.imaging.spots import LIGHT
from uqflow.ptv.measurement import Measurement
from uqflow.ptv.reconstruction.intersection import solve
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.reconstruction.particles import Rig
from uqflow.ptv.reconstruction.reconstructor import Reconstruction, Reconstructor
from uqflow.ptv.reconstruction.triangulation import Detections, triangulate
from uqflow.ptv.settings import PtvSettings
from uqflow.ptv.survey.alignment import find_shifts, find_swap, swapped_pair
from uqflow.ptv.survey.otf import first_optics, glance, with_spots
from uqflow.ptv.survey.self_calibration import self_calibrate

ENOUGH_PARTICLES = 12_000
MOST_FRAMES = 24
GLANCES = 3
FIRST_ROUNDS = 8  # of IPR, while the optics are still rough
OPTICS_PASSES = 3
SAME_OPTICS = 0.02
SETTLED = 0.1  # px; a smaller correction changes no match
TOLERANCES = (0.8, 2.0)  # px
BYTES_PER_PIXEL = 24


@dataclass
class Survey:
    """The sampled frames, their latest reconstructions, and the rig as known so far."""

    measurement: Measurement
    settings: PtvSettings
    runner: Runner
    target: Cameras
    warn: Callable[[str], None]
    sources: list[Source] = field(init=False)
    rig: Rig = field(init=False)
    frames: dict[int, Reconstruction] = field(init=False)
    detections: list[Detections] = field(init=False)
    _density: float = field(init=False)

    def run(self, sources: list[Source], chosen: range) -> None:
        """Self-calibrate on triangulated spots, which is cheap, and last on the final particles."""
        self.sources = sources
        optics = self._glance(chosen)
        self.rig = Rig(self.target, optics, self.settings.threshold, TOLERANCES[0])
        self._detect(chosen)
        passes = self.settings.self_calibration
        self._triangulate()
        if len(self.target) == 2:
            self._refuse_swap(swapped_pair(self.rig, self.detections))
        if not self._plainly_aligned() and self._align():
            self._triangulate()
        self._correct_and_match(passes - 1)
        self._reconstruct("Measuring the optics", min(FIRST_ROUNDS, self.settings.ipr_rounds))
        self._settle_optics()
        if passes and self._self_calibrate() == np.inf:
            self.warn(
                "Too few particles are seen by all cameras for self-calibration, so the target's "
                "calibration is used as it is. Give more frames."
            )

    def _settle_optics(self) -> None:
        """Light that IPR cannot explain counts as noise, which keeps ghosts down.

        Where there is so much that this drowns half the particles, the spots' own noise stands.
        """
        first, noise, count = self.frames, self.rig.optics.noise, len(self.pooled())
        drowned = False
        for _ in range(OPTICS_PASSES):
            change = self._measure_optics(noise=not drowned)
            if change < SAME_OPTICS + self.rig.optics.size_spread / 4 and self._converged:
                break
            self._reconstruct("Sampling the disparity", self.settings.ipr_rounds)
            if not drowned and (drowned := len(self.pooled()) < count / 2):
                self.frames = first
                self.rig = replace(self.rig, optics=replace(self.rig.optics, noise=noise))
                self._reconstruct("Sampling the disparity", self.settings.ipr_rounds)

    @property
    def _converged(self) -> bool:
        return all(frame.converged for frame in self.frames.values())

    def _correct_and_match(self, passes: int) -> None:
        for _ in range(passes):
            if not SETTLED < self._self_calibrate() < np.inf:
                break
            self._triangulate()
        self._measure_optics()

    @property
    def method(self) -> str:
        return self.settings.recon if self.measurement.particles is None else "given"

    @property
    def memory(self) -> int:
        """The peak bytes of one frame's reconstruction."""
        shapes = self.target.shapes
        return int(BYTES_PER_PIXEL * len(shapes) * np.prod(shapes.max(axis=0)))

    def reconstructor(self, method: str | None = None, rounds: int | None = None) -> Reconstructor:
        rounds = rounds or self.settings.ipr_rounds
        return Reconstructor(
            self.sources, self.rig, method or self.method, rounds, self.measurement.particles
        )

    def pooled(self) -> Observations:
        """The particles of all sampled frames that two cameras or more see."""
        observed = Observations.join([frame.observed for frame in self.frames.values()])
        return observed[observed.used.sum(axis=1) >= 2]

    def _glance(self, chosen: range) -> Optics:
        glances = []
        for source in self.sources:
            found: list[Floats] = []
            for frame in _spread(chosen, self.measurement.pairing)[:MOST_FRAMES]:
                if len(found) < GLANCES and (seen := glance(source, frame)) is not None:
                    found.append(seen)
            if not found:
                raise InputError(
                    f"Camera {source.camera.name} shows no particles: its images are empty, "
                    "saturated, masked or only noise. Check the images and --frames."
                )
            glances.append(sorted(found, key=lambda seen: seen[2])[len(found) // 2])
        self.sources = [
            replace(source, usual_glow=float(seen[3]))
            for source, seen in zip(self.sources, glances, strict=True)
        ]
        return first_optics(np.array(glances), self.settings.diameter)

    def _detect(self, chosen: range) -> None:
        """Fit spots in more and more frames, until they hold enough particles."""
        queue = _spread(chosen, self.measurement.pairing)
        self.frames, wanted = {}, 2
        while queue and len(self.frames) < wanted:
            count = wanted - len(self.frames)
            batch, queue = queue[:count], queue[count:]
            found = self._visit(
                "Finding particle images", self.reconstructor("spots"), dict.fromkeys(batch)
            )
            self.frames |= {index: frame for index, frame in found.items() if _spots(frame)}
            if self.frames:
                each = np.mean([_spots(frame) for frame in self.frames.values()])
                wanted = min(2 * int(np.ceil(ENOUGH_PARTICLES / each / 2)), MOST_FRAMES)
        if not self.frames:
            raise InputError(
                "No frame shows particles in every camera; check the images and --frames."
            )
        self.detections = [frame.detections for frame in self.frames.values() if frame.detections]
        spots = [
            np.concatenate(own) for own in zip(*(d.spots for d in self.detections), strict=True)
        ]
        optics = replace(
            self.rig.optics, light=np.array([np.median(own[:, LIGHT]) for own in spots])
        )
        self._density = np.mean(
            [len(own) for own in spots] / self.target.shapes.prod(axis=1)
        ) / len(self.frames)
        tolerance = self.settings.tolerance or _affordable_tolerance(self.target, self._density)
        self.rig = replace(self.rig, optics=optics, tolerance=tolerance)

    def _plainly_aligned(self) -> bool:
        """Whether most spots of every camera found a match, where few would by chance."""
        spots = np.sum([[len(own) for own in frame.spots] for frame in self.detections], axis=0)
        matched = np.min(self.pooled().used.sum(axis=0) / spots)
        return matched > 0.7 and _chance(self.target, self._density, self.rig.tolerance) < 0.1

    def _align(self) -> bool:
        """Shift the cameras onto each other if they need it, and say whether they did."""
        shifts = find_shifts(self.rig, self.detections)
        lost = [
            name
            for name, shift in zip(self.target.names, shifts, strict=True)
            if np.isnan(shift[0])
        ]
        if lost:
            self._refuse_swap(find_swap(self.rig, self.detections))
            who = "the cameras" if len(lost) == len(shifts) else f"camera {', '.join(lost)}"
            self.warn(
                f"The particle images of {who} match the others no better than by chance, so the "
                "particles may all be ghosts. Look for swapped or unsynchronised cameras, a "
                "mirrored image, a calibration off by more than 10 px, or a wrong volume."
            )
        elif np.abs(shifts).max() > 0.4:
            if self.settings.self_calibration:
                self.rig = replace(self.rig, cameras=self.target.shifted(shifts))
                return True
            else:
                self.warn(
                    f"The cameras disagree by about {np.abs(shifts).max():.1f} px, which loses "
                    "particles and makes ghosts. Turn --self-calibration on."
                )

        return False

    @staticmethod
    def _refuse_swap(swap: tuple[str, str] | None) -> None:
        if swap:
            raise InputError(
                f"Cameras {swap[0]} and {swap[1]} are swapped: the images of each fit the "
                "other's calibration. Exchange their images, or their target points."
            )

    def _triangulate(self) -> None:
        work = partial(_triangulate_block, self.rig, self.detections)
        found = self.runner.map("Matching", work, len(self.frames), memory=self.memory)
        self.frames = {
            index: replace(frame, observed=observed)
            for (index, frame), observed in zip(self.frames.items(), list(found), strict=True)
        }

    def _reconstruct(self, stage: str, rounds: int) -> None:
        self.frames = self._visit(stage, self.reconstructor(rounds=rounds), dict(self.frames))

    def _visit(
        self, stage: str, reconstructor: Reconstructor, earlier: dict[int, Reconstruction | None]
    ) -> dict[int, Reconstruction]:
        work = partial(_survey_block, reconstructor, list(earlier.items()))
        found = list(self.runner.map(stage, work, len(earlier), memory=self.memory))
        return dict(zip(earlier, found, strict=True))

    def _self_calibrate(self) -> float:
        """One pass. Returns the RMS correction in pixels, or infinity if none could be made."""
        before = self.rig.cameras
        after = self_calibrate(self.target, before, self.pooled())
        if after is None:
            return np.inf
        self.rig = replace(self.rig, cameras=after)
        for index, frame in self.frames.items():
            if self.method != "given":
                position = solve(after, frame.observed, frame.observed.fit_covariance).position
                self.frames[index] = replace(
                    frame, observed=replace(frame.observed, position=position)
                )
        grid = before.lattice(4)
        return float(np.sqrt(np.mean((after.project(grid) - before.project(grid)) ** 2)))

    def _measure_optics(self, noise: bool = True) -> float:
        """Fit the optics again, and return how much they changed.

        The change is the largest of three: that of the log width, that of its spread, and a
        twentieth of that of the log noise variance.
        """
        old = self.rig.optics
        new = with_spots(old, self.rig.cameras, self.pooled())
        if noise:
            samples = [frame.noise for frame in self.frames.values() if frame.noise is not None]
            new = with_noise(new, samples)
        self.rig = replace(self.rig, optics=new)
        return max(
            float(np.abs(new.log_sigma - old.log_sigma)[..., 0].max()),
            abs(new.size_spread - old.size_spread),
            float(np.abs(np.log(new.noise[:, 0] / old.noise[:, 0])).max()) / 20,
        )


def _survey_block(
    reconstructor: Reconstructor, frames: list[tuple[int, Reconstruction | None]], block: int
) -> Reconstruction:
    return reconstructor(*frames[block], survey=True)


def _triangulate_block(rig: Rig, detections: list[Detections], block: int) -> Observations:
    return triangulate(rig, detections[block])


def _spots(frame: Reconstruction) -> int:
    return min(map(len, frame.detections.spots)) if frame.detections else 0


def _spread(chosen: range, pairing: str) -> list[int]:
    """Pairs of successive frames, in an order of which every beginning spans the recording."""
    first = chosen.start - (chosen.start % 2 if pairing == "pairs" else 0)
    starts = range(first, chosen.stop, 2)
    golden = (np.arange(20 * MOST_FRAMES) * (np.sqrt(5) - 1) / 2) % 1
    picks = dict.fromkeys((golden * len(starts)).astype(int).tolist())
    return [
        frame for pick in picks for frame in (starts[pick], starts[pick] + 1) if frame in chosen
    ]


def _chance(cameras: Cameras, density: float, tolerance: float) -> float:
    """About how many wrong matches a ray meets, among ``density`` spots per pixel."""
    line = float(np.linalg.norm(cameras.half_size)) / cameras.pixel_size
    return (
        3 * tolerance * line * density * (5 * tolerance**2 * density) ** (min(len(cameras), 4) - 2)
    )


def _affordable_tolerance(cameras: Cameras, density: float) -> float:
    """The widest tolerance at which a ray has no more than a 5% chance of a wrong match."""
    tolerances = np.linspace(*TOLERANCES, 13).round(1).tolist()
    return max(
        (t for t in tolerances if _chance(cameras, density, t) <= 0.05), default=TOLERANCES[0]
    )
