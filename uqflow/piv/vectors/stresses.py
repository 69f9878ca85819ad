"""The measurement noise that a file's normal Reynolds stresses hold."""

import numpy as np

from uqflow.fields.grid import Floats
from uqflow.fields.vectors.frame import Frame

_MOST_MISFITS = 0.05  # the share of nodes at which the noise may exceed the normal stress
_SIGNIFICANT = 3.0  # standard deviations of a normal stress's sampling error


def noise_in_stresses(frame: Frame, stress: Floats, snapshots: int) -> Floats:
    """The noise variance within each normal stress, ``(component, node)`` in m²/s².

    ``frame`` holds means with their stated std, and ``stress`` is ``(component, component, node)``.
    Noise that leaves a std of s in the mean of N ``snapshots`` has the variance N·s² in each, and
    adds that to the normal stress.

    Programs mean different things by that std, so the data must bear this reading out, or a
    component gets zero. N·s² has to fit within the stress: it does not if s is one snapshot's
    noise, or if the stress is corrected already. And it has to be a clearly smaller share of the
    stress where that is large: it is not if s is the turbulence over √N.
    """
    noise = snapshots * frame.std**2
    for a, variance in enumerate(noise):
        stated, normal = variance[frame.valid], stress[a, a, frame.valid]
        fits = (
            np.mean(stated * (1 - _SIGNIFICANT * (2 / snapshots) ** 0.5) > normal) <= _MOST_MISFITS
        )
        quiet, *_, lively = np.array_split(np.argsort(normal), 4)
        levels_off = 2 * stated[lively].sum() * normal[quiet].sum() < (
            stated[quiet].sum() * normal[lively].sum()
        )
        variance *= fits and stated.sum() < normal.sum() / 2 and levels_off
    return noise
