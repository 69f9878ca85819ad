"""Reading one frame, and averaging its repetitions (the paper's step U2)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.mri.acquisition.noise import Noise, best_noise, from_repetitions
from uqflow.mri.measurement import Measurement


@dataclass(frozen=True)
class Average:
    """The mean ``kspace`` of one frame, centred, ``(coil, encoding, kz, ky, kx)``.

    ``counts``, the same without coils, is the number of repetitions behind each sample, and 0
    where none was measured. ``repetitions`` and ``sampled`` are as `Measurement.read` gives them.
    """

    kspace: Array
    counts: Array
    repetitions: Array
    sampled: Array

    @classmethod
    def read(cls, measurement: Measurement, frame: int, slice_: int) -> Self:
        """Read one frame of one slice, and average each sample over its repetitions."""
        repetitions, sampled = measurement.read(frame, slice_)
        counts, mean = sampled.sum(axis=0, dtype=np.int32), repetitions[0]
        if len(repetitions) > 1:
            mean = repetitions.sum(axis=0, dtype=complex) / np.maximum(counts, 1)[:, None]
        if not all(any(coil.any() for coil in encoding) for encoding in mean):
            raise InputError(
                f"An encoding of frame {frame}, slice {slice_} is empty: nothing is sampled, or "
                "all is zero. Check 'kspace' and 'sampling', or leave the frame out with --frames."
            )
        return cls(np.moveaxis(mean, 1, 0), counts, repetitions, sampled)

    def noise(self, measurement: Measurement, level: float | None) -> Noise | None:
        """The noise from the file's best source, scaled to the user's ``level``, if any."""
        return best_noise(
            measurement,
            lambda: from_repetitions(self.repetitions, self.sampled, self.kspace),
            level,
        )
