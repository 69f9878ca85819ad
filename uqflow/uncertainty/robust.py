"""A standard deviation that outliers hardly move."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

MAD_TO_STD = 1.482602218505602  # 1 / Φ⁻¹(3/4)


def robust_std(deviations: ArrayLike, axis: int | None = None) -> Any:
    """The σ of normal ``deviations`` about zero, from the median of their sizes.

    For values about an unknown centre, subtract their median first.
    """
    return MAD_TO_STD * np.median(np.abs(deviations), axis=axis)
