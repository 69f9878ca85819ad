"""Whether two regions carry the same flow, as two planes across one vessel should."""

import math
from dataclasses import replace

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.quantities.series import Effect, Series, combined
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.measurand import Measurand


def flow_difference(
    first: Series, second: Series, weights: Array, settings: MriSettings
) -> Measurand:
    """The size of the first region's mean flow rate less that of the second's.

    Both are of one slice and the same frames, which have these ``weights``. Signs are dropped,
    because a vessel may turn between its planes. An error that both have, such as that of venc,
    cancels as far as it is alike in them.
    """
    signs = [np.sign(weights @ each.values) or 1.0 for each in (first, second)]
    effects: dict[object, Effect] = {}
    for series, factor in ((first, signs[0]), (second, -signs[1])):
        for number, effect in enumerate(series.effects):
            # Offsets are known with their signs, so those of one source subtract too.
            alike = effect.common or effect.kind == "offset"
            key = (effect.source, effect.kind) if alike else (series.label, number)
            earlier = effects[key].sizes if key in effects else 0
            effects[key] = replace(effect, sizes=earlier + factor * effect.sizes)
    value = float(weights @ (signs[0] * first.values - signs[1] * second.values))
    sizes = replace(first, effects=list(effects.values())).sizes_of_sum(weights)
    noise = math.hypot(
        *(each.effects[0].of_sum(weights, each.correlation) for each in (first, second))
    )
    omitted = list(dict.fromkeys(first.omitted + second.omitted))
    return combined(value, "m3 s-1", sizes, settings, omitted, {"noise_std": float(noise)})
