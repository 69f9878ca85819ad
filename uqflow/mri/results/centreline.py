"""Where the planes along a vessel lie."""

import numpy as np

from uqflow.core.result import Label, Result
from uqflow.mri.measurement import Measurement
from uqflow.mri.settings import MriSettings


def write_centreline(result: Result, scan: Measurement, settings: MriSettings) -> None:
    """The group ``centreline``, with a row for each region. ``settings`` hold the planes."""
    planes, shape = np.array(settings.plane), np.array(scan.image_shape)
    position = ((planes[:, :3] - shape // 2) * scan.pixel_size)[:, ::-1]
    steps = np.linalg.norm(np.diff(position, axis=0, prepend=position[:1]), axis=1)
    vectors = ("region", "axis")
    for name, label, values in (
        ("position", Label(vectors, "m", "each plane's middle, as x, y, z"), position),
        ("normal", Label(vectors, "1", "its normal, along the flow"), planes[:, :2:-1]),
        ("distance", Label(("region",), "m", "from the first plane, through all"), steps.cumsum()),
    ):
        result.put(f"centreline/{name}", label, values)
