"""Reasons to doubt one image's result."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from uqflow.core.arrays import Array
from uqflow.mri.flow.nominal import Nominal
from uqflow.mri.flow.unwrapping import count_jumps
from uqflow.mri.flow.velocity import RELIABLE_SNR
from uqflow.mri.measurement import Measurement
from uqflow.mri.propagation.own_error import OwnError
from uqflow.mri.propagation.spread import Spread
from uqflow.mri.settings import MriSettings

_POOR_PRECISION = 0.1
_POOR_FIT = 1.5
_FAINT_SHARE = 0.01
_FAINT_VARIANCE_SHARE = 0.1
_FEW_NOISE_DOF = 200


def doubts(
    measurement: Measurement,
    nominal: Nominal,
    spread: Spread,
    own_error: OwnError | None,
    settings: MriSettings,
) -> Iterator[str]:
    yield from nominal.scan.warnings
    for region in nominal.regions:
        yield from region.warnings
    yield from _signal(nominal, spread, settings)
    yield from _reconstruction(nominal, spread, settings)
    if own_error is not None and own_error.rough:
        yield (
            "The sampling is regular, one-sided or cut off, or has few lines beyond its centre. "
            "The budgets' undersampling line is then rough, and may be several times too small; "
            "check it against a full scan."
        )
    if nominal.scan.noise.dof < _FEW_NOISE_DOF:
        yield (
            "The noise level rests on few samples, so every std is uncertain by over 5%. The "
            "scalars' intervals allow for that; the std maps do not."
        )
    yield from _background(measurement, nominal, spread)
    if max(spread.precision, spread.scalar_precision) > _POOR_PRECISION:
        yield f"With {spread.points} points the stds are imprecise (over 10%); raise --samples."
    if settings.method == "ut" and settings.sigma_points == "axis" and spread.precision:
        yield (
            "A subset of the axis points can miss the few samples that a flow rate depends on, "
            "and understate its std. Use --samples all, or spread points."
        )


def _signal(nominal: Nominal, spread: Spread, settings: MriSettings) -> Iterator[str]:
    phase, reliable = nominal.phases.phase, nominal.phases.snr > RELIABLE_SNR
    watched, where = reliable, "the image"
    if nominal.regions:
        watched, where = np.zeros_like(reliable), "the mask"
        for region in nominal.regions:
            watched.flat[region.pixels] = True
    if _is_faint(nominal, reliable):
        yield (
            f"Low SNR: part of {where} has less than {RELIABLE_SNR:g} times the noise. Velocity "
            "is biased and not Gaussian there, and its std is unreliable; tighten the mask, or "
            "average more repetitions."
        )
    trusted = watched & reliable
    if any(count_jumps(component, trusted) for component in phase):
        cure = "unwrapping could not remove them all" if settings.unwrap else "try --unwrap"
        yield (
            f"Velocity aliasing: neighbouring pixels in {where} differ by more than venc, so "
            f"velocities have wrapped round. No uncertainty covers that; {cure}, or raise venc."
        )
    elif not settings.unwrap:
        std = np.sqrt(spread.phase).reshape(phase.shape)[:, trusted]
        if ndtr((np.abs(phase[:, trusted]) - np.pi) / np.maximum(std, 1e-30)).sum() > 0.05:
            yield (
                f"Velocity aliasing is near: pixels in {where} are within their noise of ±venc. "
                "Use --unwrap, or raise venc."
            )


def _is_faint(nominal: Nominal, reliable: Array) -> bool:
    """A few dark pixels are enough, if they carry much of a region's variance."""
    for region in nominal.regions:
        faint = ~reliable.ravel()[region.pixels]
        variance = np.maximum(nominal.phases.snr.ravel()[region.pixels], 1e-3) ** -2
        if (
            faint.mean() > _FAINT_SHARE
            or variance[faint].sum() > _FAINT_VARIANCE_SHARE * variance.sum()
        ):
            return True
    return not nominal.regions and bool(reliable.mean() < _FAINT_SHARE)


def _reconstruction(nominal: Nominal, spread: Spread, settings: MriSettings) -> Iterator[str]:
    made, encoding = nominal.reconstruction, nominal.scan.encoding
    if not (made.converged and spread.converged):
        yield (
            f"The reconstruction did not converge within {settings.max_iterations} iterations, so "
            "the values and their stds are in doubt; raise --max-iterations or the weights."
        )
    if not encoding.is_full:
        covered = settings.undersampling_error and nominal.regions
        rest = "; the budgets add an estimate of it" if covered else ", nor does anything else here"
        yield (
            "k-space is undersampled. The std maps cover noise, and not the reconstruction's own "
            f"error (undersampling bias){rest}."
        )
    if made.name != "l1" and not encoding.is_full:
        yield f"--recon {made.name} leaves the zero-filled image's artefacts; l1 reduces them."
    if made.name != "direct" and settings.lambda_support and nominal.scan.support is None:
        yield "--lambda-support has no effect, because the file has no 'support'."
    if encoding.coils > 1 and len(encoding.sampled) == 1:
        yield (
            "There are several coils and no reference encoding, so the phase includes the coils' "
            "own. The velocity is not absolute."
        )


def _background(measurement: Measurement, nominal: Nominal, spread: Spread) -> Iterator[str]:
    fit = nominal.phases.fit
    if fit is None:
        return
    if measurement.static is None:
        yield (
            "The file has no 'static', so the background phase was fitted to all signal outside "
            "the mask. Check that nothing flows there."
        )
    left = nominal.phases.phase.reshape(len(spread.phase), -1)[:, fit.static]
    misfit = np.sqrt(np.mean(left**2 / spread.phase[:, fit.static]))
    if misfit > _POOR_FIT:
        yield (
            "The static material scatters about the fitted background by more than its noise. The "
            "fit's uncertainty is then too small; change --background-order, or check 'static'."
        )
