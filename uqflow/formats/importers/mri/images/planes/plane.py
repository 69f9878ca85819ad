"""One image of a scan, as any format's header describes it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from uqflow.core.arrays import Array
from uqflow.formats.importers.mri.images.directions import Direction
from uqflow.formats.importers.mri.images.flow_images import Scale
from uqflow.formats.importers.mri.images.image_type import Kind


@dataclass(frozen=True, slots=True)
class Plane:
    """The image ``index`` of the file at ``path``.

    ``orientation`` holds the unit vectors along a row and down a column, and ``position`` the first
    pixel's centre, in DICOM's patient coordinates. Lengths are in mm, times in s and ``venc`` in
    m/s. ``rank`` orders images that have no ``time``, and ``frames`` is how many the cine should
    have. The stored numbers times ``slope`` plus ``intercept`` are the values that ``scale``
    explains, after a division by the magnitude if ``is_weighted``. An image whose header does not
    tell its kind counts as a magnitude, and is the only magnitude that may have a venc.
    """

    path: Path
    index: int
    series: int
    kind: Kind
    shape: tuple[int, int]
    spacing: tuple[float, ...]
    orientation: tuple[float, ...]
    position: tuple[float, ...]
    is_volume: bool
    rank: tuple[float, float]
    slope: float
    intercept: float
    acquired: str = ""
    time: float | None = None
    frames: int | None = None
    interval: float | None = None
    heart_rate: float | None = None
    venc: float | None = None
    direction: Direction | None = None
    scale: Scale | None = None
    is_weighted: bool = False


@dataclass
class Planes:
    """All images of a source, by a key of their series. ``read`` gives an image's stored numbers
    ``(y, x)``. ``descriptions``, by the same keys, are printable and name no patient."""

    format: str
    series: dict[str, list[Plane]]
    read: Callable[[Plane], Array]
    descriptions: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for planes in self.series.values():
            planes[:] = map(self._settled, planes)

    def values(self, plane: Plane) -> Array:
        """An image's rescaled values ``(y, x)``."""
        return self.read(plane).astype("f4") * plane.slope + plane.intercept

    def _settled(self, plane: Plane) -> Plane:
        """Where a header states a venc but not the image's kind, tell a phase by its negative
        values."""
        if plane.kind != "magnitude" or (plane.venc is None and plane.direction is None):
            return plane
        values = self.values(plane)
        if values.min() < -0.05 * values.max():
            return replace(plane, kind="phase")
        return replace(plane, venc=None, direction=None)
