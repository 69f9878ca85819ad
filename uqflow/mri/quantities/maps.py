"""The budget of the velocity maps: every source's variance in each pixel."""

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.corrections.background import Background
from uqflow.mri.corrections.blur import blur_variance
from uqflow.mri.corrections.frames import Corrected
from uqflow.mri.flow.components import Components
from uqflow.mri.quantities.sources import ALIASING, BACKGROUND, BLUR, velocity_type_b
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.source import Source


def map_variances(
    corrected: Corrected,
    of_frames: dict[str, Source],
    background: Background,
    lumen: Array | None,
    components: Components,
    settings: MriSettings,
) -> dict[Source, Array]:
    """Each source's mean squared error of one frame's phase, in rad².

    ``of_frames`` has the sources that come with the frames, such as their noise, by key.
    The variances broadcast to ``(component, z, y, x)``, and add up to ``velocity_std`` squared.
    Aliasing counts where the regions would be unwrapped and were not, and partial volume in and
    around the ``lumen`` ``(z, y, x)``, if that is known. A source that does not apply is left out.
    """
    maps, fit = corrected.maps, background.noise_map
    variances = {
        of_frames["noise"]: maps.noise if fit is None else maps.noise + fit,
        BACKGROUND: background.error_map,
        BLUR: None if lumen is None else blur_variance(corrected, lumen),
    }
    if maps.reconstruction_error is not None:
        variances[of_frames["reconstruction"]] = maps.reconstruction_error
    if corrected.unaliased is not corrected.phase:
        variances[ALIASING] = (corrected.phase - corrected.unaliased) ** 2
    for source, stds in velocity_type_b(components, settings):
        scale = corrected.phase if source.key == "venc" else np.pi
        variances[source] = (np.reshape(stds / components.venc, (-1, 1, 1, 1)) * scale) ** 2
    if ghosts := of_frames.get("ghosts"):
        variances[ghosts] = (corrected.phase * (ghosts.input_std or 0)) ** 2
    return {source: variance for source, variance in variances.items() if variance is not None}
