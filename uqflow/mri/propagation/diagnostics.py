"""What the summary says about one frame's reconstruction: choices, findings and warnings."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from uqflow.core.result import Level
from uqflow.mri.acquisition.receiver import SUPPLIED
from uqflow.mri.acquisition.scan import Scan
from uqflow.mri.propagation.noise import NoiseMoments
from uqflow.mri.propagation.solved import Solved
from uqflow.mri.settings import DEFAULT_POINTS, MriSettings

_POOR_PRECISION = 0.1
_FEW_NOISE_DOF = 200
_SUSPECT_ZERO_SHARE = 0.05
_POOR_FIT = 4
"""The `misfit` at which the residuals are twice the noise."""


def choices(solved: Solved, moments: NoiseMoments) -> dict[str, Any]:
    """The settings that one image resolves for itself."""
    made = solved.reconstruction
    return {
        "recon": made.name,
        "samples": None if moments.pooled else moments.points or None,
        "lambda_tv": made.weights.tv,
        "lambda_wavelet": made.weights.wavelet,
        "lambda_support": made.weights.support,
    }


def findings(solved: Solved, moments: NoiseMoments) -> dict[str, Any]:
    """The summary's entries about one image's noise, coils and iterations, by their JSON keys."""
    noise, made = solved.scan.noise, solved.reconstruction
    real, imag = np.sqrt(np.mean(noise.part_stds**2, axis=1))
    found = {
        "reconstruction": made.name,
        "sampled_share": solved.scan.encoding.share,
        "noise_source": noise.source,
        "noise_std_real": float(real),
        "noise_std_imag": float(imag),
        "points": moments.points,
        "std_precision": moments.precision,
    }
    if noise.coils > 1:
        covariance = np.abs(noise.coil_covariance)
        correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
        found["largest_coil_correlation"] = float(np.triu(correlation, 1).max())
    if solved.scan.encoding.maps is not None:
        found["coil_sensitivities"] = solved.scan.receiver.source
    if solved.scan.encoding.coils < noise.coils:
        found["virtual_coils"] = solved.scan.encoding.coils
    if made.name != "direct":
        found |= {"iterations": made.iterations, "iterations_per_point": moments.iterations}
    if solved.misfit is not None:
        found["residual_over_noise"] = solved.misfit**0.5
    if made.contraction is not None:
        found["contraction"] = made.contraction
    return found


def omitted(solved: Solved, settings: MriSettings) -> Iterator[str]:
    """The reconstruction's errors that no uncertainty covers."""
    if not solved.scan.encoding.is_full:
        if not settings.undersampling_error:
            yield "undersampling bias"
        if solved.scan.encoding.coils > 1:
            yield "part of the error of the coil sensitivities"


def warnings(
    solved: Solved, moments: NoiseMoments, settings: MriSettings
) -> Iterator[tuple[str, Level]]:
    """The warnings about the data, the reconstruction and the points, each with its level."""
    yield from _of_data(solved.scan)
    yield from _of_reconstruction(solved, moments, settings)
    yield from _of_points(moments, settings)


def _of_data(scan: Scan) -> Iterator[tuple[str, Level]]:
    yield from ((text, "caution") for text in scan.noise.warnings + scan.receiver.warnings)
    if scan.zero_share >= _SUSPECT_ZERO_SHARE:
        text = (
            f"{scan.zero_share:.0%} of the samples that count as measured are exactly zero. If "
            "they were not measured, the image and its uncertainty are wrong: mark them in "
            "'sampling'."
        )
        yield text, "serious"
    if scan.encoding.coils > 1 and len(scan.pattern) == 1 and scan.receiver.source != SUPPLIED:
        text = (
            "There are several coils and no reference encoding, so the phase includes the coils' "
            "own. The velocity is not absolute."
        )
        yield text, "serious"
    if scan.noise.dof < _FEW_NOISE_DOF:
        text = (
            "The noise level rests on few samples, so every std is uncertain by over 5%. The "
            "scalars' intervals allow for that; the std maps do not."
        )
        yield text, "caution"


def _of_reconstruction(
    solved: Solved, moments: NoiseMoments, settings: MriSettings
) -> Iterator[tuple[str, Level]]:
    made, undersampled = solved.reconstruction, not solved.scan.encoding.is_full
    if not (made.converged and moments.converged):
        text = (
            f"The reconstruction did not converge within {settings.max_iterations} iterations, so "
            "the values and their stds are in doubt; raise --max-iterations or the weights."
        )
        yield text, "serious"
    if undersampled and not settings.undersampling_error:
        text = (
            "k-space is undersampled, and with --no-undersampling-error no std covers the "
            "reconstruction error (undersampling bias)."
        )
        yield text, "caution"
    if (solved.misfit or 0) > _POOR_FIT:
        text = (
            "The image misses the data by more than twice their noise, and the undersampling line "
            "allows for that only roughly. Look for a body that is wider than the field of view, "
            "motion, too few calibration lines, or a noise level that is too low."
        )
        yield text, "caution"
    if undersampled and made.name not in ("l1", "kt"):
        text = f"--recon {made.name} leaves the zero-filled image's artefacts; l1 reduces them."
        yield text, "note"
    if made.name != "direct" and settings.lambda_support and solved.scan.support is None:
        yield "--lambda-support has no effect, because the file has no 'support'.", "note"


def _of_points(moments: NoiseMoments, settings: MriSettings) -> Iterator[tuple[str, Level]]:
    if moments.pooled:
        text = (
            f"The scan is large, so each noise map comes from {moments.points} sigma points, "
            "pooled over neighbouring pixels. The summary gives the precision of a pixel's "
            f"std; --samples {DEFAULT_POINTS} makes it 3%, and takes far longer."
        )
        yield text, "note"
    elif max(moments.precision, moments.scalar_precision) > _POOR_PRECISION:
        text = f"With {moments.points} points the stds are imprecise (over 10%); raise --samples."
        yield text, "caution"
    if settings.method == "ut" and settings.sigma_points == "axis" and moments.precision:
        text = (
            "A subset of the axis points can miss the few samples that a flow rate depends on, "
            "and understate its std. Use --samples all, or spread points."
        )
        yield text, "serious"
