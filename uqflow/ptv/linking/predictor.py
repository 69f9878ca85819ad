"""A particle's displacement as its linked neighbours predict it."""

import numpy as np

from uqflow.compute.kernels import kernel
from uqflow.ptv.arrays import Floats, Integers, eliminate, substitute, tree_of

PREDICTORS = 14
SLOPE_DAMPING = 0.01
# A fit of four terms misses a new point by this much more than it misses its own.
OUT_OF_SAMPLE = np.sqrt((PREDICTORS + 4) / (PREDICTORS - 4))


def predict(
    points: Floats, rows: Integers, values: Floats, spacing: float
) -> tuple[Floats, Floats]:
    """Predict a displacement at the ``rows`` of ``points`` ``(n, 3)`` from their neighbours'.

    ``values`` ``(n, 3)`` is NaN where unknown, and ``spacing`` is the distance between particles,
    all in metres. Each prediction is a robust linear fit to the nearest 14 values, leaving out the
    point's own. Returns the predictions ``(m, 3)``, and the median length ``(m,)`` of their error.
    """
    known = np.flatnonzero(np.isfinite(values[:, 0]))
    count = min(PREDICTORS + 1, len(known))
    near = known[tree_of(points[known]).query(points[rows], k=range(1, count + 1))[1]]
    fit = np.empty((len(rows), 4))
    _fit_locally(points / spacing, rows, near, values, (1e-6 * spacing) ** 2, fit)
    return fit[:, :3], OUT_OF_SAMPLE * np.sqrt(fit[:, 3])


@kernel
def _fit_locally(
    points: Floats, rows: Integers, near: Integers, values: Floats, floor: float, fit: Floats
) -> None:
    """Two reweighted fits, starting from the median. Far and ill-fitting neighbours count less."""
    count, zero, four = near.shape[1], np.int64(0), np.int64(4)
    design, known, squares = np.ones((count, 4)), np.empty((3, count)), np.empty(count)
    systems, terms, scratch = np.empty((3, 4, 5)), np.empty((3, 4)), np.empty(count)
    for p in range(len(rows)):
        terms[:] = 0.0
        for axis in range(3):
            for k in range(count):
                design[k, axis + 1] = points[near[p, k], axis] - points[rows[p], axis]
                known[axis, k] = values[near[p, k], axis]
            terms[axis, 0] = _median(known[axis], scratch)
        for _ in range(2):
            for k in range(count):
                squares[k] = 0.0
                for axis in range(3):
                    residual = known[axis, k]
                    for j in range(4):
                        residual -= design[k, j] * terms[axis, j]
                    squares[k] += residual * residual
            fit[p, 3] = typical = _median(squares, scratch) + floor
            systems[:] = 0.0
            for k in range(count):
                if near[p, k] == rows[p]:
                    continue
                remoteness = 1 + design[k, 1] ** 2 + design[k, 2] ** 2 + design[k, 3] ** 2
                weight = 1 / (remoteness * (1 + squares[k] / (3 * typical)) ** 2) + 1e-12
                for j in range(4):
                    for i in range(j + 1):
                        systems[0, j, i] += weight * design[k, j] * design[k, i]
                    for axis in range(3):
                        systems[axis, j, 4] += weight * design[k, j] * known[axis, k]
            for j in range(4):
                systems[0, j, j] += SLOPE_DAMPING * systems[0, 0, 0] if j else 0.0
                for i in range(j + 1):
                    systems[1, j, i] = systems[2, j, i] = systems[0, j, i]
            for axis in range(3):
                eliminate(systems[axis], four, zero)
                substitute(systems[axis], four, zero, terms[axis])
        for axis in range(3):
            fit[p, axis] = terms[axis, 0]


@kernel
def _median(values: Floats, ordered: Floats) -> float:
    """The median by insertion sort into ``ordered``, which is quickest for so few values."""
    count = len(values)
    for k in range(count):
        place = k
        while place and ordered[place - 1] > values[k]:
            ordered[place] = ordered[place - 1]
            place -= 1
        ordered[place] = values[k]
    return float(ordered[(count - 1) // 2] + ordered[count // 2]) / 2
