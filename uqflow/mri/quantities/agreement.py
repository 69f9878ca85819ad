"""Whether two regions carry the same flow, as two planes across one vessel should."""

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.quantities.curve import RegionCurve, measurand_of
from uqflow.mri.quantities.sources import BACKGROUND, KnownOffset
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.measurand import Measurand
from uqflow.uncertainty.uncertain import Uncertain


def flow_difference(
    first: RegionCurve, second: RegionCurve, weights: Array, settings: MriSettings
) -> Measurand:
    """The size of the first region's mean flow rate less that of the second's.

    Both are of one slice and the same frames, which have these ``weights``. Signs are dropped,
    because a vessel may turn between its planes. The background, the Type B terms and the known
    offsets are one error for both regions, so their realisations subtract. The rest is independent.
    """
    effects: dict[object, Effect] = {}
    value = np.zeros(())
    for curve, sign in ((first, 1.0), (second, -1.0)):
        mean = curve.summed(weights * sign * (np.sign(weights @ curve.values.value) or 1.0))
        value = value + mean.value
        for effect in mean.effects:
            source = effect.source
            is_offset = isinstance(source, KnownOffset)
            common = is_offset or source == BACKGROUND or source.input_std is not None
            name = (source.key, is_offset) if common else len(effects)
            earlier = effects[name].errors if name in effects else 0
            effects[name] = Effect.of(source, earlier + effect.errors)
    omitted = list((first.omitted | second.omitted).values())
    return measurand_of(Uncertain(value, tuple(effects.values())), "m3 s-1", settings, omitted)
