"""The error sources that the engine estimates from the data."""

import math
from dataclasses import replace

from uqflow.piv.pressure.series import Series
from uqflow.uncertainty.source import Source

DISCRETISATION = Source("discretisation", "Discretisation")
CURL = Source("curl", "Excess found by the curl check")
UNDERSTATED_NOISE = replace(CURL, over_frames="new")
SMOOTHING = Source("smoothing", "Smoothing by the prior")
SAMPLING = Source("sampling", "Random sampling error of the means and stresses", "A")
NOISE_IN_STRESSES = Source("noise_in_stresses", "Noise in the normal stresses")
NOISE_BIAS = Source("noise_bias", "Bias from the noise (mean shift)")
COMPRESSIBILITY = Source("compressibility", "Compressibility, if the gas is air")


def noise_source(series: Series) -> Source:
    """The velocity's random error: its noise, or with a prior the posterior's error."""
    settings, estimate = series.settings, series.survey.noise
    label = "Velocity noise" if settings.prior == "none" else "Velocity posterior"
    label += " (linear: an underestimate)" * (settings.method == "linear")
    kind, dof = ("B", math.inf) if estimate is None else ("A", estimate.dof)
    share = lasting_share(series) * settings.steady
    return Source("noise", label, kind, dof, (share,) if share else "new", is_noise=True)  # type: ignore[arg-type]


def lasting_share(series: Series) -> float:
    """The share of a posterior's variance that is smoothed flow, which averaging need not lower.

    A Wiener filter whose prior has the spectrum k⁻ᵐ leaves an error of which d/m is signal, in d
    dimensions. Wendland's C⁴ function has m = d + 5.
    """
    return 0.0 if series.settings.prior == "none" else series.mesh.ndim / (series.mesh.ndim + 5)
