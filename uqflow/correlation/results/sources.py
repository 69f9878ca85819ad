"""The error sources of ``u`` and ``v``, in the forms that the result stores."""

import math
from collections.abc import Iterator

import numpy as np

from uqflow.core.arrays import Array
from uqflow.correlation.measurement import Measurement
from uqflow.correlation.refinement.response import (
    SQUARED_WAVENUMBER,
    USUAL_SHARE,
    WIDE,
    autocorrelation,
    spectrum,
    transfer,
)
from uqflow.correlation.settings import CorrelationSettings
from uqflow.correlation.uncertainty.vectors import PairAnalysis
from uqflow.uncertainty.field_error import FieldError
from uqflow.uncertainty.forms import Noise, Size, Stored
from uqflow.uncertainty.source import OverFrames, Source

LABELS = {
    "noise": "Random error of the correlation",
    "weak_signal": "Weak signal (widened windows, chance matches)",
    "smoothing": "Flow finer than the windows",
    "attenuation": "Smoothing of the resolved flow",
    "peak_locking": "Peak locking",
}
"""By key. Each has the arrays ``errors/KEY_u`` and ``errors/KEY_v``."""

SIGNED = ("attenuation", "peak_locking")

_REACH = 6  # stds of a window, beyond which its errors are unrelated


def from_images(
    analysis: PairAnalysis, noise_lasts: OverFrames, smoothing_lasts: OverFrames
) -> list[FieldError]:
    """The sources that the images give. Their correlations follow from the windows' transfer."""
    std, leak = analysis.refinement.std, analysis.refinement.leak
    step = analysis.nodes.step / analysis.refinement.cells.step

    def correlation(power: Array, width: float) -> Array:
        reach = math.floor(_REACH * width / step)
        return autocorrelation(power, step * np.arange(-reach, reach + 1))

    def separable(gain: Array) -> Array:
        line = (square := correlation(gain**2 * spectrum((leak, 1, leak)), WIDE * std))[
            len(square) // 2
        ]
        return np.outer(line, line)

    def noise(key: str, in_space: Array) -> Noise:
        sizes: dict[str, Size] = {name: f"errors/{key}_{name}" for name in "uv"}
        return Noise(sizes, in_space=in_space.round(6).tolist())

    wide = transfer(WIDE * std)
    usual = wide + USUAL_SHARE * (transfer(std) - wide)
    # What the windows leave of a flow whose power falls as k⁻⁴, as turbulence's small eddies do.
    unresolved = (1 - transfer(std)) ** 2 / np.maximum(SQUARED_WAVENUMBER, 1e-9) ** 2
    smoothing = Source("smoothing", LABELS["smoothing"], "A", over_frames=smoothing_lasts)
    return [
        FieldError(
            Source.noise("noise", LABELS["noise"], over_frames=noise_lasts),
            noise("noise", separable(usual)),
        ),
        FieldError(
            Source.noise("weak_signal", LABELS["weak_signal"]),
            noise("weak_signal", separable(wide)),
        ),
        FieldError(smoothing, noise("smoothing", correlation(unresolved, std))),
        *(
            FieldError(Source(key, LABELS[key]), Stored({n: f"errors/{key}_{n}" for n in "uv"}))
            for key in SIGNED
        ),
    ]


def from_calibration(
    measurement: Measurement, settings: CorrelationSettings
) -> Iterator[FieldError]:
    """The Type B terms. The scale also stretches x and y, and a sequence's clock the time."""
    is_clock = measurement.pairing == "sequence" and measurement.dt is not None
    for key, label, unit, signs in (
        ("pixel_size", "Pixel size", "m", {"u": 1, "v": 1, "x": 1, "y": 1}),
        (
            "pulse_separation",
            "Pulse separation",
            "s",
            {"u": -1, "v": -1} | {"t": 1} if is_clock else {"u": -1, "v": -1},
        ),
    ):
        if (term := getattr(settings.type_b, key)) is not None:
            nominal = getattr(measurement, key)
            source = term.source(key, label, nominal, unit)
            shares = {name: sign * source.input_std / nominal for name, sign in signs.items()}
            yield FieldError(source, Stored.proportional(shares))
