"""Where a slice's frames come from: k-space that is reconstructed, or a scanner's images."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from uqflow.compute.blocks import Runner
from uqflow.core.arrays import Array
from uqflow.mri.corrections import ghosts
from uqflow.mri.corrections.average import TimeAverage
from uqflow.mri.corrections.background import Background, flow_off_background
from uqflow.mri.flow.components import Components
from uqflow.mri.flow.correlation import Correlation
from uqflow.mri.flow.masks import marked_flow
from uqflow.mri.flow.regions import Region, chosen_pixels
from uqflow.mri.flow.velocity import OutputFunctionals
from uqflow.mri.images.frames import image_frames, measure_noise, read_image
from uqflow.mri.measurement import Measurement
from uqflow.mri.propagation.frames import MeasuredFrame, image_of, reconstruct_frames
from uqflow.mri.settings import MriSettings


@dataclass(frozen=True)
class FrameSupply:
    """One scan, ready to give its frames, whether it holds k-space or images.

    The later stages see the same frames either way. ``pattern``, centred ``(kz, ky, kx)``, leaves
    out further samples of k-space, as a sweep does.
    """

    scan: Measurement
    settings: MriSettings
    runner: Runner
    pattern: Array | None = None

    @property
    def frame_numbers(self) -> range:
        return self.settings.frame_range(self.scan.size("frame"))

    def image(self, slice_: int, frame: int) -> Array:
        """One image ``(encoding, z, y, x)`` without its uncertainty, on any scale."""
        if self.scan.image is not None:
            return read_image(self.scan, slice_, frame)
        return self.runner.once(
            "Preview", partial(image_of, self.scan, self.settings, slice_, frame)
        )

    def frames(
        self, slice_: int, regions: dict[int, list[Region]]
    ) -> tuple[Iterator[MeasuredFrame], Correlation]:
        """One slice's frames in order, and how their noise is correlated.

        Each frame has the uncertainties of its maps, and the covariance of the mean phases over its
        ``regions``, which are given by frame. K-space is reconstructed as the frames are asked for,
        and its noise counts as uncorrelated.
        """
        scan, settings, numbers = self.scan, self.settings, self.frame_numbers
        chosen = chosen_pixels(scan, settings.pixel, "--pixel")
        outputs_of = partial(_outputs, Components.of(scan).mixing, regions, chosen)
        if scan.image is not None:
            noise = measure_noise(scan, settings, slice_, numbers, self.runner)
            frames = image_frames(scan, slice_, numbers, outputs_of, noise)
            return self._without_ghosts(frames, slice_), noise.correlation
        arguments = (slice_, numbers, outputs_of, self.runner, self.pattern)
        return self._without_ghosts(
            reconstruct_frames(scan, settings, *arguments), slice_
        ), Correlation()

    def _without_ghosts(
        self, frames: Iterator[MeasuredFrame], slice_: int
    ) -> Iterator[MeasuredFrame]:
        """A 2-D cine's frames are held together for this; any others pass one at a time."""
        scan, numbers = self.scan, self.frame_numbers
        is_cine = ghosts.FEWEST_FRAMES <= len(numbers) <= ghosts.MOST_FRAMES and scan.volume[0] == 1
        if (
            is_cine
            and not self.settings.steady
            and (vessels := marked_flow(scan, slice_, numbers)[0]).any()
        ):
            return iter(ghosts.without_ghosts(list(frames), Components.of(scan), vessels))
        return frames if scan.period is None else map(ghosts.unexamined, frames)

    def flow_off_background(self, slice_: int) -> Background | None:
        """The background phase that the scan's flow-off reference shows, if it has one."""
        if (reference := self.scan.flow_off) is None:
            return None
        plain = {"frames": ":", "pixel": [], "method": "linear", "undersampling_error": False}
        source = FrameSupply(reference, self.settings.model_copy(update=plain), self.runner)
        frames, correlation = source.frames(slice_, {n: [] for n in source.frame_numbers})
        average = TimeAverage.of(reference, slice_)
        for frame in frames:
            average.add(frame)
        return flow_off_background(reference, average, correlation)


def _outputs(
    mixing: Array, regions: dict[int, list[Region]], chosen: Array, frame: int, image: Array
) -> OutputFunctionals:
    return OutputFunctionals.of(image, mixing, regions.get(frame, []), chosen)
