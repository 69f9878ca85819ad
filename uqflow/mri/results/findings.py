"""What the summary says about how a result came to be, and the settings as they were resolved."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.corrections.background import Background
from uqflow.mri.corrections.frames import Corrected
from uqflow.mri.flow.components import Components
from uqflow.mri.flow.regions import Region
from uqflow.mri.flow.velocity import RELIABLE_SNR
from uqflow.mri.measurement import Measurement
from uqflow.mri.propagation.frames import MeasuredFrame
from uqflow.mri.quantities.measurands import Quantities
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import field_budget


@dataclass
class Findings:
    """Gathers the summary's findings. Those of single frames are taken from the first that comes;
    the maps' are means over all frames. ``chosen`` holds the settings that each frame resolved."""

    scan: Measurement
    entries: dict[str, Any] = field(default_factory=dict)
    chosen: list[dict[str, Any]] = field(default_factory=list)
    _medians: list[dict[str, float]] = field(default_factory=list)
    _variances: dict[Source, float] = field(default_factory=dict)

    def add_measured(self, frame: MeasuredFrame) -> None:
        if not self.chosen:
            self.entries |= frame.findings
        if frame.choices not in self.chosen:
            self.chosen.append(frame.choices)

    def add_background(self, background: Background, regions: list[Region]) -> None:
        tissue = background.tissue
        self.entries.setdefault("static_pixels", 0 if tissue is None else len(tissue.pixels))
        if self.scan.volume[0] > 1 and regions:
            normals = {f"region_{each.label}": each.normal.round(4).tolist() for each in regions}
            self.entries.setdefault("normals", normals)
        if crossed := [each.through for each in regions if each.through is not None]:
            self.entries.setdefault("flow_component", int(np.abs(crossed[0]).argmax()) + 1)

    def add_corrected(
        self, corrected: Corrected, regions: list[Region], variances: dict[Source, Array]
    ) -> None:
        """Note one frame's median signal and uncertainty, and each source's share of the latter.

        ``variances`` holds each source's variance of phase, in rad². They are read in the
        ``regions`` or, without any, in a sample of the bright pixels.
        """
        snr, shape = corrected.snr.ravel(), corrected.phase.shape
        if regions:
            signal = np.concatenate([region.pixels for region in regions])
        else:
            some = np.arange(0, len(snr), (len(snr) // 20_000) | 1)
            signal = some[snr[some] >= min(RELIABLE_SNR, np.quantile(snr[some], 0.9))]
        place: Any = (slice(None), *np.unravel_index(signal, shape[1:]))
        squares = Components.of(self.scan).per_radian[:, None] ** 2
        parts = {key: np.broadcast_to(v, shape)[place] * squares for key, v in variances.items()}
        whole = np.nan_to_num(sum(parts.values()), nan=np.inf)
        self._medians.append(
            {
                "median_signal_to_noise": float(np.median(snr[signal])),
                "median_velocity_std": float(np.sqrt(np.median(whole))),
            }
        )
        known = np.isfinite(whole) & (whole > 0) & (whole < 1e300)
        for source, part in parts.items():
            share = float(np.sum(part[known] / whole[known]))
            self._variances[source] = self._variances.get(source, 0.0) + share

    def summary(self, quantities: Quantities) -> dict[str, Any]:
        """The ``findings`` of the JSON summary: how the result was made, and its typical signal and
        uncertainty.

        A result without regions gets ``field_budget``, each source's mean share of a pixel's
        variance. One with several gets their ``agreement``.
        """
        scan, entries = self.scan, dict(self.entries)
        for key in self._medians[0]:
            entries[key] = float(np.median([each[key] for each in self._medians]))
        entries |= {
            "directions": None if scan.directions is None else list(scan.directions),
            "mixing": Components.of(scan).mixing.tolist(),
            "period": scan.period,
            "maxwell_terms_removed": scan.maxwell_phase is not None,
            "flow_off_scan_used": scan.flow_off is not None,
        }
        if not quantities.by_frame and any(self._variances.values()):
            entries |= field_budget(self._variances.items())
        if quantities.differences:
            entries["agreement"] = [
                {
                    "regions": list(each.labels),
                    "slice": each.slice,
                    "difference": each.measurand.value,
                    "std": each.measurand.std,
                    "interval": list(each.measurand.interval),
                    "expected": each.expected,
                    "agrees": each.agrees,
                }
                for each in quantities.differences
            ]
        return entries

    def resolved(self, settings: MriSettings) -> dict[str, Any]:
        """The settings with what the file and the run chose for them, such as the reconstruction.

        Where the frames chose differently, a setting stays as given, so that it repeats the run.
        """
        scan, first = self.scan, self.chosen[0]
        update = {name: getattr(scan, name) for name in ("venc", "pixel_size", "directions")}
        update |= {"scheme": scan.scheme, "period": scan.period}
        if scan.directions is None:
            update["flow_component"] = settings.flow_component or scan.components
        agreed = {key: own for key, own in first.items() if all(c[key] == own for c in self.chosen)}
        return settings.model_copy(update=update).model_dump(mode="json") | agreed

    def idle_weights(self, settings: MriSettings) -> Iterator[str]:
        """Warnings for regularisation weights that were given but that no reconstruction used."""
        if all(own.get("recon", "direct") == "direct" for own in self.chosen):
            for name in ("tv", "wavelet", "support"):
                if getattr(settings, f"lambda_{name}"):
                    yield f"--lambda-{name} has no effect on a direct reconstruction; see --recon."
