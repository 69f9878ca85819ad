"""The summary's measurands by name: the cycle's, the means over frames, and each frame's."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.measurement import Measurement
from uqflow.mri.quantities.agreement import flow_difference
from uqflow.mri.quantities.budget import region_curves
from uqflow.mri.quantities.curve import RegionCurve
from uqflow.mri.quantities.cycle import cycle_measurands, durations
from uqflow.mri.quantities.readings import Slice
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.measurand import Measurand

_MOST_COMPARED = 5
"""Up to this many regions, every pair is compared without being asked."""


@dataclass(frozen=True)
class Difference:
    """Two regions' flow rates compared. ``expected`` is whether the user said that they agree."""

    slice: int
    labels: tuple[int, int]
    measurand: Measurand
    expected: bool

    @property
    def agrees(self) -> bool:
        """Whether zero is plausible, once the known offsets are allowed for."""
        return self.measurand.interval[0] <= 0 <= self.measurand.interval[1]


@dataclass
class Quantities:
    """Everything scalar about a scan, gathered slice by slice.

    ``by_frame`` pairs each curve with its measurand in every frame. ``cycles`` is by slice and
    label.
    """

    scan: Measurement
    settings: MriSettings
    by_frame: list[tuple[RegionCurve, list[Measurand]]] = field(default_factory=list)
    cycles: dict[tuple[int, int], dict[str, Measurand]] = field(default_factory=dict)
    differences: list[Difference] = field(default_factory=list)

    @property
    def frames(self) -> range:
        return self.settings.frame_range(self.scan.size("frame"))

    @property
    def spans(self) -> Array | None:
        """Each frame's duration, if the frames under analysis are a whole cycle."""
        times, period = self.scan.times, self.scan.period
        whole = len(self.frames) == self.scan.size("frame") > 1
        return durations(times, period) if whole and period and times is not None else None

    def add(self, slice_: Slice) -> None:
        """Evaluate one slice: each curve in every frame, the cycle of each region that all frames
        hold, and the regions' agreement.
        """
        flows = {}
        for curve in region_curves(slice_, self.settings):
            frames = [curve.in_frame(index, self.settings) for index in range(len(curve.frames))]
            self.by_frame.append((curve, frames))
            if curve.quantity == "flow_rate" and len(frames) == len(self.frames):
                flows[curve.label] = curve
        times, period = self.scan.times, self.scan.period
        if self.spans is not None and times is not None and period:
            for label, flow in flows.items():
                found = cycle_measurands(flow, slice_, times, period, self.settings)
                self.cycles[slice_.number, label] = found
        self.differences += self._compare(flows)

    def _weights(self, curve: RegionCurve) -> Array:
        """Over a cycle each frame counts by its duration, and otherwise all count alike."""
        spans = self.spans
        if spans is None or len(spans) != len(curve.frames):
            spans = np.ones(len(curve.frames))
        return spans / spans.sum()

    def _compare(self, flows: dict[int, RegionCurve]) -> Iterator[Difference]:
        asked = {pair for own in self.settings.same_flow for pair in combinations(sorted(own), 2)}
        for pair in combinations(sorted(flows), 2):
            if pair in asked or (not asked and len(flows) <= _MOST_COMPARED):
                first, second = (flows[label] for label in pair)
                found = flow_difference(first, second, self._weights(first), self.settings)
                yield Difference(first.slice, pair, found, pair in asked)

    def named(self) -> dict[str, Measurand]:
        """All measurands, in the summary's order: the cycles', the means over frames, the
        differences between regions, and each frame's.

        A name has only those of the endings ``_component_N``, ``_region_N``, ``_slice_N`` and
        ``_frame_N`` that tell it from the others.
        """
        several_regions = len({curve.label for curve, _ in self.by_frame}) > 1

        def place(slice_: int, label: int | None) -> str:
            ending = f"_region_{label}" * (several_regions and label is not None)
            return ending + f"_slice_{slice_}" * (self.scan.size("slice") > 1)

        named = {
            name + place(*key): each
            for key, own in self.cycles.items()
            for name, each in own.items()
        }
        single: dict[str, Measurand] = {}
        order = sorted(self.by_frame, key=lambda entry: _rank(entry[0]))
        for curve, frames in order:
            name = curve.quantity
            if name == "mean_velocity" and self.scan.components > 1:
                name += f"_component_{curve.component + 1}"
            name += place(curve.slice, curve.label)
            if curve.quantity == "flow_rate" and (plain := curve.uncorrected) is not None:
                single[f"plain_{name}"] = plain.mean(self._weights(plain), self.settings)
            if len(self.frames) == 1:
                named[name] = frames[0]
                continue
            named[name] = curve.mean(self._weights(curve), self.settings)
            single |= {
                f"{name}_frame_{n}": each for n, each in zip(curve.frames, frames, strict=True)
            }
        for each in self.differences:
            if each.expected:
                name = "flow_difference_regions_{}_{}".format(*each.labels)
                named[name + place(each.slice, None)] = each.measurand
        return named | single


def _rank(curve: RegionCurve) -> tuple[str, int, int]:
    return curve.quantity, curve.slice, curve.component * (curve.quantity != "flow_rate")
