"""A scan's reconstruction alone, for tests that need many of them or look inside one."""

from dataclasses import dataclass
from types import SimpleNamespace

from uqflow.mri.flow.components import Components
from uqflow.mri.flow.regions import chosen_pixels, regions_by_frame
from uqflow.mri.flow.solved import Solved
from uqflow.mri.flow.velocity import Readout
from uqflow.mri.propagation.frames import _solve


@dataclass(frozen=True)
class Nominal(Solved):
    phases: SimpleNamespace


def solve_nominal(scan, settings, frame, slice_):
    components = Components.of(scan)
    regions = regions_by_frame(scan, slice_, [frame], settings)[frame]
    chosen = chosen_pixels(scan, settings.pixel, "--pixel")

    def readout_of(_, image):
        return Readout.of(image, components.mixing, regions, chosen)

    solved = _solve(scan, settings, frame, slice_, readout_of, None)
    phases = SimpleNamespace(phase=components.phases(solved.reconstruction.image))
    return Nominal(**vars(solved), phases=phases)
