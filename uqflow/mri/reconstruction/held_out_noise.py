"""The noise level from samples that a reconstruction was not shown."""

from dataclasses import replace

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.acquisition.noise import Noise
from uqflow.mri.acquisition.patterns import squared_radius
from uqflow.mri.acquisition.scan import whitened
from uqflow.mri.operators.encoding import Encoding
from uqflow.mri.reconstruction.l1 import DEFAULT_WEIGHTS, reconstruct_l1


def without_predictable_signal(
    kspace: Array, counts: Array, rough: Noise, support: Array | None
) -> Noise:
    """Improve a ``rough`` noise estimate that was taken from the edge of k-space.

    Some outer samples are hidden, and predicted by a reconstruction of the rest. The residuals hold
    the noise and the prediction's error, so their level is still an upper bound, but a much closer
    one. ``kspace`` is centred, ``(coil, encoding, kz, ky, kx)``, and averaged over ``counts``
    repetitions.
    """
    scan = whitened(kspace, counts, rough, support)
    encoding, shape = scan.encoding, counts.shape[1:]
    radius = squared_radius(shape)
    radius = radius[encoding.positions % radius.size]
    hidden = np.flatnonzero(radius > np.quantile(radius, 0.6))[::3]
    shown = encoding.sampled > 0
    shown.flat[encoding.positions[hidden]] = False
    rest = np.delete(scan.samples, hidden, axis=1)
    made = reconstruct_l1(Encoding.of(shown, encoding.maps), rest, support, DEFAULT_WEIGHTS, 200)
    missed = (scan.samples - encoding.forward(made.image[None])[0]) / scan.disturbance.gain
    residuals = np.linalg.solve(rough.whitener(), missed[:, hidden])
    if len(hidden) < 10 * rough.coils:
        return rough
    finer = Noise.from_residuals(rough.source, residuals, len(hidden))
    return replace(finer, warnings=rough.warnings) if finer.std < rough.std else rough
