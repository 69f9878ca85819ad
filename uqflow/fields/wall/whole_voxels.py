"""Images in which each voxel is all fluid or none, as simulations and resampled masks have them."""

import numpy as np
import scipy  # loads ndimage on first use

from uqflow.core.arrays import Array
from uqflow.fields.wall.edges import Picture
from uqflow.fields.wall.patches import Patches

# A blurred wall's outermost fluid voxels hold from half to all of the contrast, so their mean
# square departure from the fluid's level is about 0.04 of its square. Whole voxels have none.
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

    fluid, spreading = level(core), patches.spreading(near)
    contrast = spreading @ (fluid - level(beyond))
    shown = np.abs(contrast) > np.abs(contrast).max() / 3
    lacking = (spreading @ fluid - values[near])[shown] / contrast[shown]
    lumen = surface.depth > 0
    lumen.flat[near[shown]] = lacking < 0.5
    rim = (lumen & ~scipy.ndimage.binary_erosion(lumen, border_value=1)).ravel()[near[shown]]
    if not rim.any() or not 0.15 < np.mean(lacking < 0.5) < 0.85:  # the edge is elsewhere
        return None
    inside = np.mean((values[core] - patches.spreading(core) @ fluid) ** 2)
    chance = inside * np.mean(contrast[shown][rim] ** -2.0)
    is_whole = chance < _BLURRED / 2 and np.mean(lacking[rim] ** 2) - chance < _BLURRED / 5
    return lumen if is_whole else None
