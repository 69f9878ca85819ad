"""The error sources that the maps and the scalars have in common, beyond those of a frame."""

from collections.abc import Iterator
from dataclasses import dataclass

from uqflow.mri.flow.components import Components
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.source import Source


@dataclass(frozen=True)
class KnownOffset(Source):
    """An error that is estimated with its sign, but not removed. It has one realisation."""


BACKGROUND_OFFSET = KnownOffset("background_offset", "Background phase (seen, not removed)")
# The model takes the field to be equally rough everywhere, which a real one is not. Its error is
# therefore held to be known to about 16%, which is 20 degrees of freedom (GUM G.4.2).
BACKGROUND = Source("background", "Background phase (model error)", dof=20.0)
PLAIN_SUM = KnownOffset("plain_sum", "Partial volume (seen, not removed)")
ALIASING = Source("aliasing", "Velocity aliasing (not unwrapped)")
BLUR = Source("partial_volume", "Partial volume and ringing")

TYPE_B_LABELS = {
    "venc": "Velocity encoding",
    "velocity_offset": "Velocity offset",
    "pixel_size": "Pixel size",
    "mask_edge": "Mask edge",
    "period": "Length of the cycle",
}


def type_b_source(key: str, nominal: float, unit: str, settings: MriSettings) -> Source | None:
    """The config's term ``key``, for an input of the value ``nominal``; None if not given."""
    term = getattr(settings.type_b, key)
    return term and term.source(key, TYPE_B_LABELS[key], nominal, unit)


def velocity_type_b(
    components: Components, settings: MriSettings
) -> Iterator[tuple[Source, list[float]]]:
    """The given terms of velocity itself, each with its std in m/s for every component."""
    for key in ("venc", "velocity_offset"):
        sources = [type_b_source(key, venc, "m s-1", settings) for venc in components.venc]
        if sources[0]:
            yield sources[0], [source.input_std or 0.0 for source in sources if source]
