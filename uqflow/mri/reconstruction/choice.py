"""Choosing a reconstruction and its weights."""

from uqflow.compute.device import Device
from uqflow.mri.acquisition.scan import Scan
from uqflow.mri.reconstruction.across_frames import CINE_WEIGHTS, reconstruct_across_frames
from uqflow.mri.reconstruction.fixed_point import PUBLISHED_WEIGHTS, reconstruct_fixed_point
from uqflow.mri.reconstruction.l1 import COARSE, DEFAULT_WEIGHTS, FINE, reconstruct_l1
from uqflow.mri.reconstruction.solver import Reconstruction, Weights, reconstruct_direct
from uqflow.mri.settings import MriSettings


def reconstruct(scan: Scan, settings: MriSettings, device: Device) -> Reconstruction:
    """Reconstruct the measured data by the method and with the weights of ``settings``.

    ``auto`` means the inverse DFT for a fully sampled scan, and compressed sensing otherwise. A
    scan of several frames is reconstructed across them.
    The image is ``(encoding, z, y, x)``, in units of the noise std.
    """
    encoding, samples, limit = scan.encoding, scan.samples, settings.max_iterations
    if scan.frames > 1:
        weights = _weights(scan, settings, CINE_WEIGHTS)
        return reconstruct_across_frames(
            encoding, samples, scan.frames, scan.support, weights, limit, device
        )
    if settings.recon == "direct" or (settings.recon in ("auto", "kt") and encoding.is_full):
        return reconstruct_direct(encoding, samples)
    if settings.recon == "fixed-point":
        weights = _weights(scan, settings, PUBLISHED_WEIGHTS)
        return reconstruct_fixed_point(
            encoding, samples, scan.support, weights, limit, settings.mu, scan.scale, device
        )
    weights = _weights(scan, settings, DEFAULT_WEIGHTS)
    return reconstruct_l1(encoding, samples, scan.support, weights, limit, tolerance(scan), device)


def tolerance(scan: Scan) -> float:
    """Where ``l1`` stops. What a large scan leaves unconverged is a few percent of its noise."""
    return COARSE if scan.is_large else FINE


def _weights(scan: Scan, settings: MriSettings, defaults: Weights) -> Weights:
    support = defaults.support if settings.lambda_support is None else settings.lambda_support
    return Weights(
        defaults.tv if settings.lambda_tv is None else settings.lambda_tv,
        defaults.wavelet if settings.lambda_wavelet is None else settings.lambda_wavelet,
        0.0 if scan.support is None else support,
    )
