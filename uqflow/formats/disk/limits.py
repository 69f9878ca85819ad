"""The largest inputs that are read. Each is checked before anything is allocated for it."""

import math
from collections.abc import Iterable

from uqflow.core.errors import InputError

MAX_READ_BYTES = 16 * 2**30
"""The most that is held in memory at once: a whole small dataset, or one frame."""
MAX_TABLE_BYTES = 2**30
MAX_SETTINGS_BYTES = 4 * 2**20
"""Of a config, a camera file or a header."""
MAX_LINE_CHARACTERS = 2**24
MAX_IMAGE_PIXELS = 2**27
MAX_VECTORS = 2**27
"""In one frame of a vector field."""
MAX_SPARSITY = 1000
"""How many times larger a k-space or a grid may be than the samples that fill it."""


def check_size(what: str, shape: Iterable[int], itemsize: int) -> None:
    """Refuse an array that could not be held at once."""
    sizes = tuple(int(size) for size in shape)
    if math.prod(sizes) * itemsize > MAX_READ_BYTES:
        raise InputError(
            f"{what} of size {sizes} needs more than the limit of {MAX_READ_BYTES // 2**30} GiB "
            "at once; check the declared size, or split it into frames or slices."
        )
