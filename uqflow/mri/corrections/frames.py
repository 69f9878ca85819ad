"""The corrections applied to one frame after another."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy  # loads ndimage on first use

from uqflow.core.arrays import Array
from uqflow.mri.corrections.average import TimeAverage
from uqflow.mri.corrections.background import Background
from uqflow.mri.corrections.unwrapping import Unwrapper, with_dual_venc
from uqflow.mri.flow.velocity import RELIABLE_SNR


@dataclass(frozen=True)
class Maps:
    """One frame as it was measured. Phases are in radians, ``(component, z, y, x)``.

    ``image`` is ``(encoding, z, y, x)`` in noise stds. ``noise`` is the phase's variance from
    noise, and ``reconstruction_error`` the reconstruction's mean squared error, if it has one.
    """

    frame: int
    image: Array
    phase: Array
    noise: Array
    reconstruction_error: Array | None


@dataclass(frozen=True)
class Corrected:
    """One frame's ``phase`` after the corrections, beside the ``maps`` that were measured.

    ``background`` is what was removed, if anything. ``unaliased`` is the phase with the regions
    unwrapped, whether or not that was asked for. ``snr`` ``(z, y, x)`` is the weakest encoding's
    modulus over the noise. ``plain_noise`` is the phase's variance in closed form; see
    `TimeAverage.plain_variance`. ``roughness`` is `Background.roughness_of_frame`.
    """

    maps: Maps
    phase: Array
    unaliased: Array
    background: Array | None
    snr: Array
    plain_noise: Array
    roughness: Array | None


def corrected_frames(
    read: Callable[[int], Maps],
    frames: range,
    average: TimeAverage,
    background: Background,
    marked: Array,
    unwrap: bool,
) -> Iterator[Corrected]:
    """Yield every frame without its background phase and, if ``unwrap``, without aliasing.

    ``read(frame)`` gives a frame's maps, and ``marked`` ``(z, y, x)`` is where flow is known to be.
    The frames come outwards from the one with the least flow, where unwrapping in time starts.
    """
    components, quietest = average.components, int(np.argmin(average.activity))
    # Without --unwrap only the regions are unwrapped, to learn what aliasing does to them.
    box = (slice(None),) * 3
    if not unwrap and marked.any():
        box = scipy.ndimage.find_objects(marked.astype(np.int8))[0]
    window, unwrapper, at_start = (slice(None), *box), Unwrapper(components), None
    for index in [*range(quietest, len(frames)), *range(quietest - 1, -1, -1)]:
        if index == quietest - 1 and at_start is not None:
            unwrapper = at_start
        maps = read(frames[index])
        modulus, removed = np.abs(maps.image), background.of_frame(maps.phase)
        snr = modulus.min(axis=0)
        phase = maps.phase if removed is None else components.slowest(maps.phase - removed)
        unaliased = phase
        if unwrap or marked.any():
            reliable = snr[box] > RELIABLE_SNR
            inside = reliable | marked if unwrap else reliable & marked[box]
            solved = unwrapper(phase[window], snr[box], inside)
            if (solved != phase[window]).any():
                unaliased = phase.copy()
                unaliased[window] = solved
        if index == quietest:
            at_start = replace(unwrapper)
        unaliased = with_dual_venc(unaliased, components)
        phase = unaliased if unwrap else with_dual_venc(phase, components)
        plain_noise = average.plain_variance(modulus, maps.noise)
        roughness = background.roughness_of_frame(phase) if len(frames) > 1 else None
        yield Corrected(maps, phase, unaliased, removed, snr, plain_noise, roughness)
