"""A photograph with its numbered dots and their residuals, as PNG."""

import io
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.spatial import KDTree

from uqflow.core.arrays import Array
from uqflow.formats.importers.ptv.plates.photograph import Dots

_LEVELS, _DROPPED, _GIVEN, _RESIDUAL = ("#4dd2ff", "#7dff8a"), "#ff5050", "#ff66ff", "#ffd21f"
_DOTS_APART, _SMALLEST, _LARGEST = 60, 1000, 4000
"""In the picture's pixels: the room that a label needs, and the limits of the picture's size."""
_CAPTION = 56


def draw(image: Array, levels: Sequence[Dots], given: Array, title: str) -> bytes:
    """``given`` ``(n, 2)`` are the pixels that the rig names. ``levels`` is empty after a failure.

    A plate's dots are labelled in spacings from the origin, and a 3-D target's in millimetres.
    """
    pixel = np.vstack([dots.pixel for dots in levels]) if levels else None
    apart = _DOTS_APART if pixel is None else np.median(KDTree(pixel).query(pixel, [2])[0])
    size = np.clip(max(image.shape) * _DOTS_APART / apart, _SMALLEST, _LARGEST)
    zoom = size / max(image.shape)
    low, high = np.percentile(image[::2, ::2], [0.1, 99.9])
    grey = np.clip((image - low) / (high - low or 1), 0, 1) * 110  # dimmed, for the marks to show
    width, height = (round(zoom * side) for side in image.shape[::-1])
    picture = Image.new("RGB", (max(width, _SMALLEST), height + _CAPTION))
    picture.paste(Image.fromarray(grey.astype(np.uint8)).resize((width, height)))
    pen, small = ImageDraw.Draw(picture), ImageFont.load_default(11)

    def placed(points: Array) -> Array:
        return (points + 0.5) * zoom - 0.5

    legend = "No dots were numbered. Magenta: as given in the rig."
    if levels:
        rms = np.sqrt(np.mean(np.vstack([dots.residual for dots in levels]) ** 2))
        gain = float(f"{0.2 * apart / max(rms, 1e-3):.1g}")
        title += f": {sum(len(dots.pixel) for dots in levels)} dots, residual {rms:.3f} px"
        legend = f"Yellow: residuals times {gain:g}. Red: left out. Magenta: as given in the rig."
        for dots, colour in zip(levels, _LEVELS, strict=False):
            ring, unit = zoom * dots.radius + 3, 1e3 if dots.place.shape[1] == 3 else 1
            ends = placed(dots.pixel + gain * dots.residual)
            for (x, y), end, place in zip(placed(dots.pixel), ends, dots.place, strict=True):
                pen.ellipse((x - ring, y - ring, x + ring, y + ring), outline=colour)
                pen.line((x, y, *end), _RESIDUAL, 2)
                label = ",".join(f"{value * unit + 0:.4g}" for value in place)
                pen.text((x, y + ring + 1), label, colour, small, anchor="mt")
            for x, y in placed(dots.dropped):
                pen.ellipse((x - ring, y - ring, x + ring, y + ring), outline=_DROPPED, width=2)
    for x, y in placed(given):
        pen.rectangle((x - 18, y - 18, x + 18, y + 18), outline=_GIVEN, width=2)
    pen.text((8, height + 6), f"{title}\n{legend}", "white", ImageFont.load_default(18))
    picture.save(content := io.BytesIO(), "PNG", compress_level=2)
    return content.getvalue()
