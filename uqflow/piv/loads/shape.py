"""Placing a body's true wall in the field, and masking what lies inside it."""

from dataclasses import replace

import numpy as np

from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.fields.grid import Floats
from uqflow.fields.outline import Outline
from uqflow.piv.measurement import Measurement
from uqflow.piv.settings import PivSettings
from uqflow.piv.vectors.recording import Recording

_TOLERANCE = 0.01  # of a step of the grid, by which a thinned outline may depart from the file's
_MOST_UNMASKED = 0.25  # share of the body's nodes that may hold vectors, if there is a mask


def with_outline(
    settings: PivSettings, points: Floats, in_metres: bool, measurement: Measurement, result: Result
) -> PivSettings:
    """With the ``points`` ``(n, 2)`` of the file ``body_outline`` scaled, turned and moved.

    Points that run from x = 0 to 1 and are slender are an airfoil of unit chord. Its chord is the
    reference length, and moments are about its quarter chord, unless the settings say otherwise.
    """
    low, high = points.min(axis=0), points.max(axis=0)
    is_airfoil = (
        not in_metres and max(abs(low[0]), abs(high[0] - 1)) < 0.02 and high[1] - low[1] < 0.5
    )
    if in_metres and settings.body_scale:
        raise InputError("the outline's file states its own unit; leave out --body-scale.")
    scale = settings.body_scale or (settings.reference_length if is_airfoil else None) or 1.0
    if is_airfoil and not (settings.body_scale or settings.reference_length):
        result.warn(
            "The airfoil's chord is not given, so it is taken as 1 m, and all inside it is masked. "
            "Give --reference-length or --body-scale.",
            "serious",
        )
    cos, sin = np.cos(angle := np.radians(settings.body_angle)), np.sin(angle)

    def placed(given: Floats) -> Floats:
        return np.asarray(scale * given @ [[cos, -sin], [sin, cos]] + (settings.body_origin or 0))

    step = Recording(measurement).grid.mean_spacing
    wall = Outline.through(placed(points)).thinned(_TOLERANCE * step)
    chosen: dict[str, object] = {"body_point": [tuple(point) for point in wall.points.tolist()]}
    if is_airfoil and not settings.moment_centre:
        nose, tail = points[points[:, 0].argmin()], points[points[:, 0].argmax()]
        chosen["moment_centre"] = tuple(placed(0.75 * nose + 0.25 * tail).tolist())
    return settings.model_copy(update=chosen)


def with_body_masked(
    measurement: Measurement, settings: PivSettings, result: Result
) -> Measurement:
    """With the nodes inside the true wall added to a mask that stands still.

    Raises `InputError` for a wall that cannot be this field's.
    """
    if (wall := settings.wall) is None:
        return measurement
    if measurement.z is not None:
        raise InputError("a body's outline is for a plane, and this is a volume; leave it out.")
    recording = Recording(measurement)
    grid, inside = recording.grid, wall.holds(recording.grid)
    first, (low, high) = (
        settings.frame_range(measurement.frames)[0],
        np.sort(wall.points, 0)[[0, -1]],
    )
    ends = np.array([grid.axis(axis)[[0, -1]] for axis in range(2)])
    span = f"x = {low[0]:.3g} to {high[0]:.3g} m and y = {low[1]:.3g} to {high[1]:.3g} m"
    cure = "check its unit, and --body-scale, --body-origin and --body-angle for a file"
    size = np.ptp(ends, axis=1).max()
    if (
        np.any((high < ends[:, 0]) | (low > ends[:, 1]))
        or not 2 * grid.mean_spacing < (high - low).max() < 5 * size
        or inside.all()
    ):
        raise InputError(f"the body spans {span}, which does not fit the field; {cure}.")
    frame = recording.frame(first, np.zeros((len(measurement.components), grid.size)))
    if (
        not frame.valid.all()
        and frame.body.any()
        and frame.valid[inside].sum() > _MOST_UNMASKED * inside.sum()
    ):
        result.warn(f"The body spans {span}, but the mask lies elsewhere; {cure}.", "serious")
    mask = measurement.mask
    if mask is not None and len(mask.shape) > grid.ndim:
        return measurement
    return replace(measurement, mask=recording.as_stored(frame.body | inside, grid))
