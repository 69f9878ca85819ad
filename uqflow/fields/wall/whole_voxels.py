"""Images in which each voxel is all fluid or none, as simulations and resampled masks have them."""

import numpy as np
import scipy  # loads ndimage on first use

from uqflow.core.arrays import Array
from uqflow.fields.wall.edges import Picture
from uqflow.fields.wall.patches import Patches

# A blurred wall's outermost fluid voxels hold from half to all of the contrast, so their mean
# square departure from the fluid's level is about 0.04 of its square, and likewise for the tissue's
# innermost. Whole voxels have none.
_BLURRED = 0.04


def whole_voxels(patches: Patches, magnitude: Picture) -> Array | None:
    """The fluid's voxels near a surface, if the ``magnitude`` shows no partial volume there.

    None also if the noise is too large beside the contrast to tell.
    """
    surface, values = patches.surface, magnitude.values.ravel()
    near, core, beyond = (patches.voxels(*depths) for depths in ((-1, 1), (1, 2.5), (-2, -1)))
    if not (len(near) and len(core) and len(beyond)):
        return None

    def level(voxels: Array) -> Array:
        weights = patches.gathering(voxels)
        means = weights @ values[voxels] / np.maximum(weights.totals, 1e-12)
        return np.asarray(patches.smoothed(means, weights.totals))

    fluid, tissue, spreading = level(core), level(beyond), patches.spreading(near)
    contrast = spreading @ (fluid - tissue)
    shown = np.abs(contrast) > np.abs(contrast).max() / 3
    lacking = (spreading @ fluid - values[near])[shown] / contrast[shown]
    lumen = surface.depth > 0
    lumen.flat[near[shown]] = lacking < 0.5
    if not 0.15 < np.mean(lacking < 0.5) < 0.85:  # the edge is elsewhere
        return None
    # Both sides count: a wall through the voxels' centres leaves nearly full voxels inside it,
    # and all the partial volume just outside.
    sides = (lumen, lacking, core, fluid), (~lumen, 1 - lacking, beyond, tissue)
    for side, departure, far, own in sides:
        rim = (side & ~scipy.ndimage.binary_erosion(side, border_value=1)).ravel()[near[shown]]
        if not rim.any():
            return None
        scatter = np.mean((values[far] - patches.spreading(far) @ own) ** 2)
        chance = scatter * np.mean(contrast[shown][rim] ** -2.0)
        if side is lumen and chance >= _BLURRED / 2:
            return None
        if np.mean(departure[rim] ** 2) - chance >= _BLURRED / 5:
            return None
    return lumen
