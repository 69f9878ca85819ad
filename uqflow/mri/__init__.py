"""MRI velocimetry: from k-space to velocity and flow rate, with their uncertainties.

A `Measurement` and `MriSettings` go into `analyse`, and a result comes out. The method is that of
Rauh et al. (2021), whose steps the modules cite by these labels:

- U1: measure the noise of the real and imaginary parts of k-space.
- U2: average the repetitions.
- U3: place sigma points around that average, which are disturbed copies of the data.
- U4: reconstruct an image from every point.
- U5a: take the mean and covariance of those images.
- U5b: turn each image into velocity and flow rate, and take their mean, variance and histogram.

Inside this package an image is ``(batch, encoding, z, y, x)``, with z of length 1 in 2-D. Data are
whitened and scaled so that the noise has unit variance in each real part.
"""

from typing import TYPE_CHECKING, Any

from uqflow.mri.measurement import Measurement
from uqflow.mri.settings import MriSettings

if TYPE_CHECKING:
    from uqflow.mri.analysis import analyse

__all__ = ["Measurement", "MriSettings", "analyse"]


def __getattr__(name: str) -> Any:
    """`analyse` is loaded on first use, so that reading or importing a scan needs no engine."""
    if name == "analyse":
        from uqflow.mri.analysis import analyse

        return analyse
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
