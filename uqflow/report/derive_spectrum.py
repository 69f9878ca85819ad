"""The report's part on spectra."""

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from uqflow.core.result import Result
from uqflow.report.figures import BLUE, GREY, Picture, Section, new_axes, picture
from uqflow.report.quoting import quantity
from uqflow.report.verdict import Remedies
from uqflow.report.wording import Wording

METHOD = (
    "Power spectral densities were estimated by Welch's method with Hann windows that overlap by "
    "half, and the spectrum of the measurement noise was subtracted."
)
REFERENCES = [
    "Welch PD (1967). The use of fast Fourier transform for the estimation of power spectra. "
    "IEEE Trans. Audio Electroacoust. 15, 70–73."
]
FINDINGS: Wording = {
    "spectrum_components": None,
    "spectrum_segments": ("Segments of each spectrum", ""),
    "frequency_resolution": ("Frequency resolution", "Hz"),
    "peak_frequency": ("Strongest frequency at each probe", "Hz"),
}
REMEDIES: Remedies = {}
_MOST_PROBES = 6


def sections(result: Result) -> list[Section]:
    probes, components = result.lazy("spectrum").shape[:2]
    pictures = [
        _plot(result, p, c) for p in range(min(probes, _MOST_PROBES)) for c in range(components)
    ]
    text = (
        "The band is the coverage interval. Where it reaches the bottom, the flow's spectrum "
        "cannot be told from the noise. A peak is at least as wide as the frequency resolution."
    )
    return [Section("Spectra", text, pictures)]


def _plot(result: Result, probe: int, component: int) -> Picture:
    value, lower, upper, floor = (
        result.lazy(f"spectrum{part}")[probe, component]
        for part in ("", "_lower", "_upper", "_noise_floor")
    )
    frequency, name = result["frequency"], result.findings["spectrum_components"][component]
    if not upper.max() > 0:
        return Picture("", f"At probe {probe + 1}, {name} does not fluctuate.")
    bottom = max(np.abs(upper).min(), floor.min()) / 30 or upper.max() * 1e-12
    axes = new_axes(xscale="log", yscale="log")
    axes.fill_between(frequency, np.maximum(lower, bottom), upper, color=BLUE, alpha=0.2, lw=0)
    axes.plot(
        frequency, np.where(value > 0, value, np.nan), color=BLUE, lw=1, label="Less the noise"
    )
    if floor.any():
        axes.plot(frequency, floor, "--", color=GREY, label="Noise floor")
    axes.set(xlabel="Frequency (Hz)", ylabel=f"Spectral density of {name} (m²/s² per Hz)")
    axes.set_ylim(bottom=bottom)
    for axis in (axes.xaxis, axes.yaxis):  # the default labels are set as mathematics
        axis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if len(frequency) < 100 else (1,)))
    axes.legend(frameon=False)
    place = ", ".join(quantity(each, "m") for each in result["probe_position"][probe])
    return picture(axes, f"Spectrum of {name} at probe {probe + 1} ({place}).")
