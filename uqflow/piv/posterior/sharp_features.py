"""Where the flow is sharper than the prior allows: vortex cores, corners, thin shear layers.

One length and variance suit most of a field, and smooth such places away with a small posterior
std. There the prior's length gives way to a shorter one: what it took from the vectors is put back
through a local fit, and as it is where even that fit is too smooth.
"""

from functools import partial, reduce

import numpy as np
from scipy import ndimage, sparse, special

from uqflow.fields.grid import Flags, Floats, Grid
from uqflow.fields.priors.stationary import StationaryCovariance
from uqflow.fields.stencils import derivative_weights
from uqflow.fields.vectors.frame import Frame
from uqflow.fields.vectors.local_fit import fit_locally
from uqflow.uncertainty.robust import robust_std

_WIDTHS = (0.5, 1.0, 2.0)  # in nodes, of the Gaussians under which the misfit is summed
_FALSE_ALARMS = 0.01  # the chance, per frame and width, that pure noise counts as a feature
_MARGIN = 2  # nodes round a feature, which its smoothing reaches too
_LEAST_STD = 1e-4  # as a share of the largest speed


def restoring(
    grid: Grid, frame: Frame, smoothed: Floats, prior: StationaryCovariance
) -> sparse.csr_array:
    """The matrix T, ``(node, node)``, that makes ``smoothed`` + T·(y − ``smoothed``) sharp.

    ``smoothed`` is the posterior mean at the measured nodes, and y the frame's vectors, both
    ``(component, node)`` in m/s. T has rows of zeros where the ``prior`` suits the flow.
    """
    usable, residual = frame.valid & ~frame.unsure(grid), frame.velocity - smoothed
    sharp = usable & (_misfits(grid, frame, residual) | _too_curved(grid, frame, smoothed, prior))
    if not sharp.any():
        return sparse.csr_array((grid.size, grid.size))
    fit = fit_locally(grid, residual, usable, targets := np.flatnonzero(sharp))
    identity = sparse.eye_array(grid.size, format="csr")
    local = identity[:, targets] @ fit.weights
    raw = sharp & _misfits(grid, frame, residual - residual @ local.T, residual)
    raw[targets[~fit.reliable]] = True
    matrix = sparse.csr_array(local * ~raw[:, None] + identity * raw[:, None])
    matrix.eliminate_zeros()
    return matrix


def _misfits(grid: Grid, frame: Frame, residual: Floats, usual: Floats | None = None) -> Flags:
    """Flag the nodes near a ``residual`` that noise does not explain.

    Over the std, it is averaged under Gaussians of several widths and tested against χ². The median
    of the ``usual`` residual sets the scale, whatever the noise's correlation.
    """
    std = np.maximum(frame.std, _LEAST_STD * np.abs(frame.velocity).max() or 1.0)
    both = frame.valid * np.array([residual, residual if usual is None else usual]) / std
    # Where the prior follows the vectors closely, the median is below their noise.
    share = np.clip(robust_std(both[1][:, frame.valid], axis=1), 1e-12, 1)
    sharp = np.zeros(grid.size, bool)
    for width in _WIDTHS:
        shaped, axes = both.reshape(*both.shape[:2], *grid.shape), range(2, 2 + grid.ndim)
        summed = ndimage.gaussian_filter(shaped, width, mode="constant", axes=axes)
        tested, typical = summed.reshape(both.shape)
        scale = np.maximum(robust_std(typical[:, frame.valid], axis=1) / share, 1e-3)
        sharp |= _near_excess(grid, frame, tested / scale[:, None], width)
    return sharp


def _too_curved(grid: Grid, frame: Frame, smoothed: Floats, prior: StationaryCovariance) -> Flags:
    """Flag the nodes near a Laplacian of ``smoothed`` far beyond the prior's and the field's.

    That shows a feature even where the vectors are too noisy for a misfit to.
    """
    offsets = np.hstack(
        [np.zeros((grid.ndim, 1), int), *(s * np.eye(grid.ndim, dtype=int) for s in (1, -1))]
    )
    taps = np.array([-2 * grid.ndim, *[1] * 2 * grid.ndim])
    variance = np.diag(prior.between(offsets[:, :, None] - offsets[:, None]) @ taps @ taps)
    inner = ndimage.binary_erosion(frame.valid.reshape(grid.shape)).ravel()
    curvature = np.array([ndimage.laplace(part.reshape(grid.shape)).ravel() for part in smoothed])
    usual = robust_std(curvature[:, inner], axis=1) if inner.any() else 0.0
    scale = np.maximum(np.sqrt(variance), usual)
    return _near_excess(grid, frame, inner * curvature / scale[:, None], _WIDTHS[-1])


def _near_excess(grid: Grid, frame: Frame, standardised: Floats, width: float) -> Flags:
    """Flag the nodes near those where ``(component, node)`` is too large for standard normals."""
    limit = special.chdtri(len(standardised), _FALSE_ALARMS / frame.valid.sum())
    if not (found := np.sum(standardised**2, axis=0) > limit).any():
        return np.asarray(found)
    return np.ravel(ndimage.distance_transform_edt(~found.reshape(grid.shape)) <= _MARGIN + width)


def spreading(grid: Grid, nodes: Flags, refine: int) -> sparse.csr_array:
    """Cubic interpolation onto the mesh of a field that is zero but at ``nodes``."""
    if refine == 1:
        return sparse.eye_array(grid.size, format="csr")[:, nodes]
    axes = [sparse.csr_array(_interpolation(count, refine)) for count in grid.shape]
    return reduce(partial(sparse.kron, format="csr"), axes)[:, nodes]


def _interpolation(count: int, refine: int) -> Floats:
    matrix = np.zeros(((count - 1) * refine + 1, count))
    width = min(4, count)
    for node, row in enumerate(matrix):
        start = min(max(node // refine - 1, 0), count - width)
        offsets = tuple(refine * (start + k) - node for k in range(width))
        row[start : start + width] = derivative_weights(offsets, order=0, degree=3).round(9)
    return matrix
