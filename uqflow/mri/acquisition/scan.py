"""One frame of one slice, ready to reconstruct: averaged, whitened and scaled to unit noise.

Averaging the repetitions is the paper's step U2.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.mri.acquisition.background_noise import EDGE_OF_KSPACE, from_background
from uqflow.mri.acquisition.noise import (
    Colouring,
    Noise,
    disagreement,
    from_noise_scan,
    from_repetitions,
)
from uqflow.mri.acquisition.sensitivities import estimate_maps
from uqflow.mri.measurement import Measurement
from uqflow.mri.operators.arrays import SPACE, centring_phase, namespace
from uqflow.mri.operators.encoding import Encoding

_AMPLE_PER_COIL = 100


@dataclass(frozen=True)
class Disturbance:
    """From N′ white complex numbers to the noise of the samples ``(batch, coil, m)``.

    ``gain``, ``(m,)``, holds each sample's centring phase and its share of the repetitions.
    """

    colouring: Colouring
    gain: Any

    def forward(self, white: Any) -> Any:
        shape = (white.shape[0], -1, self.gain.shape[0])
        return self.colouring.forward(namespace(white).reshape(white, shape)) * self.gain

    def adjoint(self, samples: Array) -> Array:
        return self.colouring.adjoint(samples * self.gain.conj()).reshape(len(samples), -1)


@dataclass(frozen=True)
class Scan:
    """The data y of one image, and the model y = A x + n that they follow.

    ``samples`` is y, ``(coil, m)``, in units of the noise std. ``encoding`` is A, and
    ``disturbance`` makes n from white noise. An image times ``scale`` is in the file's units.
    ``support``, ``(z, y, x)``, is true where signal can exist.
    """

    samples: Array
    encoding: Encoding
    disturbance: Disturbance
    noise: Noise
    scale: float
    support: Array | None
    warnings: tuple[str, ...]


def load_scan(
    measurement: Measurement,
    frame: int,
    slice_: int,
    noise_std: float | None = None,
    pattern: Array | None = None,
    refine: Callable[[Array, Array, Noise, Array | None], Noise] | None = None,
) -> Scan:
    """``noise_std`` beats the file's noise. ``pattern``, centred, leaves out further samples."""
    repetitions, sampled = measurement.read(frame, slice_)
    counts = sampled.sum(axis=0)
    kspace = np.moveaxis(repetitions.sum(axis=0, dtype=complex), 1, 0) / np.maximum(counts, 1)
    if not kspace.any(axis=(0, *SPACE)).all():
        raise InputError(
            f"An encoding of frame {frame}, slice {slice_} is empty: nothing is sampled, or all is "
            "zero. Check 'kspace' and 'sampling', or leave the frame out with --frames."
        )
    support = measurement.region("support", slice_)
    noise = _best_noise(
        measurement, partial(from_repetitions, repetitions, sampled, kspace), noise_std
    )
    if noise is None:
        noise = from_background(kspace, counts)
        if refine and noise.source == EDGE_OF_KSPACE:
            noise = refine(kspace, counts, refine(kspace, counts, noise, support), support)
    scan = whitened(kspace, counts if pattern is None else counts * pattern, noise, support)
    return replace(scan, warnings=noise.warnings + _unmarked_zeros(kspace, counts) + scan.warnings)


def whitened(kspace: Array, counts: Array, noise: Noise, support: Array | None) -> Scan:
    usual = math.sqrt(np.median(counts[counts > 0]))
    white = np.tensordot(noise.whitener() * usual, kspace * (counts > 0), 1)
    maps, warnings = estimate_maps(white, counts > 0) if len(white) > 1 else (None, ())
    counts = np.fft.ifftshift(counts, SPACE)
    encoding = Encoding.of(counts > 0, maps)
    phase = np.broadcast_to(centring_phase(counts.shape[1:]), counts.shape)[counts > 0]
    return Scan(
        samples=encoding.from_grid(np.fft.ifftshift(white, SPACE)[None])[0] * phase,
        encoding=encoding,
        disturbance=Disturbance(noise.colouring(), phase * usual / np.sqrt(counts[counts > 0])),
        noise=noise,
        scale=noise.std / usual,
        support=support,
        warnings=warnings,
    )


def _best_noise(
    measurement: Measurement, repeated: Callable[[], Noise | None], level: float | None
) -> Noise | None:
    """Repetitions, else the noise scan, else the stated value, checked against one another.

    A source that is unusable or thin gives way. ``level`` beats them all, and keeps only the
    correlation between coils that they measured.
    """
    coils, scan, stated = measurement.size("coil"), measurement.noise, measurement.noise_std
    sources: list[Noise] = []
    failures = []
    for estimate in (repeated, lambda: None if scan is None else from_noise_scan(scan)):
        try:
            sources += filter(None, [estimate()])
        except InputError as failure:
            failures.append(failure)
    sources.sort(key=lambda noise: -min(noise.count, _AMPLE_PER_COIL * coils))
    if level is not None:
        given = Noise.stated(level, coils)
        doubts = [warning for other in sources for warning in disagreement(given, other)]
        if coils > 1 and sources:
            scaled = sources[0].covariance * (level / sources[0].std) ** 2
            given = Noise(
                f"stated, correlated as in the {sources[0].source}", scaled, sources[0].count
            )
        return replace(given, warnings=(*given.warnings, *doubts))
    if stated is not None:
        thin = sources and sources[0].count < _AMPLE_PER_COIL and coils == 1
        sources.insert(0 if thin else len(sources), Noise.stated(stated, coils))
    if not sources:
        if failures:
            raise failures[0]
        return None
    best, *others = sources
    doubts = [warning for other in others for warning in disagreement(best, other)]
    return replace(best, warnings=(*best.warnings, *doubts))


def _unmarked_zeros(kspace: Array, counts: Array) -> tuple[str, ...]:
    share = np.mean(~kspace[:, counts > 0].any(axis=0))
    if share < 0.05:
        return ()
    return (
        f"{share:.0%} of the samples that count as measured are exactly zero. If they were not "
        "measured, the image and its uncertainty are wrong: mark them in 'sampling'.",
    )
