"""MRI velocimetry: k-space to velocity and flow rate (Rauh et al. 2021).

Inside this package an image is ``(batch, encoding, z, y, x)``, with z of length 1 in 2-D, and data
are whitened and scaled so that the noise has unit variance in each real part.
"""

from uqflow.mri.analysis import analyse
from uqflow.mri.measurement import Measurement
from uqflow.mri.settings import MriSettings

__all__ = ["Measurement", "MriSettings", "analyse"]
