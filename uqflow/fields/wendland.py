"""The compactly supported bell curve behind both the noise's correlation and the smooth prior."""

import numpy as np

from uqflow.fields.grid import Floats


def wendland(distance: Floats) -> Floats:
    """Wendland's C⁴ function of the distance in correlation lengths (eq. 6)."""
    return np.maximum(1 - distance, 0) ** 6 * (35 / 3 * distance**2 + 6 * distance + 1)
