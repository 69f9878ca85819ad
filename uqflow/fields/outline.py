"""A body's true wall in a plane, and the extrapolation of a field to it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, spatial

from uqflow.core.errors import InputError
from uqflow.fields.grid import Flags, Floats, Grid

DEGREE = 3
"""Of the polynomial that carries a field to the wall."""
# The fit's Gaussian weights have these stds in steps of the grid: along the wall, and away from it.
_ALONG, _AWAY = 2.0, 3.0
_WIDEST_GAP = 6.0  # steps between the wall and its nearest node
_SAMPLES_PER_STEP = 16
_CORNERS_OF_CIRCLE = 720


@dataclass(frozen=True, eq=False)
class Outline:
    """A closed polygon. ``points`` ``(n, 2)`` are in metres, counter-clockwise, and the arc length
    s counts from the first."""

    points: Floats

    @classmethod
    def through(cls, points: Floats) -> "Outline":
        """From points in either sense, of which the last may repeat the first."""
        points = points[np.any(points != np.roll(points, -1, axis=0), axis=1)]
        if len(points) < 3 or not abs(area := cls(points).area) > 1e-9 * np.ptp(points) ** 2:
            raise InputError("the body's outline encloses no area; give three points or more.")
        return cls(points if area > 0 else np.roll(points[::-1], 1, axis=0))

    @classmethod
    def circle(cls, x: float, y: float, radius: float) -> "Outline":
        angle = np.linspace(0, 2 * np.pi, _CORNERS_OF_CIRCLE, endpoint=False)
        return cls(np.column_stack([x + radius * np.cos(angle), y + radius * np.sin(angle)]))

    @cached_property
    def _edges(self) -> Floats:
        return np.roll(self.points, -1, axis=0) - self.points

    @cached_property
    def _arc(self) -> Floats:
        return np.concatenate([[0], np.cumsum(np.linalg.norm(self._edges, axis=1))])

    @property
    def perimeter(self) -> float:
        return float(self._arc[-1])

    @cached_property
    def _triangles(self) -> Floats:
        """The signed areas between the first point and each edge."""
        (x, y), (dx, dy) = (self.points - self.points[0]).T, self._edges.T
        return np.asarray((x * dy - y * dx) / 2)

    @property
    def area(self) -> float:
        return float(self._triangles.sum())

    @property
    def centroid(self) -> Floats:
        return np.asarray(
            self._triangles @ (self.points[0] + 2 * self.points + self._edges) / (3 * self.area)
        )

    def at(self, s: Floats) -> Floats:
        """The positions ``(..., 2)`` at arc lengths ``s``, which wrap round."""
        closed = np.vstack([self.points, self.points[:1]])
        return np.stack([np.interp(s % self.perimeter, self._arc, each) for each in closed.T], -1)

    def thinned(self, tolerance: float) -> "Outline":
        """With fewer points. An arc of length L that turns by θ lies Lθ/8 off its chord."""
        heading = np.arctan2(*self._edges.T[::-1])
        turn = np.abs(_wrapped(heading - np.roll(heading, 1), 2 * np.pi))
        chords = np.cumsum(np.sqrt(turn * np.diff(self._arc) / (8 * tolerance)))
        return Outline(self.points[(np.diff(chords // 1, prepend=-1) > 0) | (turn > 0.2)])

    def holds(self, grid: Grid) -> Flags:
        """``(node,)``: the nodes inside, by the parity of the edges that lie to their left."""
        inside, (x, y), (dx, dy) = np.zeros(grid.shape, bool), self.points.T, self._edges.T
        for column, level in enumerate(grid.axis(1)):
            cut = (y <= level) != (np.roll(y, -1) <= level)
            crossings = np.sort(x[cut] + (level - y[cut]) * dx[cut] / dy[cut])
            inside[:, column] = np.searchsorted(crossings, grid.axis(0)) % 2
        return inside.ravel()

    def nearest(self, points: Floats, step: float) -> tuple[Floats, Floats]:
        """The arc length of the wall's point nearest to each of ``points`` ``(n, 2)``, and the
        distance, to a small share of ``step``; all in metres."""
        count = int(_SAMPLES_PER_STEP * self.perimeter / step) + 1
        s = np.concatenate([self._arc[:-1], np.linspace(0, self.perimeter, count, endpoint=False)])
        distance, index = spatial.KDTree(self.at(s)).query(points)
        return s[index], distance

    def heading(self, s: Floats, reach: float) -> Floats:
        """The angle of the outward normal, from the chord between s − ``reach`` and s +
        ``reach``."""
        dx, dy = (self.at(s + reach) - self.at(s - reach)).T
        return np.asarray(np.arctan2(-dx, dy))

    def extrapolation(
        self,
        grid: Grid,
        fluid: Flags,
        s: Floats,
        off: float = 0.0,
        degrees: tuple[int, ...] = (DEGREE,),
    ) -> list[sparse.csr_array]:
        """For each of ``degrees``, the weights ``(point, node)`` that give a field at the wall.

        The points are at the arc lengths ``s``, and ``off`` metres out. Around each, a polynomial
        is fitted to the ``fluid`` nodes by weighted least squares. Its variables are the place
        along the wall, and d/(1 + κd) for the distance d from a wall of curvature κ: round a convex
        body a flow decays in powers of 1/r, and those are polynomials in that variable.

        A point with no node within six steps gets a row of zeros.
        """
        step, nodes = grid.mean_spacing, np.flatnonzero(fluid)
        place = grid.positions()[:, nodes].T * grid.spacing + grid.origin
        reach = (_WIDEST_GAP + 3 * _AWAY) * step
        near = np.all(
            (place > self.points.min(axis=0) - reach) & (place < self.points.max(axis=0) + reach),
            axis=1,
        )
        foot, distance = self.nearest(place[near], step)
        nodes, place = nodes[near], place[near]
        # Round a corner all nodes have one foot. The direction from it then tells them apart.
        bearing = np.arctan2(*(place - self.at(foot)).T[::-1])
        bearing = np.where(distance > step / 2, bearing, self.heading(foot, step / 2))
        normal = self.heading(s, step / 2)
        turn = self.heading(s + _ALONG * step, step / 2) - self.heading(s - _ALONG * step, step / 2)
        curvature = np.maximum(_wrapped(turn - 1, 2 * np.pi) + 1, 0) / (2 * _ALONG * step)
        matrices = [sparse.lil_array((len(s), grid.size)) for _ in degrees]
        for row, kappa in enumerate(curvature):
            along = _wrapped(foot - s[row], self.perimeter) / step
            along = along + _ALONG * _wrapped(bearing - normal[row], 2 * np.pi)
            gap = distance[np.abs(along) < 1].min(initial=np.inf)
            away = np.maximum(distance - gap, 0) / step
            weight = np.exp(-((along / _ALONG) ** 2 + (away / _AWAY) ** 2) / 4)  # its root
            used = np.flatnonzero(weight > 0.1)
            if gap > _WIDEST_GAP * step or len(used) < (DEGREE + 1) * (DEGREE + 2):
                continue
            depth = (distance[used] / (1 + kappa * distance[used]) - off / (1 + kappa * off)) / step
            for matrix, degree in zip(matrices, degrees, strict=True):
                powers = [(a, b) for a in range(degree + 1) for b in range(degree + 1 - a)]
                design = np.array([depth**a * along[used] ** b for a, b in powers]) * weight[used]
                matrix[row, nodes[used]] = np.linalg.pinv(design.T)[0] * weight[used]
        return [sparse.csr_array(matrix) for matrix in matrices]

    def point_weights(
        self, grid: Grid, fluid: Flags, point: tuple[float, ...], is_hidden: bool
    ) -> list[sparse.csr_array]:
        """The `extrapolation` to a ``point`` within half a step of the wall, or outside the wall
        if it ``is_hidden`` by the mask. The second row is of the next degree. Empty for any
        other point."""
        step = grid.mean_spacing
        s, (distance,) = self.nearest(np.array([point]), step)
        (normal,), offset = self.heading(s, step / 2), point - self.at(s)[0]
        off = float(np.copysign(distance, offset @ [np.cos(normal), np.sin(normal)]))
        if not -step / 2 <= off <= (_WIDEST_GAP if is_hidden else 0.5) * step:
            return []
        rows = self.extrapolation(grid, fluid, s, max(off, 0.0), (DEGREE, DEGREE + 1))
        return rows if rows[0].nnz else []


def _wrapped(values: Floats, period: float) -> Floats:
    return np.asarray((values + period / 2) % period - period / 2)


def along_the_chord(wall: Floats, flow_angle: float) -> tuple[Floats, Flags]:
    """x/c of a ``wall``'s counter-clockwise points ``(n, 2)``, and which are on its upper side.

    A slender body's chord runs from its nose to the point farthest from that. Any other body's runs
    along the stream, whose direction is ``flow_angle`` in degrees.
    """
    stream = np.array([np.cos(np.radians(flow_angle)), np.sin(np.radians(flow_angle))])
    tail = np.linalg.norm(wall - wall[(wall @ stream).argmin()], axis=1).argmax()
    chord = wall[tail] - wall[np.linalg.norm(wall - wall[tail], axis=1).argmax()]
    is_slender = np.ptp(wall @ [-chord[1], chord[0]]) < 0.6 * chord @ chord
    place = wall @ (chord if is_slender else stream)
    nose, tail = place.argmin(), place.argmax()
    from_tail = (np.arange(len(wall)) - tail) % len(wall)
    is_upper = (from_tail <= from_tail[nose]) == (stream[0] >= 0)
    return (place - place[nose]) / np.ptp(place), is_upper
