"""The fused kernels against the NumPy expressions that they stand for."""

import numpy as np
import pytest
from scipy import sparse

from uqflow.compute.device import Device
from uqflow.piv.numerics.batches import BatchMatrix, add_product, four_moments, rolled_and_scaled
from uqflow.uncertainty.moments import Moments

A, B, C = np.random.default_rng(0).standard_normal((3, 7, 5), np.float32)


@pytest.mark.parametrize("factor", [B, B[:, :1]])
def test_add_product(factor):
    assert add_product(A.copy(), factor, C, Device()) == pytest.approx(A + factor * C, abs=1e-6)


def test_batch_matrix():
    matrix = sparse.csr_array(np.tril(B @ C.T, -1).astype(float))
    product = BatchMatrix(matrix, 2.0) @ A
    assert product == pytest.approx(2 * matrix @ A, abs=1e-5)


def test_rolled_and_scaled():
    expected = np.roll(A, 13, axis=1) * B[0] * C[:, :1]
    assert rolled_and_scaled(A, 13, B[0], C[:, 0]) == pytest.approx(expected, abs=1e-6)


def test_four_moments():
    fused, plain = four_moments(A, Device()), Moments.of(A.T, 4)
    for name in ("count", "sums", "minimum", "maximum"):
        assert getattr(fused, name) == pytest.approx(getattr(plain, name))
