"""Checks that all photographs and all cameras give each dot of a plate the same number.

A wrong number leaves no trace in one photograph, since a lattice looks the same when it is shifted,
turned or mirrored. What tells is the plate's outline, its missing dots, and the geometry of several
depths.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.ptv.plates.mapping import Mapping, fit_mapping
from uqflow.formats.importers.ptv.plates.photograph import Dots

_FARTHEST_SHIFT = 3
_FEWEST_CONFLICTS = 4
"""One missing dot, seen at two places in two photographs, gives this many."""
_MOST_MISFIT = 0.1
"""In spacings. A wrong origin at one of three depths leaves a misfit of at least 0.2."""
_PERSPECTIVE_SHOWS = 0.002
"""The least change of magnification over the depths that tells which of them is nearer."""
_MOST_STRETCH = 1.6
"""Refraction at a wall that is seen at 60° stretches an image by 1.5."""
_SYMMETRIES = [
    signs * np.array(order)
    for order in ([[1, 0], [0, 1]], [[0, 1], [1, 0]])
    for signs in map(np.array, product((1, -1), repeat=2))
]


@dataclass(frozen=True)
class PlateView:
    """One camera's photographs of a plate.

    Attributes
    ----------
    photographs : for each depth, the dots of each level.
    world, pixel : all of those dots, ``(n, 3)`` in metres and ``(n, 2)``.
    shape : of the images.
    face : cameras with the same one see the same dots.
    has_stated_axes : the rig gives the axes' directions, as it must behind a mirror.
    """

    name: str
    photographs: list[list[Dots]]
    world: Array
    pixel: Array
    shape: tuple[int, ...]
    face: str
    has_stated_axes: bool

    @cached_property
    def camera(self) -> Mapping:
        """Linear in z but for its perspective, so that a displaced depth shows as a misfit."""
        return fit_mapping(self.world, self.pixel, 0.1, depth_degree=1)

    @cached_property
    def handedness(self) -> int:
        """+1 if x, y and z are right-handed as this camera sees them, -1 if they are mirrored, and
        0 if its lens is too nearly telecentric to tell.
        """
        camera, sight = self.camera, np.cross(*self.camera.jacobian(self.camera.centre))
        receding = camera.projection[2, :3] @ sight / np.linalg.norm(sight)
        depth = np.ptp(self.world[:, 2]) / camera.scale
        return int(np.sign(receding)) * (abs(receding) * depth > _PERSPECTIVE_SHOWS)


def check_agreement(views: Sequence[PlateView], has_depth: bool, notes: Notes) -> None:
    """Raise `InputError` if the ``views`` number the plate differently; warn if nothing can tell.

    ``has_depth`` says that the plate has two levels or faces, whose z presumes right-handed axes.
    """
    unconfirmed = [view.name for view in views if not _check_pattern(view, views)]
    for view in views:
        _check_depths(view, notes)
    judged = [view for view in views if not view.has_stated_axes]
    right, left = ([v.name for v in judged if v.handedness == side] for side in (1, -1))
    if left and (right or has_depth):
        raise InputError(
            f"camera {', '.join(left)} numbers the plate as a mirror image. z must rise toward the "
            "front: check the order of the photographs, and level_step. For a camera behind the "
            'plate, give plate_side = "back"; for one behind a mirror, a plate_x such as "left".'
        )
    if unconfirmed:
        notes.warn(
            f"Neither the plate's edge nor a missing dot confirms that camera "
            f"{', '.join(unconfirmed)} has the same origin as the others; check the pictures."
        )


def _check_depths(view: PlateView, notes: Notes) -> None:
    """One camera must explain all depths, and have square pixels."""
    spacing = np.median(
        [np.linalg.norm(own[0].mapping.jacobian(np.zeros(2)), axis=0) for own in view.photographs]
    )
    misfit = np.sqrt(np.mean(np.sum((view.pixel - view.camera(view.world)) ** 2, axis=1)))
    if not misfit < _MOST_MISFIT * spacing:
        raise InputError(
            f"the photographs of camera {view.name} disagree by {misfit:.1f} px. Check that its "
            "plate_origin is the same dot in each, and that they are in the order of z."
        )
    if (stretch := np.linalg.cond(view.camera.jacobian(view.camera.centre))) > _MOST_STRETCH:
        notes.warn(
            f"By its photographs, camera {view.name} would stretch its image {stretch:.1f} times "
            "in one direction. Check the plate's z and spacing, and the numbers in the pictures."
        )


def _check_pattern(view: PlateView, views: Sequence[PlateView]) -> bool:
    """Refuse a numbering that, shifted or turned, would match the other cameras' dots far better.

    Returns whether the dots speak against every shift, and so confirm the origin.
    """
    others = [other for other in views if other is not view and other.face == view.face]
    if not others:
        return True
    # Where the perspective shows that no camera is mirrored, mirrored glare must not say so.
    is_unmirrored = view.handedness and all(o.handedness == view.handedness for o in others)
    changes = list(_changes(mirrored=not is_unmirrored))
    conflicts = np.array(
        [
            sum(_conflicts(view, other, depth, changes) for other in others)
            for depth in range(len(view.photographs))
        ]
    )
    parts = [("its photographs", conflicts.sum(axis=0))]
    parts += [(f"photograph {number}", own) for number, own in enumerate(conflicts, 1)]
    for which, counts in parts:
        best = int(np.argmin(counts))
        if counts[0] >= _FEWEST_CONFLICTS and counts[best] <= counts[0] / 4:
            turn, shift = changes[best]
            cure = "check plate_x and plate_y"
            if np.array_equal(turn, np.eye(2)):
                cure = f"their origin is its dot ({-shift[0]}, {-shift[1]}), so check plate_origin"
            raise InputError(
                f"by the plate's outline and missing dots, camera {view.name} numbers the plate "
                f"differently from {', '.join(other.name for other in others)} in {which}; {cure}. "
                "If the pictures show that it is right, add check = false to [plate]."
            )
    total = conflicts.sum(axis=0)
    return bool(total[1 : (2 * _FARTHEST_SHIFT + 1) ** 2].min() >= total[0] + _FEWEST_CONFLICTS)


def _changes(mirrored: bool) -> Iterator[tuple[Array, Array]]:
    """Other numberings, as a matrix and a shift: first no change, then the plain shifts."""
    span = sorted(range(-_FARTHEST_SHIFT, _FARTHEST_SHIFT + 1), key=abs)
    for turn in _SYMMETRIES:
        if mirrored or np.linalg.det(turn) > 0:
            yield from ((turn, np.array(shift)) for shift in product(span, span))


def _conflicts(
    view: PlateView, other: PlateView, depth: int, changes: list[tuple[Array, Array]]
) -> Array:
    """For each change of the ``view``'s numbers, how many dots one of the two cameras has found
    where the other sees none.
    """
    own, theirs = view.photographs[depth][0], other.photographs[depth][0]
    turns, shifts = map(np.array, zip(*changes, strict=True))
    forward = own.place @ turns.mT + shifts[:, None]
    backward = (theirs.place - shifts[:, None]) @ turns
    return np.asarray(
        _is_blank(theirs, other.shape, forward).sum(1) + _is_blank(own, view.shape, backward).sum(1)
    )


def _is_blank(dots: Dots, shape: tuple[int, ...], places: Array) -> Array:
    """Which lattice ``places`` ``(..., 2)`` lie well within the photograph and have no dot."""
    reach = int(max(np.abs(places).max(), np.abs(dots.place).max()))
    nodes = np.moveaxis(np.mgrid[-reach : reach + 1, -reach : reach + 1], 0, -1).reshape(-1, 2)
    pixel, margin = np.nan_to_num(dots.mapping(nodes), nan=-1), 2 * dots.radius + 2
    is_seen = ((pixel > margin) & (pixel < np.array(shape[::-1]) - margin)).all(axis=1)
    # Far from the dots, the mapping does not hold.
    is_seen &= KDTree(dots.place).query(nodes)[0] <= 2 * _FARTHEST_SHIFT
    is_empty = KDTree(np.vstack([dots.pixel, dots.dropped])).query(pixel)[0] > dots.radius
    index = np.rint(places).astype(int) + reach
    return np.asarray((is_seen & is_empty).reshape(2 * reach + 1, -1)[index[..., 0], index[..., 1]])
