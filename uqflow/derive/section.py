"""The round cross-section of a pipe in a measured field: its plane, centre and radius."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.core.units import to_si
from uqflow.derive.flow import Flow, Region
from uqflow.derive.vessel import Lumen, is_scan
from uqflow.fields.grid import Flags
from uqflow.uncertainty.field_error import Part

_FEWEST_NODES = 28  # a pipe of six nodes across
_MOST_OVALITY = 0.05  # the RMS departure from a circle, in radii, beyond a staircase's


@dataclass(frozen=True)
class Section:
    """A plane of the flow, and the pipe in it.

    Attributes
    ----------
    region : the plane within the flow's grid.
    axes : the names of the plane's two axes and of its normal, such as ``"xyz"``; right-handed.
    points : ``(node,)``, complex: each node's position in the plane from the centre, in m.
    inside : ``(node,)``, true in the pipe.
    radius, radius_std : in m.
    """

    region: Region
    axes: str
    points: Array
    inside: Flags
    radius: float
    radius_std: float


def find_section(flow: Flow, result: Result) -> Section:
    """The pipe is the scan's mask, or else where there are vectors. In a scanned slice its wall is
    then fitted. Raises `InputError` if it is not round, or if a volume's plane is not known."""
    part = Part(flow.frames[0])
    if is_scan(flow) and "mask" in flow.source and (labels := part.read(flow.source, "mask")).any():
        lumen = labels == labels[labels > 0].min()
    else:
        lumen = np.isfinite(flow.velocity(flow.frames[0])[0])
    normal, region = _plane(flow, lumen)
    if flow.settings.section and not lumen[region].any():
        lumen = np.isfinite(flow.velocity(flow.frames[0])[0])
    axes = {"z": "xyz", "x": "yzx", "y": "zxy"}[normal]
    coordinates = dict(zip(flow.axes, np.meshgrid(*flow.axes.values(), indexing="ij"), strict=True))
    points = (coordinates[axes[0]] + 1j * coordinates[axes[1]])[region].squeeze()
    inside = ndimage.binary_fill_holes(lumen[region].squeeze())
    if inside.sum() < _FEWEST_NODES or inside.all():
        raise InputError(
            "a meter needs a round section of six nodes across or more, with nothing outside it; "
            "give the source a mask."
        )
    steps = [
        abs(step) for name, step in zip(flow.axes, flow.grid.spacing, strict=True) if name != normal
    ]
    radius = math.sqrt(inside.sum() * math.prod(steps) / math.pi)
    origin = points[inside].mean()
    points = points - origin
    rim = np.abs(points[inside & ~ndimage.binary_erosion(inside)])
    # The nodes of a circle's rim lie evenly within one step of it.
    rim_std = max(steps) / math.sqrt(12)
    if rim.var() > rim_std**2 + (_MOST_OVALITY * radius) ** 2:
        raise InputError(
            f"the section is not round: its rim lies {rim.min() * 1e3:.3g} to "
            f"{rim.max() * 1e3:.3g} mm from its centre. Check the mask and the plane."
        )
    if is_scan(flow) and len(flow.axes) == 2:
        centre, radius, rim_std = _fitted_circle(Lumen.of(flow, result))
        points = points + origin - centre
        inside = np.abs(points) <= radius - max(steps) / 2  # a voxel on the wall is partly tissue
    if flow.settings.pipe_diameter is not None:
        if abs(flow.settings.pipe_diameter / 2 - radius) > 2 * max(steps):
            raise InputError(
                f"--pipe-diameter is {flow.settings.pipe_diameter * 1e3:.4g} mm, but the "
                f"section is {2e3 * radius:.4g} mm across; the vectors must reach the wall."
            )
        radius, rim_std = flow.settings.pipe_diameter / 2, 0.0
        inside &= np.abs(points) <= radius
    return Section(region, axes, points.ravel(), inside.ravel(), radius, rim_std)


def _fitted_circle(lumen: Lumen) -> tuple[complex, float, float]:
    """The centre, the radius and its std in m, from the wall that the scan's magnitude shows."""
    wall, (rows, columns) = lumen.vessel.wall, lumen.region
    corner = lumen.flow.axes["x"][columns][0] + 1j * lumen.flow.axes["y"][rows][0]
    rim = corner + wall.surface.points @ [1j, 1]
    centre = np.average(rim, weights=wall.surface.areas)
    radius = np.average(np.abs(rim - centre), weights=wall.surface.areas)
    noise, doubts = wall.patches.mean(wall.noise.T), wall.patches.mean(wall.doubts.T)
    return complex(centre), float(radius), math.sqrt(np.mean(noise**2) + np.sum(doubts**2))


def _plane(flow: Flow, lumen: Flags) -> tuple[str, Region]:
    """The plane's normal, and its slice of the grid."""
    names, whole = list(flow.axes), slice(None)
    if len(names) == 2:
        return "z", (whole, whole)
    if flow.settings.section:
        normal, _, place = (part.strip() for part in flow.settings.section.partition("="))
        if normal not in names or not place:
            raise InputError(f"--section '{flow.settings.section}' is not of the form 'z=5 mm'.")
        axis, position = flow.axes[normal], to_si(place, "m")
        at = int(np.argmin(np.abs(axis - position)))
        if abs(axis[at] - position) > abs(axis[1] - axis[0]):
            raise InputError(f"--section {flow.settings.section} lies outside the volume.")
    else:
        places = [np.unique(each) for each in np.nonzero(lumen)]
        flat = [
            (name, int(each[0])) for name, each in zip(names, places, strict=True) if len(each) == 1
        ]
        if not flat:
            raise InputError("say which plane of the volume the meter is in: --section 'z=5 mm'.")
        normal, at = flat[0]
    return normal, tuple(slice(at, at + 1) if name == normal else whole for name in names)
