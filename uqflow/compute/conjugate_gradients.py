"""Preconditioned conjugate gradients, for a batch of systems A·x = b on any device."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

Map = Callable[[Any], Any]


class Step(NamedTuple):
    """Where the iteration stands after one step.

    Attributes
    ----------
    solution, move : x, and its change in this step.
    residual : b − A·x.
    size : rᴴ·M·r of the residual r before this step, for the preconditioner M.
    """

    solution: Any
    move: Any
    residual: Any
    size: Any


def iterates(
    multiply: Map,
    right_side: Any,
    precondition: Map | None = None,
    *,
    batch_axis: int | None = None,
    xp: Any = np,
) -> Iterator[Step]:
    """Step towards the solution of A·x = b from x = 0, without end.

    No step makes the host wait for the device, so the caller decides when to look and to stop.

    Parameters
    ----------
    multiply : gives A·d for a Hermitian, positive semidefinite A. It may instead give the pair
        (A·d, L·d) for a linear map L. The steps then hold L·x in place of x, which saves a product.
    right_side : b, of any shape, in the array namespace ``xp``.
    precondition : gives M·r for a positive definite M that is close to A⁻¹.
    batch_axis : 0 or -1, the axis that counts independent systems; None for one system.
    """
    residual, direction, previous, solution = right_side, None, None, 0
    while True:
        preconditioned = residual if precondition is None else precondition(residual)
        size = inner_product(residual, preconditioned, batch_axis, xp)
        if direction is not None:
            preconditioned = preconditioned + _ratio(size, previous, xp) * direction
        direction, previous = preconditioned, size
        product = multiply(direction)
        image, output = product if isinstance(product, tuple) else (product, direction)
        length = _ratio(size, inner_product(direction, image, batch_axis, xp), xp)
        move = length * output
        solution, residual = solution + move, residual - length * image
        yield Step(solution, move, residual, size)


def converge(
    multiply: Map,
    right_side: Any,
    precondition: Map | None = None,
    *,
    tolerance: float,
    most_steps: int,
    batch_axis: int | None = None,
    xp: Any = np,
) -> tuple[Any, int | None]:
    """Run `iterates` until every system has ‖b − A·x‖ ≤ ``tolerance``·‖b‖.

    Returns x and the number of steps, which is None if ``most_steps`` were not enough.

    >>> matrix = np.array([[2.0, 1.0], [1.0, 3.0]])
    >>> x, steps = converge(matrix.dot, np.array([3.0, 4.0]), tolerance=1e-9, most_steps=5)
    >>> x.round(6).tolist(), steps
    ([1.0, 1.0], 2)
    """
    goal = tolerance**2 * inner_product(right_side, right_side, batch_axis, xp)
    steps = iterates(multiply, right_side, precondition, batch_axis=batch_axis, xp=xp)
    for count, step in enumerate(islice(steps, most_steps), start=1):
        if bool(xp.all(inner_product(step.residual, step.residual, batch_axis, xp) <= goal)):
            return step.solution, count
    return step.solution, None


def inner_product(first: Any, second: Any, batch_axis: int | None, xp: Any) -> Any:
    """Re(firstᴴ·second) for each system, shaped to broadcast against them."""
    shape = [1] * first.ndim
    count = 1 if batch_axis is None else first.shape[batch_axis]
    shape[batch_axis or 0] = count
    is_complex = xp.isdtype(first.dtype, "complex floating")
    if batch_axis:  # a dot product down each column would stride through the memory
        terms = (xp.conj(first) if is_complex else first) * second
        product = xp.sum(xp.reshape(terms, (-1, count)), axis=0)
    else:
        product = xp.vecdot(xp.reshape(first, (count, -1)), xp.reshape(second, (count, -1)))
    return xp.reshape(xp.real(product) if is_complex else product, tuple(shape))


def _ratio(numerator: Any, denominator: Any, xp: Any) -> Any:
    """Zero for a system that is solved already."""
    return numerator / xp.where(denominator > 0, denominator, xp.full_like(denominator, xp.inf))
