"""Which voxels are fluid: the scan's own ``fluid``, or those that shine and move."""

import numpy as np
from scipy import ndimage

from uqflow.core.arrays import Sliceable
from uqflow.core.errors import InputError
from uqflow.core.result import Label, Result
from uqflow.fields.grid import Flags, Floats, Grid
from uqflow.fields.scan import Scan
from uqflow.fields.stencils import differentiable

# The wall is where the angiogram falls to this share of its peak within two voxels. Half would be
# right for a flat profile, but cuts deep into a parabola.
_EDGE = 0.4
# Parts smaller than this share of the largest are specks of noise, or vessels too thin to use.
_LEAST_PART = 0.05
# Flow is told from noise where its mean square is this many of the noise's own stds above it.
_SIGNIFICANCE = 4.0


def find_lumen(scan: Scan, result: Result) -> tuple[Grid, Flags]:
    """The grid of the lumen's bounding box, and the flags of the voxels that get a pressure.

    With a ``fluid`` per frame these are the voxels that are fluid in all frames, for only there
    does the velocity have a time derivative. A voxel needs a neighbour along each axis. The
    angiogram goes into ``result``, for the report to show the lumen on.
    """
    if scan.magnitude is not None:
        angiogram, moving = make_angiogram(scan, scan.magnitude)
        label = Label(tuple("zyx"[-angiogram.ndim :]), "1", "magnitude times RMS speed, relative")
        result.put("angiogram", label, (angiogram.T / (angiogram.max() or 1)).astype(np.float32))
    elif scan.fluid is None:
        raise InputError("it has neither 'fluid' nor 'magnitude' to find the lumen by; add one.")
    if scan.fluid is None:
        lumen = segment(angiogram, moving)
        result.warn(
            "The scan has no 'fluid', so the lumen was found from its magnitude and speed. Check "
            "it in the report: still tissue inside it makes the pressure drop too small."
        )
    else:
        masks = np.array([scan.in_frame(scan.fluid, f, 0) != 0 for f in range(scan.frames)])
        lumen = np.asarray(masks.all(axis=0))
        if (lost := 1 - lumen.sum() / max(masks.sum() / len(masks), 1)) > 0.05 and masks.any():
            result.warn(
                f"The lumen moves. {lost:.0%} of it is not fluid in every frame, and gets no "
                "pressure.",
                "note",
            )
    spacing = tuple(float(axis[1] - axis[0]) for axis in scan.axes)
    origin = np.array([axis[0] for axis in scan.axes])
    whole = Grid(lumen.shape, spacing, tuple(origin))
    lumen = differentiable(whole, lumen.ravel()).reshape(whole.shape)
    if lumen.sum() < 3**whole.ndim:
        raise InputError(
            "it has no lumen that is three voxels wide; give the scan a 'fluid' that marks one."
        )
    # One voxel of wall stays around it, so that the wall can be told from the image's edge.
    (box,) = ndimage.find_objects(ndimage.binary_dilation(lumen).astype(np.int8))
    corner = origin + np.array([extent.start for extent in box]) * spacing
    return Grid(lumen[box].shape, spacing, tuple(corner.tolist())), lumen[box].ravel()


def make_angiogram(scan: Scan, magnitude: Sliceable) -> tuple[Floats, Flags]:
    """Magnitude times RMS speed, and where that speed is above the noise; both ``(x, y[, z])``.

    Air has a random phase and so a high speed, but that speed is not above its own noise.
    """
    sums = np.zeros((3, *(len(axis) for axis in scan.axes)))
    for frame in range(scan.frames):
        velocity, noise = (scan.in_frame(f, frame, 1) for f in (scan.velocity, scan.noise_std))
        shine = scan.in_frame(magnitude, frame, 1).mean(axis=0)
        terms = [(velocity**2).sum(axis=0), (noise**2).sum(axis=0), shine]
        sums += np.nan_to_num(terms, posinf=0) / scan.frames
    square, noise, shine = sums
    chance = _SIGNIFICANCE * np.sqrt(2 / (scan.frames * scan.components))
    return shine * np.sqrt(np.maximum(square - noise, 0)), square > noise * (1 + chance)


def segment(angiogram: Floats, moving: Flags) -> Flags:
    """The lumen, from what `make_angiogram` gives.

    Otsu's threshold parts flow from the rest. The outline is then drawn relative to the nearby
    peak, so that a slow vessel is not thinned because another holds a jet.
    """
    # The square root keeps a small, fast jet from being taken for the only flow.
    level = _otsu(np.sqrt(angiogram)) ** 2
    edge = np.maximum(level, _EDGE * ndimage.maximum_filter(angiogram, 5))
    parts = ndimage.label(ndimage.binary_fill_holes(moving & (angiogram > edge)))[0]
    sizes = np.bincount(parts.ravel())
    sizes[0] = 0
    return np.asarray((sizes > _LEAST_PART * sizes.max())[parts])


def _otsu(values: Floats) -> float:
    """The threshold that leaves the most variance between the two classes."""
    counts, edges = np.histogram(values, 256)
    below, summed = np.cumsum(counts), np.cumsum(counts * edges[1:])
    between = (summed[-1] * below / below[-1] - summed) ** 2
    return float(edges[1 + np.argmax(between / np.maximum(below * (below[-1] - below), 1))])
