"""One place to which every stage hands its outcome: fields, findings and warnings."""

from dataclasses import dataclass, replace
from typing import Any, Self

from uqflow.core.arrays import Array
from uqflow.core.plausible import warn_if_implausible
from uqflow.core.result import Result
from uqflow.mri.corrections.background import Background
from uqflow.mri.corrections.frames import Corrected
from uqflow.mri.flow.correlation import Correlation
from uqflow.mri.flow.regions import Region
from uqflow.mri.measurement import Measurement
from uqflow.mri.propagation.frames import MeasuredFrame
from uqflow.mri.quantities.maps import map_variances
from uqflow.mri.quantities.measurands import Quantities
from uqflow.mri.results.diagnostics import FrameWarnings, warnings_of_frame, warnings_of_run
from uqflow.mri.results.error_sources import ErrorSources
from uqflow.mri.results.findings import Findings
from uqflow.mri.results.output import Output
from uqflow.mri.results.sweep import compare_with_full_scan
from uqflow.mri.settings import MriSettings


@dataclass(frozen=True)
class Record:
    """The result in the making. A sweep has a record of its own fields, and shares the rest."""

    output: Output
    errors: ErrorSources
    findings: Findings
    warnings: FrameWarnings

    @classmethod
    def of(cls, result: Result, scan: Measurement, settings: MriSettings) -> Self:
        values = {
            "frame": settings.frame_range(scan.size("frame")),
            "slice": range(scan.size("slice")),
        }
        outer = {axis: list(values[axis]) for axis in values if axis in scan.axes}
        output = Output(result, scan, settings, outer)
        return cls(output, ErrorSources(output), Findings(scan), FrameWarnings())

    def of_sweep(self) -> Self:
        full = self.output
        outer = {"percent": sorted(set(full.settings.sweep)), **full.outer}
        return replace(self, output=Output(full.result, full.scan, full.settings, outer, "sweep/"))

    def move_to(self, **place: Any) -> None:
        """What follows belongs to this ``slice``, or this ``percent`` of a sweep."""
        self.output.at |= place

    def measured(self, frame: MeasuredFrame, phase: Array, regions: list[Region]) -> None:
        self.output.write_measured(frame, phase, len(regions))
        self.errors.note_sources(frame)
        if not self.output.prefix:
            self.errors.add_measured(frame, regions)
        self.findings.add_measured(frame)
        self.warnings.add(frame.warnings, frame=frame.frame, **self.output.at)

    def background(
        self, background: Background, correlation: Correlation, regions: list[Region]
    ) -> None:
        self.output.write_planes(regions)
        self.output.write_background(background)
        if not self.output.prefix:
            self.errors.add_slice(background, correlation)
        self.findings.add_background(background, regions)
        self.warnings.add(background.warnings, **self.output.at)

    def corrected(
        self,
        corrected: Corrected,
        background: Background,
        regions: list[Region],
        lumen: Array | None,
    ) -> None:
        output = self.output
        variances = map_variances(
            corrected, self.errors.of_frames, background, lumen, output.components, output.settings
        )
        output.write_corrected(corrected, background, variances)
        if not output.prefix:
            self.errors.add_corrected(corrected, regions)
            self.findings.add_corrected(corrected, regions, variances)
        warnings = warnings_of_frame(corrected, regions, output.components, output.settings)
        self.warnings.add(warnings, frame=corrected.maps.frame, **output.at)

    def conclude(self, quantities: Quantities, settings: MriSettings) -> Result:
        """The finished result, with the measurands of the ``quantities``, the findings and the
        warnings.

        ``settings`` are those that the user gave. The result records them with what the file and
        the run chose for the rest, so that they repeat the run.
        """
        result, scan = self.output.result, self.output.scan
        result.measurands, result.errors = quantities.named(), self.errors.stored(quantities)
        result.findings = self.findings.summary(quantities)
        if settings.sweep:
            compare_with_full_scan(result)
        result.settings = self.findings.resolved(settings)
        for text, level in warnings_of_run(scan, settings, quantities):
            result.warn(text, level)
        for text in self.findings.idle_weights(settings):
            result.warn(text, "note")
        self.warnings.report(result, len(quantities.frames))
        warn_if_implausible(result, voxel_size=scan.pixel_size, venc=scan.venc, period=scan.period)
        result.gather_warnings()
        return result
