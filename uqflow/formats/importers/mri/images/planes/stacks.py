"""Choose, among a source's series, the phase images of one scan and their magnitude."""

from dataclasses import dataclass

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.mri.images.planes.plane import Plane, Planes

_SAME_PLACE = 0.05
"""In mm: positions that differ by less are one, rounded in two ways."""
_MOST_LISTED = 40


@dataclass
class Stack:
    """The images of one series that share their kind, encoding, size and orientation.

    ``slices`` are in the order of their position along the normal, and each in that of time.
    """

    description: str
    slices: list[list[Plane]]

    @property
    def first(self) -> Plane:
        return self.slices[0][0]

    @property
    def positions(self) -> Array:
        """Of each slice's first pixel, ``(slice, 3)`` in mm."""
        return np.array([_position(planes[0]) for planes in self.slices])

    def lies_like(self, other: "Stack") -> bool:
        """Whether the two stacks show the same pixels, of at least one slice."""
        a, b = self.first, other.first
        apart = np.abs(self.positions[:, None] - other.positions).max(axis=2)
        return _is_parallel(a, b) and a.spacing == b.spacing and apart.min() < _SAME_PLACE

    def __str__(self) -> str:
        first, count = self.first, sum(map(len, self.slices))
        parts = [f"series {first.series}" + f" '{self.description}'" * bool(self.description)]
        parts += [first.kind, f"{count} images of {first.shape[0]} × {first.shape[1]}"]
        parts += [f"{len(self.slices)} slices"] * (len(self.slices) > 1)
        parts += [f"venc {100 * first.venc:g} cm/s"] if first.venc else []
        parts += [str(first.direction)] if first.direction else []
        return ", ".join(parts)


def _position(plane: Plane) -> tuple[float, ...]:
    return plane.position if len(plane.position) == 3 else (0.0, 0.0, 0.0)


def axes_of(plane: Plane) -> Array | None:
    """The unit vectors of the image's x, y and z in patient coordinates, as rows."""
    if len(plane.orientation) != 6:
        return None
    x, y = np.reshape(plane.orientation, (2, 3))
    return np.array([x, y, np.cross(x, y)]) if np.cross(x, y).any() else None


def _is_parallel(a: Plane, b: Plane) -> bool:
    if a.shape != b.shape or len(a.orientation) != len(b.orientation):
        return False
    return all(abs(u - v) < 1e-3 for u, v in zip(a.orientation, b.orientation, strict=True))


def stacks_of(source: Planes) -> list[Stack]:
    """Split each series into stacks, since one may hold magnitudes and several components.

    A stack's images are parallel and have one kind, venc and direction. Within it they are grouped
    by slice and ordered in time. The stacks come in the order of their series' numbers.
    """
    stacks = []
    for uid, planes in source.series.items():
        groups: list[list[Plane]] = []
        for plane in planes:
            key = (plane.kind, plane.venc, plane.direction)
            alike = (g for g in groups if (g[0].kind, g[0].venc, g[0].direction) == key)
            if group := next((g for g in alike if _is_parallel(g[0], plane)), None):
                group.append(plane)
            else:
                groups.append([plane])
        stacks += [Stack(source.descriptions.get(uid, ""), _by_slice(group)) for group in groups]
    return sorted(stacks, key=lambda s: (s.first.series, s.first.rank[1], s.first.index))


def _by_slice(planes: list[Plane]) -> list[list[Plane]]:
    """Group images by their position along the normal, and put each group in the order of time."""
    axes = axes_of(planes[0])
    depths = np.array([_position(plane) for plane in planes]) @ (
        (0, 0, 1) if axes is None else axes[2]
    )
    order = np.argsort(depths)
    groups = np.split(order, np.flatnonzero(np.diff(depths[order]) > _SAME_PLACE) + 1)
    return [
        sorted((planes[row] for row in rows), key=lambda p: (p.time or 0, p.rank, p.index))
        for rows in groups
    ]


def listing(stacks: list[Stack]) -> str:
    """One indented line per stack. Of a long list, only what bears on the phase images."""
    phases = [stack for stack in stacks if stack.first.kind == "phase"]
    related = [stack for stack in stacks if any(map(stack.lies_like, phases))]
    shown = (related or stacks if len(stacks) > _MOST_LISTED else stacks)[:_MOST_LISTED]
    more = f"\n  and {len(stacks) - len(shown)} more" * (len(shown) < len(stacks))
    return "".join(f"\n  {stack}" for stack in shown) + more


def choose(
    stacks: list[Stack], numbers: tuple[int, ...] | None
) -> tuple[list[Stack], Stack | None]:
    """The phase stacks, one per component, and their magnitude if there is one.

    ``numbers`` are the series that the user named. Wherever the choice is not unique, the error
    lists what was found.
    """

    def refusal(problem: str, cure: str) -> InputError:
        return InputError(f"{problem}; {cure}. The files hold:{listing(stacks)}")

    if absent := set(numbers or ()) - {stack.first.series for stack in stacks}:
        raise refusal(f"There is no series {min(absent)}", "correct --series")
    named = [stack for stack in stacks if numbers is None or stack.first.series in numbers]
    if numbers is not None:
        named.sort(key=lambda stack: numbers.index(stack.first.series))
    phases = [stack for stack in named if stack.first.kind == "phase"]
    if numbers is None:  # a field map is a phase image too, but has no venc
        phases = [stack for stack in phases if stack.first.venc] or phases
    if not phases:
        raise refusal("No phase images were found", "export or name the phase series as well")
    example = f"name one scan's phase series, as in --series {phases[0].first.series}"
    directions = [stack.first.direction for stack in phases]
    is_repeated = len(set(directions)) < len(directions) or (None in directions and len(phases) > 1)
    is_one_series = len({stack.first.series for stack in phases}) == 1
    if not all(map(phases[0].lies_like, phases)):
        cure = "put each plane's files in a folder of its own" if is_one_series else example
        raise refusal("The phase images are of several planes or sizes", cure)
    if is_repeated and numbers is None and not is_one_series:
        raise refusal(
            "Several phase series may be separate scans of one direction",
            f"{example}, or all that belong together (a dual venc, or several components)",
        )
    for kind in ("magnitude", "angiogram"):
        for pool in (named, stacks):
            fitting = [s for s in pool if s.first.kind == kind and s.lies_like(phases[0])]
            if len(best := _best_magnitudes(fitting, phases)) > 1:
                both = ",".join(
                    str(n) for n in dict.fromkeys(s.first.series for s in (best[0], *phases))
                )
                raise refusal("Several magnitude series fit", f"name one, as in --series {both}")
            if best:
                return phases, best[0]
    return phases, None


def _best_magnitudes(fitting: list[Stack], phases: list[Stack]) -> list[Stack]:
    """Narrow the magnitudes down by what else they share with the phase images."""
    phase = phases[0]
    times = [[plane.time for plane in planes] for planes in phase.slices]
    for shares in (
        lambda s: s.first.series == phase.first.series,
        lambda s: [[plane.time for plane in planes] for planes in s.slices] == times,
        lambda s: s.first.acquired == phase.first.acquired,
    ):
        fitting = list(filter(shares, fitting)) or fitting
    return fitting
