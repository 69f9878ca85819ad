"""A patch whose vectors are pulled towards zero in every frame, as under a reflection.

No scatter between the frames shows it. But the mean of such vectors is far from divergence-free,
on the scale of a window, where that of a real flow is smooth.
"""

import numpy as np
from scipy import ndimage, sparse

from uqflow.fields.cholesky import Cholesky
from uqflow.fields.grid import Floats, Grid
from uqflow.fields.stencils import Scheme, space_operator
from uqflow.fields.vectors.frame import Frame
from uqflow.fields.vectors.noise import NoiseCorrelation
from uqflow.fields.vectors.noise_estimate import derivative_gains, velocity_gradient
from uqflow.uncertainty.source import Source

BIAS = Source("patch_bias", "Bias in a patch of bad vectors")

_FEWEST_FRAMES = 3
_SIGNIFICANT = 3.0  # stds of one frame's noise, and so five or more of the mean's
_LEAST_SHARE = 0.5  # of the field's RMS gradient; truncation leaves less, even in a vortex core
_LEAST_LOSS = 1.5  # the true squared speed over the measured; an unresolved corner loses less
_MOST_AREA = 0.3  # of the field; a divergence that is spread wider is that of a 3-D flow


def patch_bias(grid: Grid, frames: list[Frame], correlation: NoiseCorrelation) -> Floats | None:
    """What would undo such a bias, ``(component, node)`` in m/s and 0 elsewhere; None if none.

    It is the smoothest field that joins the mean round the patch, less the mean. That is too rough
    a guess to correct the vectors by, but gives their error its size and shape.
    """
    counts = np.sum([frame.valid for frame in frames], axis=0)
    if not (valid := counts >= max(_FEWEST_FRAMES, len(frames) / 2)).any():
        return None
    counts = np.maximum(counts, 1)
    velocity = valid * sum(frame.velocity for frame in frames) / counts
    noise = sum(frame.std**2 for frame in frames) / counts
    mean = Frame(velocity, np.sqrt(noise), valid, frames[0].body)
    gradient = velocity_gradient(grid, mean)
    if not (known := np.isfinite(gradient).all(axis=(0, 1)).ravel()).any():
        return None
    divergence = np.where(known, gradient.trace().ravel(), 0)
    explained = grid.blurred(derivative_gains(grid, correlation) @ noise[: grid.ndim], valid, 1.0)
    least = _LEAST_SHARE**2 * np.nanmean(np.sum(gradient**2, axis=(0, 1)))
    found = divergence**2 > np.maximum(_SIGNIFICANT**2 * explained, least)
    if not found.any():
        return None
    smooth = grid.blurred(divergence, known, correlation.window)
    is_fine = np.sum(smooth**2) < np.sum(divergence**2) / 2
    if not (is_fine and found.sum() < _MOST_AREA * known.sum()):
        return None
    operators = [space_operator(grid, valid, a, "second", Scheme(2)) for a in range(grid.ndim)]
    laplacian = grid.mean_spacing**2 * sum(operators[1:], operators[0])
    bends = laplacian @ velocity.T
    # A bias along a band has no divergence. So the patch goes on as far as the mean bends as much.
    bent = np.linalg.norm(bends, axis=1)
    bent = found | (bent > np.sqrt(np.mean(bent[found] ** 2)) / 2)
    close = ndimage.binary_closing(np.pad(bent.reshape(grid.shape), 2), iterations=2)
    bent = close[(slice(2, -2),) * grid.ndim]
    patch = valid & ndimage.binary_propagation(found.reshape(grid.shape), mask=bent).ravel()
    inside, change = laplacian[:, patch], np.zeros_like(velocity)
    matrix = sparse.csr_array(inside.T @ inside + 1e-9 * sparse.eye_array(inside.shape[1]))
    change[:, patch] = -Cholesky(matrix).solve(inside.T @ bends).T
    before, after = (np.sum(each[:, patch] ** 2) for each in (velocity, velocity + change))
    return change if after > _LEAST_LOSS * before else None
