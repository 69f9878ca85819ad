"""Setting up one slice, so that any of its frames can then be loaded and reconstructed alone."""

from dataclasses import replace

import numpy as np

from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.mri.acquisition.background_noise import EDGE_OF_KSPACE
from uqflow.mri.acquisition.noise import Noise
from uqflow.mri.acquisition.patterns import squared_radius
from uqflow.mri.acquisition.receiver import Receiver, find_receiver, frame_noise, readable_frames
from uqflow.mri.acquisition.scan import Scan, load_scan
from uqflow.mri.measurement import Measurement
from uqflow.mri.operators.encoding import Encoding
from uqflow.mri.reconstruction.choice import tolerance
from uqflow.mri.reconstruction.l1 import DEFAULT_WEIGHTS, reconstruct_l1

_REFINEMENTS = 2
_REFINEMENT_ITERATIONS = 200


def set_up_slice(
    measurement: Measurement,
    slice_: int,
    frames: range,
    noise_std: float | None,
    pattern: Array | None,
) -> Receiver:
    """The work that is done once for all frames of a slice: the noise and the coil sensitivities.

    ``frames`` are those that will be analysed, ``noise_std`` is the user's noise level, and
    ``pattern`` a sweep's further undersampling. A noise level that could only be read from the edge
    of k-space is first refined by `_held_out_noise`.
    """
    first = next(readable_frames(measurement, slice_, frames))
    noise = frame_noise(measurement, first, noise_std)
    for _ in range(_REFINEMENTS if noise.source == EDGE_OF_KSPACE else 0):
        rough = find_receiver(measurement, slice_, frames, noise, first, compress=False)
        noise = _held_out_noise(load_scan(measurement, first, slice_, rough, Device()))
    return find_receiver(measurement, slice_, frames, noise, first, pattern)


def _held_out_noise(scan: Scan) -> Noise:
    """Improve a scan's noise estimate that was taken from the edge of k-space.

    Some outer samples are hidden, and predicted by a reconstruction of the rest. The residuals
    hold the noise and the prediction's error, so their level is still an upper bound, but a much
    closer one.
    """
    encoding, rough = scan.encoding, scan.noise
    radius = squared_radius(scan.pattern.shape[1:])
    radius = radius[encoding.positions % radius.size]
    hidden = np.flatnonzero(radius > np.quantile(radius, 0.6))[::3]
    if len(hidden) < 10 * rough.coils:
        return rough
    shown = scan.pattern.copy()
    shown.flat[encoding.positions[hidden]] = False
    rest = Encoding.of(shown, encoding.maps), np.delete(scan.samples, hidden, axis=1)
    made = reconstruct_l1(
        *rest, scan.support, DEFAULT_WEIGHTS, _REFINEMENT_ITERATIONS, tolerance(scan), Device()
    )
    missed = (scan.samples - encoding.forward(made.image[None])[0]) / scan.disturbance.gain
    residuals = np.linalg.solve(rough.whitener(), missed[:, hidden])
    finer = Noise.from_residuals(rough.source, residuals, len(hidden))
    return replace(finer, warnings=rough.warnings) if finer.std < rough.std else rough
