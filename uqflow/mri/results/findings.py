"""What the summary says about how a result came to be."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.flow.nominal import Nominal
from uqflow.mri.flow.velocity import RELIABLE_SNR
from uqflow.mri.propagation.spread import Spread
from uqflow.mri.settings import MriSettings


def choices(nominal: Nominal, spread: Spread) -> dict[str, Any]:
    """The settings that one image resolves for itself."""
    made = nominal.reconstruction
    return {
        "recon": made.name,
        "samples": spread.points or None,
        "lambda_tv": made.weights.tv,
        "lambda_wavelet": made.weights.wavelet,
        "lambda_support": made.weights.support,
    }


def resolved_settings(settings: MriSettings, chosen: list[dict[str, Any]]) -> dict[str, Any]:
    """The settings with what the run chose for them, such as the reconstruction for ``auto``.

    Where the images chose differently, a setting stays as given, so that it repeats the run.
    """
    first = chosen[0]
    agreed = {key: first[key] for key in first if all(own[key] == first[key] for own in chosen)}
    return settings.model_dump(mode="json") | agreed


def idle_weights(settings: MriSettings, chosen: list[dict[str, Any]]) -> Iterator[str]:
    """Warnings for regularisation weights that were given but that no reconstruction used."""
    if all(own["recon"] == "direct" for own in chosen):
        for name in ("tv", "wavelet", "support"):
            if getattr(settings, f"lambda_{name}"):
                yield f"--lambda-{name} has no effect on a direct reconstruction; see --recon."


def describe_run(nominal: Nominal, spread: Spread, venc: Array) -> dict[str, Any]:
    """Of one image; the summary has the first."""
    noise, made = nominal.scan.noise, nominal.reconstruction
    snr = nominal.phases.snr.ravel()
    signal = np.flatnonzero(snr >= min(RELIABLE_SNR, np.quantile(snr, 0.9)))
    if nominal.regions:
        signal = np.concatenate([region.pixels for region in nominal.regions])
    std = np.sqrt(spread.phase[:, signal]) * venc[:, None] / np.pi
    real, imag = np.sqrt(np.mean(noise.part_stds**2, axis=1))
    findings = {
        "reconstruction": made.name,
        "sampled_share": float(nominal.scan.encoding.sampled.mean()),
        "median_signal_to_noise": float(np.median(snr[signal])),
        "median_velocity_std": float(np.median(np.nan_to_num(std, nan=np.inf))),
        "noise_source": noise.source,
        "noise_std_real": float(real),
        "noise_std_imag": float(imag),
        "points": spread.points,
        "std_precision": spread.precision,
    }
    if noise.coils > 1:
        covariance = np.abs(noise.coil_covariance)
        correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
        findings["largest_coil_correlation"] = float(np.triu(correlation, 1).max())
    if made.name != "direct":
        findings |= {"iterations": made.iterations, "iterations_per_point": spread.iterations}
    if made.contraction is not None:
        findings["contraction"] = made.contraction
    return findings
