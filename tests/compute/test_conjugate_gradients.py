"""The one conjugate-gradient loop, against a direct solve."""

from itertools import islice

import numpy as np
import pytest

from uqflow.compute.conjugate_gradients import converge, iterates


def system(unit):
    rng = np.random.default_rng(0)
    root, sides = rng.standard_normal((2, 9, 9)) + unit * rng.standard_normal((2, 9, 9))
    return root @ root.conj().T + np.diag(np.arange(1.0, 10)), sides


@pytest.mark.parametrize("unit", [1, 1j])
def test_each_system_of_a_batch_is_solved_and_a_zero_stays_zero(unit):
    matrix, sides = system(unit)
    sides[:, 2] = 0
    limits = {"tolerance": 1e-11, "most_steps": 14}
    columns, steps = converge(matrix.dot, sides, batch_axis=-1, **limits)
    rows, _ = converge(lambda d: d @ matrix.T, sides.T, batch_axis=0, **limits)
    assert steps
    assert np.allclose([columns, rows.T], np.linalg.solve(matrix, sides))
    assert converge(matrix.dot, sides, tolerance=1e-11, most_steps=2)[1] is None


def test_an_exact_preconditioner_takes_one_step_and_an_output_follows_the_solution():
    matrix, sides = system(1)
    steps = iterates(lambda d: (matrix @ d, 3 * d[:2]), sides, np.linalg.inv(matrix).dot)
    assert np.allclose(next(islice(steps, 1)).solution, 3 * np.linalg.solve(matrix, sides)[:2])
