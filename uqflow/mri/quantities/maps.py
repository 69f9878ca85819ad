"""The budget of the velocity maps: every source's variance in each pixel."""

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.corrections.background import Background
from uqflow.mri.corrections.blur import blur_variance
from uqflow.mri.corrections.frames import Corrected
from uqflow.mri.flow.components import Components
from uqflow.mri.quantities.budget import ALIASING
from uqflow.mri.settings import MriSettings

BLUR = "Partial volume and ringing"


def map_variances(
    corrected: Corrected,
    background: Background,
    lumen: Array | None,
    components: Components,
    settings: MriSettings,
) -> dict[str, Array]:
    """Each source's mean squared error of one frame's phase, in rad², by its name.

    They broadcast to ``(component, z, y, x)``, and their sum is the square of ``velocity_std``.
    Aliasing counts where the regions would be unwrapped and were not, and partial volume in and
    around the ``lumen`` ``(z, y, x)``, if that is known. A source that does not apply is left out.
    """
    maps, terms = corrected.maps, settings.type_b
    variances = {
        "Receiver noise": maps.noise,
        "Noise of the background fit": background.noise_map,
        "Undersampling (the reconstruction's own error)": maps.own_error,
        "Background phase": background.error_map,
        BLUR: None if lumen is None else blur_variance(corrected, lumen),
    }
    if corrected.unaliased is not corrected.phase:
        variances[ALIASING] = (corrected.phase - corrected.unaliased) ** 2
    for source, term, scale in (
        ("Velocity encoding", terms.venc, corrected.phase),
        ("Velocity offset", terms.velocity_offset, np.pi),
    ):
        if term is not None:
            shares = [term.standard_uncertainty(venc, "m s-1") / venc for venc in components.venc]
            variances[source] = (np.reshape(shares, (-1, 1, 1, 1)) * scale) ** 2
    return {source: variance for source, variance in variances.items() if variance is not None}
