"""What each PTV reader hands over, in its program's own unit of length."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from uqflow.core.arrays import Array

Projection = Callable[[Array], Array]
"""World points ``(n, 3)`` to ``(n, 2)`` as column, row, with the first pixel's centre at 0. NaN
where the model does not hold."""


@dataclass
class View:
    """One camera, with target points ``(world, pixel)`` or else a camera model.

    Attributes
    ----------
    size : the ``(rows, columns)`` that the calibration was made for.
    crop : the view's part of a shared sensor: first column, first row, width, height.
    masks : ``(row, col)`` over the view or the whole sensor, true where the image is ignored.
    region : the rows and columns of the view outside which it is ignored.
    invert : whether the particles are dark on a bright ground; None to tell from the image.
    is_listed : the files are known to be one recording, and in order.
    """

    name: str
    files: list[Path]
    target: tuple[Array, Array] | None = None
    project: Projection | None = None
    size: tuple[int, int] | None = None
    crop: tuple[int, int, int, int] | None = None
    masks: list[Array] = field(default_factory=list)
    region: tuple[slice, slice] | None = None
    invert: bool | None = None
    is_listed: bool = False


@dataclass
class Particles:
    """``frame`` counts the images from 0. ``track`` is negative for a particle without one."""

    frame: Array
    position: Array
    track: Array | None = None


@dataclass
class Source:
    """``volume`` is ``(3, 2)``, NaN where the program states no bound. ``unit`` is that of all
    lengths here, or None for the usual millimetres."""

    views: list[View]
    volume: Array | None = None
    dt: float | None = None
    unit: str | None = None
    particles: Callable[[], Particles] | None = None
