"""What a user should be told about one frame."""

import numpy as np

from uqflow.piv.numerics.grid import Floats
from uqflow.piv.posterior.velocity import KrigedVelocity, Posterior
from uqflow.piv.pressure.series import Series

_MOST_IMBALANCE = 0.4
_LIVELY = 1.5  # times the field's RMS curvature


def frame_notes(series: Series, index: int, pressure: Floats, timed: bool) -> list[str]:
    """Sentences without numbers, so that frames with one cause make one warning.

    ``timed`` says whether the discretisation error includes the time derivative's.
    """
    momentum, settings = series.momentum(index), series.settings
    poisson, notes = momentum.geometry.poisson, []
    boundaries = poisson.boundaries
    if (~poisson.fluid & ~series.body(index)).any():
        cure = "; --prior smooth fills gaps" if settings.prior == "none" else ""
        notes.append(f"Where vectors are missing over a wide area, the pressure is NaN{cure}")
    if boundaries.region.max() > 1 and boundaries.relative.any():
        notes.append(
            "The fluid falls into disconnected regions. Each that has no side with a pressure and "
            "no tap is relative to its own mean, so levels cannot be compared between them"
        )
    for name, share in boundaries.shares.items():
        if not share.any():
            notes.append(f"The side {name} has no fluid on it, so its pressure is not used")
    if not timed:
        notes.append(
            "There are too few frames to estimate the time derivative's discretisation error, so "
            "the reported one leaves it out"
        )
    notes += _gap_notes(series.observation(index).posterior)
    frame = series.observation(index).frame
    variance = float(np.mean(frame.std[:, frame.valid] ** 2))
    imbalance = momentum.imbalance(series.means(index, momentum.offsets), pressure, variance)
    if imbalance > _MOST_IMBALANCE:
        notes.append(
            "Much of the measured acceleration is not the gradient of any pressure, which the "
            "error bars do not cover. Check the time step, the units, the viscosity and the "
            "resolution, and whether the flow is "
            + ("steady" if settings.steady else "time-resolved")
        )
    return notes


def _gap_notes(posterior: Posterior) -> list[str]:
    if not isinstance(posterior, KrigedVelocity) or posterior.inflation is None:
        return []
    note = "The prior fills a wide gap. Its error bars assume that the gap hides nothing sharp"
    if posterior.inflation.max() > _LIVELY:
        note += ", but it lies where the flow is liveliest: do not trust the pressure in or near it"
    return [note]
