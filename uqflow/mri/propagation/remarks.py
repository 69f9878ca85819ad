"""What the summary says about one frame's reconstruction: choices, findings and doubts."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from uqflow.mri.flow.solved import Solved
from uqflow.mri.propagation.own_error import OwnError
from uqflow.mri.propagation.spread import Spread
from uqflow.mri.settings import MriSettings

_POOR_PRECISION = 0.1
_FEW_NOISE_DOF = 200


def choices(solved: Solved, spread: Spread) -> dict[str, Any]:
    """The settings that one image resolves for itself."""
    made = solved.reconstruction
    return {
        "recon": made.name,
        "samples": spread.points or None,
        "lambda_tv": made.weights.tv,
        "lambda_wavelet": made.weights.wavelet,
        "lambda_support": made.weights.support,
    }


def findings(solved: Solved, spread: Spread) -> dict[str, Any]:
    noise, made = solved.scan.noise, solved.reconstruction
    real, imag = np.sqrt(np.mean(noise.part_stds**2, axis=1))
    found = {
        "reconstruction": made.name,
        "sampled_share": float(solved.scan.encoding.sampled.mean()),
        "noise_source": noise.source,
        "noise_std_real": float(real),
        "noise_std_imag": float(imag),
        "points": spread.points,
        "std_precision": spread.precision,
    }
    if noise.coils > 1:
        covariance = np.abs(noise.coil_covariance)
        correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
        found["largest_coil_correlation"] = float(np.triu(correlation, 1).max())
    if made.name != "direct":
        found |= {"iterations": made.iterations, "iterations_per_point": spread.iterations}
    if made.contraction is not None:
        found["contraction"] = made.contraction
    return found


def omitted(solved: Solved, own_error: OwnError | None) -> Iterator[str]:
    """The reconstruction's errors that no uncertainty covers."""
    encoding = solved.scan.encoding
    if not encoding.is_full:
        if own_error is None:
            yield "undersampling bias"
        elif own_error.rough:
            yield "part of the undersampling bias"
        if encoding.coils > 1:
            yield "part of the error of the coil sensitivities"


def doubts(
    solved: Solved, spread: Spread, own_error: OwnError | None, settings: MriSettings
) -> Iterator[str]:
    """The warnings about the noise, the reconstruction and the number of points."""
    scan, made, encoding = solved.scan, solved.reconstruction, solved.scan.encoding
    yield from scan.warnings
    if not (made.converged and spread.converged):
        yield (
            f"The reconstruction did not converge within {settings.max_iterations} iterations, so "
            "the values and their stds are in doubt; raise --max-iterations or the weights."
        )
    if not encoding.is_full and own_error is None:
        yield (
            "k-space is undersampled, and with --no-undersampling-error no std covers the "
            "reconstruction's own error (undersampling bias)."
        )
    if own_error is not None and own_error.rough:
        yield (
            "The sampling is regular, one-sided or cut off, or has few lines beyond its centre. "
            "The budgets' undersampling line is then rough, and may be several times too small; "
            "check it against a full scan."
        )
    if made.name != "l1" and not encoding.is_full:
        yield f"--recon {made.name} leaves the zero-filled image's artefacts; l1 reduces them."
    if made.name != "direct" and settings.lambda_support and scan.support is None:
        yield "--lambda-support has no effect, because the file has no 'support'."
    if encoding.coils > 1 and len(made.image) == 1:
        yield (
            "There are several coils and no reference encoding, so the phase includes the coils' "
            "own. The velocity is not absolute."
        )
    if scan.noise.dof < _FEW_NOISE_DOF:
        yield (
            "The noise level rests on few samples, so every std is uncertain by over 5%. The "
            "scalars' intervals allow for that; the std maps do not."
        )
    if max(spread.precision, spread.scalar_precision) > _POOR_PRECISION:
        yield f"With {spread.points} points the stds are imprecise (over 10%); raise --samples."
    if settings.method == "ut" and settings.sigma_points == "axis" and spread.precision:
        yield (
            "A subset of the axis points can miss the few samples that a flow rate depends on, "
            "and understate its std. Use --samples all, or spread points."
        )
